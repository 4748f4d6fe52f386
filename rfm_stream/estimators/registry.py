"""Every estimator, by its task and its name. To add one, write a module and list it here.

A module declares NAME, TASK, DESCRIPTION and BREAKDOWN, each as a literal on one line. They are
read from its source, so that `--help` need not load numba. BREAKDOWN is the share of bad rows
that it resists, or "--trim" where that option sets it.
"""

import re
from ast import literal_eval
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

MODULES = (
    "rfm_stream.estimators.scatter.mcd",
    "rfm_stream.estimators.scatter.mest",
    "rfm_stream.estimators.scatter.cellwise",
    "rfm_stream.estimators.location.median",
    "rfm_stream.estimators.location.shorth",
    "rfm_stream.estimators.curves.reweighted",
    "rfm_stream.estimators.curves.trimmed",
    "rfm_stream.estimators.kmeans",
)


class Estimator(NamedTuple):
    module: str
    name: str
    task: str
    description: str
    breakdown: float | str

    @property
    def resists(self) -> str:
        return self.breakdown if isinstance(self.breakdown, str) else f"{self.breakdown:.0%}"

    def load(self) -> ModuleType:
        return import_module(self.module)


@cache
def _declared(module: str) -> Estimator:
    source = Path(getattr(find_spec(module), "origin", module)).read_text("utf-8")
    found = re.findall(r"^(NAME|TASK|DESCRIPTION|BREAKDOWN) = (.+)", source, re.MULTILINE)
    return Estimator(module, **{name.lower(): literal_eval(value) for name, value in found})


def estimators_of(task: str) -> dict[str, Estimator]:
    return {each.name: each for each in map(_declared, MODULES) if each.task == task}


def descriptions(task: str) -> dict[str, str]:
    own = estimators_of(task).values()
    return {each.name: f"{each.description}; breakdown point {each.resists}" for each in own}


def estimator_help() -> str:
    """For `--estimator`. A task with one estimator has no such option."""
    tasks = {each.task: estimators_of(each.task).values() for each in map(_declared, MODULES)}
    return "Each with the share of bad rows that it resists. " + " ".join(
        f"{task}: {', '.join(f'{each.name} ({each.resists})' for each in own)}."
        for task, own in tasks.items()
        if len(own) > 1
    )
