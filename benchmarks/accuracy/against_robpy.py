"""`cellwise` against robpy's CellMCD, on windows of 1,000 x 20: CPU time and scatter error.

robpy needs an older NumPy, and so an environment of its own:

    python -m venv build/robpy
    build/robpy/bin/pip install robpy==0.0.6 "numpy<2.3"
    python -m benchmarks.accuracy robpy --robpy-python build/robpy/bin/python
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.cells import MODELS, WIDTH, missing, moved, opposed, spoilt
from benchmarks.tables import Table
from rfm_stream import Fusion, Scatter
from rfm_stream.arrays import Floats

TRUTH = MODELS["Chain, 0.9"]
CASES = {
    "10% of cells moved by 5 sd": [moved(0.1, 5)],
    "10% missing, 5% moved by 10 sd": [moved(0.05, 10), missing(0.1)],
    "5% at 2 sd, against their row": [opposed],
}


class Fit(NamedTuple):
    seconds: float
    scatter: Floats


class Means(NamedTuple):
    """The means over several fits."""

    seconds: float
    frobenius: float  # the relative error in that norm
    divergence: float  # Kullback and Leibler's, as in the cellMCD paper


def _our_fit(window: Floats) -> Fit:
    """Times all that a user waits for: the estimate, and a result with its threshold."""
    start = time.process_time()
    fusion = Fusion(Scatter(estimator="cellwise", missing="keep"), len(window), workers=1)
    fusion.update(window)
    scatter = fusion.result().scatter
    return Fit(time.process_time() - start, scatter)


def _robpy_fits(python: str, windows: Floats) -> list[Fit]:
    script = Path(__file__).with_name("cellmcd.py")
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "windows.npy")
        np.save(file, windows)
        output = subprocess.check_output([python, "-P", script, file], env=one_thread, text=True)
    answers = map(json.loads, output.splitlines())
    return [Fit(seconds, np.array(scatter)) for seconds, scatter in answers]


def _frobenius(scatter: Floats) -> float:
    return np.linalg.norm(scatter - TRUTH) / np.linalg.norm(TRUTH)


def _divergence(scatter: Floats) -> float:
    ratio = np.linalg.solve(TRUTH, scatter)
    return np.trace(ratio) - WIDTH - np.linalg.slogdet(ratio).logabsdet


def _means(fits: list[Fit]) -> Means:
    return Means(
        seconds=np.mean([fit.seconds for fit in fits]),
        frobenius=np.mean([_frobenius(fit.scatter) for fit in fits]),
        divergence=np.mean([_divergence(fit.scatter) for fit in fits]),
    )


def compare(robpy_python: str, windows: int) -> Table:
    """The windows are dealt out to the cases in turn."""
    yield "Window", "Times as fast", "Frobenius error", "robpy's", "Divergence", "robpy's"
    for number, (name, spoilers) in enumerate(CASES.items()):
        seeds = len(range(number, windows, len(CASES)))
        if seeds == 0:
            return
        drawn = np.array([spoilt(TRUTH, spoilers, 1000, seed)[0] for seed in range(seeds)])
        _our_fit(drawn[0])  # loads the kernels
        ours = _means([_our_fit(window) for window in drawn])
        robpy = _means(_robpy_fits(robpy_python, drawn))

        errors = [ours.frobenius, robpy.frobenius, ours.divergence, robpy.divergence]
        yield name, f"{robpy.seconds / ours.seconds:,.0f}", *(f"{error:.3f}" for error in errors)
