"""`Watcher` beside Random Cut Forest, and the memory of one series.

Both get the same 19 columns with a daily cycle, on one core, and are timed by CPU time. The forest
is PyPI's krcf with its default trees. It scores each row and then learns it, as `Watcher` does.
"""

from collections.abc import Iterator
from functools import partial

import krcf
import psutil

from benchmarks.accuracy.watch.series import Case
from benchmarks.accuracy.watch.synthetic import healthy
from benchmarks.speed.timing import Ratio, cpu_seconds_of, in_turns, ratio_table
from benchmarks.tables import Table
from rfm_stream import Watcher
from rfm_stream.detection.detector import Detector, Options

WIDTH = 19
SHINGLES = (1, 4, 8)
WARM = 3000  # rows before the timing, in which `Watcher` works out the table's shape
FOREST_WARM = 500  # rows that fill the trees
FOREST_TIMED = 1000


def _watcher_microseconds(case: Case) -> float:
    table = {f"m{number}": column.copy() for number, column in enumerate(case.values.T)}
    table["time"] = case.times.astype("datetime64[us]")
    watcher = Watcher(time="time")
    watcher.update({name: column[:WARM] for name, column in table.items()})

    timed = {name: column[WARM:] for name, column in table.items()}
    return 1e6 * cpu_seconds_of(lambda: watcher.update(timed)) / (len(case.times) - WARM)


def _forest_microseconds(case: Case, shingle: int) -> float:
    forest = krcf.RandomCutForest({"dimensions": WIDTH, "shingle_size": shingle, "random_seed": 0})
    rows = case.values[: FOREST_WARM + FOREST_TIMED].tolist()
    for row in rows[:FOREST_WARM]:
        forest.update(row)

    def score_and_learn() -> None:
        for row in rows[FOREST_WARM:]:
            forest.score(row)
            forest.update(row)

    return 1e6 * cpu_seconds_of(score_and_learn) / FOREST_TIMED


def _ratios() -> Iterator[Ratio]:
    for seconds in (60, 300):
        case = healthy("daily cycle", 0, 100_000, WIDTH, seconds)
        _watcher_microseconds(case)  # loads the kernels
        forests = [partial(_forest_microseconds, case, shingle) for shingle in SHINGLES]
        ours, *theirs = in_turns(partial(_watcher_microseconds, case), *forests, repeats=3)
        work = f"`Watcher`, {WIDTH} columns, a row each {seconds} s"
        for shingle, cost in zip(SHINGLES, theirs, strict=True):
            yield Ratio(work, f"krcf, shingles of {shingle}", ours, cost, 200, "µs a row")


def beside_forest() -> Table:
    return ratio_table(_ratios())


def memory() -> Table:
    """The resident memory that a series adds, once its store is full."""
    keys = 500
    seconds = 300
    case = healthy("daily cycle", 0, 30 * 86_400 // seconds, 20, seconds)
    Detector(Options()).update([case])  # loads the kernels

    process = psutil.Process()
    before = process.memory_info().rss
    detector = Detector(Options())
    for key in range(keys):
        detector.update([case._replace(key=str(key))])
    kilobytes = (process.memory_info().rss - before) / keys / 20 / 1e3
    yield "Series", "Resident"
    yield "One of 20 columns, with 30 days of history", f"{kilobytes:.1f} KB"
