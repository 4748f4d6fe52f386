import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/shuttle.py"
EXTRAS = "sklearn", "river", "matplotlib", "pandas", "polars", "dask"


def test_the_shuttle_example(tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(sys, "argv", ["shuttle.py", str(tmp_path / "plot.png")])
    found = runpy.run_path(str(EXAMPLE))
    plt.close("all")
    area, deviations = found["quality"].loc["ROC AUC"], found["deviations"]
    assert area["robust"] > area["ordinary"]
    assert area[["robust", "streamed"]].tolist() == pytest.approx([0.99, 0.985], abs=0.01)
    assert (deviations["robust"] < deviations["ordinary"]).all()
    assert plt.imread(tmp_path / "plot.png").std() > 0


def test_the_library_needs_no_extra_and_names_the_one_that_is_missing():
    script = f"""
import sys, traceback
class Absent:
    def find_spec(self, name, path, target=None):
        if name in {EXTRAS}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
import numpy as np
from rfm_stream import *
fusion = Fusion(Scatter())
fusion.add(fusion.estimate(np.random.default_rng(0).normal(size=(1000, 2))))
result = fusion.result()
print(result._repr_html_(), result.to_frame(library="pyarrow"))
for need in ("result.plot()", "import rfm_stream.sklearn", "import rfm_stream.river"):
    try:
        exec(need)
    except ImportError:
        traceback.print_exc()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for package in ("matplotlib", "scikit-learn", "river"):
        assert f"pip install {package}" in done.stderr
