"""The engine without Kafka: two workers, a run on a CSV file, and first and later starts."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.speed.daemons import COMMAND
from benchmarks.speed.timing import Ratio, in_turns, median_seconds, seconds_in_turns, seconds_of
from rfm_stream import Fusion, Scatter
from rfm_stream.arrays import Floats
from tests.support.data import expected, numbers, rows_of

ROWS = 4_000_000
SMALL_ROWS, SMALL_COLUMNS = 10_000, 8
IMPORTS = "import numba, scipy.linalg, pyarrow"
NAMES = [f"x{at + 1}" for at in range(5)]
_READ_ALONE = """
import sys, pyarrow.csv as csv
table = csv.read_csv(sys.argv[1], csv.ReadOptions(use_threads=False))
assert len(table) == int(sys.argv[2])
"""


def _workers(rows: Floats) -> Ratio:
    found = []

    def fuse(workers: int) -> None:
        fusion = Fusion(Scatter(), workers=workers)
        fusion.update(rows)
        found.append(fusion.result())

    two, one = seconds_in_turns(partial(fuse, 2), partial(fuse, 1))
    assert all(each == found[0] for each in found)
    return Ratio("Two workers, from memory", "one worker", two, one, 1.7)


def _output(*command: object, **variables: str) -> bytes:
    words, environment = [*map(str, command)], os.environ | variables
    return subprocess.run(words, env=environment, check=True, capture_output=True).stdout


def _run_beside(path: Path, rows: Floats, *script: object) -> list[float]:
    """Our seconds and a Python script's, as whole processes."""
    outputs = []
    seconds = seconds_in_turns(
        lambda: outputs.append(_output(*COMMAND, "run", path)),
        lambda: _output(sys.executable, "-c", *script),
        repeats=3,
    )
    assert numbers(json.loads(outputs[-1])) == expected(rows, 1000)
    return seconds


def files(scale: float = 1) -> Iterator[Ratio]:
    rows = rows_of(count=int(ROWS * scale))
    yield _workers(rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        pyarrow.csv.write_csv(pa.table(list(rows.T), names=NAMES), path)
        ours, theirs = _run_beside(path, rows, _READ_ALONE, path, len(rows))
        work = f"`run` on a CSV file of {len(rows):,} rows"
        yield Ratio(work, "pyarrow only reading it, one thread", ours, theirs, 0.5)


def starts(path: Path | None = None) -> Iterator[tuple[str, float, float, float]]:
    """Whole processes on a small file: the work, its seconds, the imports', and the most times."""
    with tempfile.TemporaryDirectory() as folder:
        path = path or _small_file(Path(folder, "plant.csv"))
        commands = {
            "run --outliers": ("run", path, "--outliers", Path(folder, "outliers")),
            "watch": ("watch", path),
        }
        imports = partial(_output, sys.executable, "-c", IMPORTS)
        for name, command in commands.items():
            start = partial(_output, *COMMAND, *command, NUMBA_CACHE_DIR=f"{folder}/{command[0]}")
            before, first = median_seconds(imports, 1), seconds_of(start)
            later, after = in_turns(
                *(partial(seconds_of, each) for each in (start, imports)), repeats=3
            )
            yield f"A first `{name}`, with no kernel cached", first, (before + after) / 2, 20
            yield f"A later `{name}`", later, after, 2


def _small_file(path: Path) -> Path:
    """A reading a second, in columns that wander, as a test rig's would."""
    steps = np.random.default_rng(0).normal(size=(2, SMALL_ROWS, SMALL_COLUMNS))
    values = (steps[0] + 0.02 * steps[1].cumsum(axis=0)).round(5)
    times = np.datetime64("2026-09-21T14:00:00") + np.arange(SMALL_ROWS)
    names = ["time", *(f"x{at + 1}" for at in range(SMALL_COLUMNS))]
    pyarrow.csv.write_csv(pa.table([times, *values.T], names=names), path)
    return path
