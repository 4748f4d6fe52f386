"""The engine without Kafka: two workers, a run on a CSV file, and first and later starts."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.speed.daemons import COMMAND
from benchmarks.speed.peers.schemas import NAMES
from benchmarks.speed.timing import Ratio, in_turns, median_seconds, seconds_in_turns, seconds_of
from rfm_stream import Fusion, Scatter
from rfm_stream.arrays import Floats
from tests.support.data import expected, numbers, rows_of

ROWS = 4_000_000
SMALL_ROWS = 10_000
SMALL_COLUMNS = 8
IMPORTS = "import numba, scipy.linalg, pyarrow"
_READ_ALONE = """
import sys, pyarrow.csv as csv
table = csv.read_csv(sys.argv[1], csv.ReadOptions(use_threads=False))
assert len(table) == int(sys.argv[2])
"""


class Start(NamedTuple):
    """The seconds of a whole process, beside those of importing its libraries alone."""

    work: str
    seconds: float
    imports: float
    most_times: float  # the target for the one over the other


def _output(*command: object, **variables: str) -> bytes:
    words = [str(word) for word in command]
    done = subprocess.run(words, env=os.environ | variables, check=True, capture_output=True)
    return done.stdout


def _two_workers(rows: Floats) -> Ratio:
    results = []

    def fuse(workers: int) -> None:
        fusion = Fusion(Scatter(), workers=workers)
        fusion.update(rows)
        results.append(fusion.result())

    two, one = seconds_in_turns(partial(fuse, 2), partial(fuse, 1))
    assert all(result == results[0] for result in results)
    return Ratio("Two workers, from memory", "one worker", two, one, 1.7)


def _csv_file(rows: Floats) -> Ratio:
    """Both are timed as whole processes."""
    outputs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        pyarrow.csv.write_csv(pa.table(list(rows.T), names=NAMES), path)
        ours, theirs = seconds_in_turns(
            lambda: outputs.append(_output(*COMMAND, "run", path)),
            lambda: _output(sys.executable, "-c", _READ_ALONE, path, len(rows)),
            repeats=3,
        )
    assert numbers(json.loads(outputs[-1])) == expected(rows, 1000)
    work = f"`run` on a CSV file of {len(rows):,} rows"
    return Ratio(work, "pyarrow only reading it, one thread", ours, theirs, 0.5)


def files(scale: float) -> Iterator[Ratio]:
    rows = rows_of(count=int(ROWS * scale))
    yield _two_workers(rows)
    yield _csv_file(rows)


def starts(path: Path | None) -> Iterator[Start]:
    """Time each command on a small file: first with an empty kernel cache, then with it filled."""
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            path = Path(folder, "plant.csv")
            _write_small_file(path)
        run = ["run", path, "--outliers", Path(folder, "outliers")]
        yield from _first_and_later("run --outliers", run, cache=f"{folder}/run")
        yield from _first_and_later("watch", ["watch", path], cache=f"{folder}/watch")


def _first_and_later(title: str, words: list[object], cache: str) -> Iterator[Start]:
    imports = partial(_output, sys.executable, "-c", IMPORTS)
    command = partial(_output, *COMMAND, *words, NUMBA_CACHE_DIR=cache)

    imports_before = median_seconds(imports, repeats=1)
    first = seconds_of(command)
    later, imports_after = in_turns(
        partial(seconds_of, command), partial(seconds_of, imports), repeats=3
    )
    imports_around = (imports_before + imports_after) / 2
    yield Start(f"A first `{title}`, with no kernel cached", first, imports_around, most_times=20)
    yield Start(f"A later `{title}`", later, imports_after, most_times=2)


def _write_small_file(path: Path) -> None:
    """Write a reading a second, in columns that wander, as a test rig's would."""
    noise, steps = np.random.default_rng(0).normal(size=(2, SMALL_ROWS, SMALL_COLUMNS))
    values = (noise + 0.02 * steps.cumsum(axis=0)).round(5)
    times = np.datetime64("2026-09-21T14:00:00") + np.arange(SMALL_ROWS)
    names = ["time", *(f"x{column + 1}" for column in range(SMALL_COLUMNS))]
    pyarrow.csv.write_csv(pa.table([times, *values.T], names=names), path)
