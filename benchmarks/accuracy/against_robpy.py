"""`cellwise` against robpy's CellMCD, on windows of 1,000 x 20: CPU time and scatter error.

python -m venv ../robpy && ../robpy/bin/pip install robpy==0.0.6 "numpy<2.3"
python -m benchmarks.accuracy.against_robpy ../robpy/bin/python [WINDOWS]

The cases take turns, a window each. robpy needs about 40 s for one, so the default is one.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.accuracy.cells import MODELS, WIDTH, missing, moved, opposed, spoilt
from rfm_stream import Fusion, Scatter
from rfm_stream.arrays import Floats

TRUTH = MODELS["Chain, 0.9"]
CASES = {
    "10% of cells moved by 5 sd": [moved(0.1, 5)],
    "10% missing, 5% moved by 10 sd": [moved(0.05, 10), missing(0.1)],
    "5% at 2 sd, against their row": [opposed],
}


def ours(window: Floats) -> tuple[float, Floats]:
    """All that a user waits for: the estimate, and a result with its threshold."""
    start = time.process_time()
    fusion = Fusion(Scatter(estimator="cellwise", missing="keep"), len(window), workers=1)
    fusion.update(window)
    scatter = fusion.result().scatter
    return time.process_time() - start, scatter


def theirs(python: str, windows: Floats) -> list[tuple[float, Floats]]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "windows.npy"), windows)
        command = [python, "-P", str(Path(__file__).parent / "cellmcd.py"), str(file)]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        lines = subprocess.check_output(command, env=one_thread, text=True).splitlines()
    return [(seconds, np.array(matrix)) for seconds, matrix in map(json.loads, lines)]


def errors(scatter: Floats) -> tuple[float, float]:
    """The relative Frobenius norm, and the Kullback-Leibler divergence of the cellMCD paper."""
    ratio = np.linalg.solve(TRUTH, scatter)
    divergence = np.trace(ratio) - WIDTH - np.linalg.slogdet(ratio)[1]
    return float(np.linalg.norm(scatter - TRUTH) / np.linalg.norm(TRUTH)), float(divergence)


def main(python: str, count: int = 1) -> None:
    print("| Window | Times as fast | Frobenius error | robpy's | Divergence | robpy's |")
    print("|---" * 6 + "|")
    for number, (name, spoilers) in enumerate(list(CASES.items())[:count]):
        seeds = range(len(range(number, count, len(CASES))))
        windows = np.array([spoilt(TRUTH, spoilers, 1000, seed)[0] for seed in seeds])
        ours(windows[0])  # loads the kernels
        own, peer = (
            np.mean([(seconds, *errors(scatter)) for seconds, scatter in fits], axis=0)
            for fits in (list(map(ours, windows)), theirs(python, windows))
        )
        figures = " | ".join(f"{each[at]:.3f}" for at in (1, 2) for each in (own, peer))
        print(f"| {name} | {peer[0] / own[0]:,.0f} | {figures} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], *map(int, sys.argv[2:3]))
