import json
import os
import shutil
from pathlib import Path

import numpy as np

import rfm_stream
from rfm_stream.estimators.registry import MODULES, estimators_of
from rfm_stream.tasks.registry import TASKS
from tests.support.cli import results, rfm, write_csv

TOY = '''"""The midpoint of each column's quartiles."""

import numpy as np

NAME = "midhinge"
TASK = "location"
DESCRIPTION = "midpoint of the quartiles of each column"
BREAKDOWN = 0.25


def estimate(windows, estimates):
    low, high = np.quantile(windows, [0.25, 0.75], axis=1)
    own = np.hstack([(low + high) / 2, (high - low) / 1.349, np.zeros((len(windows), 1))])
    estimates[:, : own.shape[1]] = own
'''


def test_what_is_read_from_the_source_is_what_the_module_holds():
    found = [each for task in TASKS for each in estimators_of(task).values()]
    assert len(found) == len(MODULES)
    for each in found:
        module = each.load()
        assert each[1:] == (module.NAME, module.TASK, module.DESCRIPTION, module.BREAKDOWN)


def test_an_estimator_is_one_module_and_one_line(tmp_path):
    package = Path(shutil.copytree(Path(rfm_stream.__file__).parent, tmp_path / "rfm_stream"))
    (package / "estimators/location/midhinge.py").write_text(TOY)
    registry, line = (
        package / "estimators/registry.py",
        '"rfm_stream.estimators.location.midhinge",',
    )
    registry.write_text(registry.read_text().replace("MODULES = (", f"MODULES = (\n    {line}"))
    there = {"cwd": tmp_path, "env": os.environ | {"COLUMNS": "400"}}
    choice = "--task", "location", "--estimator", "midhinge"

    file = write_csv(tmp_path / "rows.csv", np.array([[0.0], [2], [3], [10], [99]]))
    assert results(file, *choice, "--window", 5, **there)[-1]["location"] == [6]
    assert "midhinge (25%)" in rfm("plan", "--help", **there).stdout
    plan = json.loads(rfm("plan", *choice, "--outliers", 0.3, **there).stdout)
    assert "no window or store resists --outliers of 0.25 or more" in plan["notes"]
