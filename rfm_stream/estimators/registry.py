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
    "rfm_stream.estimators.clusters.kmeans",
)

_DECLARATION = re.compile(r"^(NAME|TASK|DESCRIPTION|BREAKDOWN) = (.+)", re.MULTILINE)


class Estimator(NamedTuple):
    """What an estimator's module declares about itself."""

    module: str
    name: str
    task: str
    description: str
    breakdown: float | str

    @property
    def resists(self) -> str:
        """The breakdown point, as the help shows it."""
        if isinstance(self.breakdown, str):
            return self.breakdown
        return f"{self.breakdown:.0%}"

    def load(self) -> ModuleType:
        return import_module(self.module)


@cache
def _declared(module: str) -> Estimator:
    """Read a module's declarations without importing it."""
    path = Path(getattr(find_spec(module), "origin", module))
    declarations = _DECLARATION.findall(path.read_text("utf-8"))
    values = {name.lower(): literal_eval(literal) for name, literal in declarations}
    return Estimator(module, **values)


def estimators_of(task: str) -> dict[str, Estimator]:
    """Return a task's estimators by their names."""
    estimators = map(_declared, MODULES)
    return {estimator.name: estimator for estimator in estimators if estimator.task == task}


def descriptions(task: str) -> dict[str, str]:
    """Describe each of a task's estimators in one line."""
    return {
        name: f"{estimator.description}; breakdown point {estimator.resists}"
        for name, estimator in estimators_of(task).items()
    }


def estimator_help() -> str:
    """Write the help of `--estimator`. A task with one estimator has no such option."""
    sentences = ["Each with the share of bad rows that it resists."]
    tasks = dict.fromkeys(_declared(module).task for module in MODULES)
    for task in tasks:
        estimators = estimators_of(task).values()
        choices = [f"{estimator.name} ({estimator.resists})" for estimator in estimators]
        if len(choices) > 1:
            sentences.append(f"{task}: {', '.join(choices)}.")
    return " ".join(sentences)
