"""The engine without Kafka: two workers, a whole run on a CSV file, and a warm start."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from benchmarks.cluster import COMMAND
from benchmarks.harness import Ratio, report, seconds_in_turns
from rfm_stream import Fusion, Scatter
from rfm_stream.arrays import Floats
from tests.support.data import expected, numbers, rows_of

ROWS = 8_000_000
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


def _output(*command: object) -> bytes:
    return subprocess.run([*map(str, command)], check=True, capture_output=True).stdout


def _run_beside(path: Path, rows: Floats, *script: object) -> list[float]:
    """Our seconds and a Python script's, as whole processes."""
    outputs = []
    seconds = seconds_in_turns(
        lambda: outputs.append(_output(*COMMAND, "run", path)),
        lambda: _output(sys.executable, "-c", *script),
    )
    assert numbers(json.loads(outputs[-1])) == expected(rows, 1000)
    return seconds


def measure() -> Iterator[Ratio]:
    rows = rows_of(count=ROWS)
    yield _workers(rows[: ROWS // 2])
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        for path, part in ((large, rows), (small, rows[:3000])):
            pyarrow.csv.write_csv(pa.table(list(part.T), names=NAMES), path)
        ours, theirs = _run_beside(large, rows, _READ_ALONE, large, ROWS)
        yield Ratio("A CSV file, whole run", "pyarrow reading it, one thread", ours, theirs, 0.5)
        imports = "import numba, scipy.linalg, pyarrow"
        ours, theirs = _run_beside(small, rows[:3000], imports)
        yield Ratio("A warm start on 3,000 rows", f"`{imports}`", ours, theirs, 0.5)


if __name__ == "__main__":
    report(measure())
