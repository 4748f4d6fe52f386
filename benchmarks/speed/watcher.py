"""python -m benchmarks.speed.watcher: `Watcher` beside Random Cut Forest, and a key's memory.

Both get the same 19 columns with a daily cycle, on one core, and are timed by CPU time. The forest
is PyPI's krcf with its default trees; it scores each row and then learns it, as `Watcher` does.
"""

import time
from collections.abc import Callable
from functools import partial

import krcf
import psutil

from benchmarks.accuracy.incident_cases import Case, healthy
from benchmarks.speed.timing import Ratio, in_turns, report
from rfm_stream import Watcher
from rfm_stream.tasks.series import Series

WIDTH = 19
WARM = 3000  # rows before the timing, in which `Watcher` works out the table's shape


def microseconds_a_row(work: Callable[[], object], rows: int) -> float:
    start = time.process_time()
    work()
    return 1e6 * (time.process_time() - start) / rows


def watcher_cost(case: Case) -> float:
    table = {f"m{j}": column.copy() for j, column in enumerate(case.values.T)}
    table["time"] = case.times.astype("datetime64[us]")
    watcher = Watcher(time="time")
    watcher.update({name: column[:WARM] for name, column in table.items()})
    rest = {name: column[WARM:] for name, column in table.items()}
    return microseconds_a_row(lambda: watcher.update(rest), len(case.times) - WARM)


def forest_cost(case: Case, shingle: int) -> float:
    forest = krcf.RandomCutForest({"dimensions": WIDTH, "shingle_size": shingle, "random_seed": 0})
    rows = case.values[:1500].tolist()
    for row in rows[:500]:  # fills the trees
        forest.update(row)
    return microseconds_a_row(
        lambda: [(forest.score(r), forest.update(r)) for r in rows[500:]], 1000
    )


def megabytes_a_key(seconds: int, keys: int = 100) -> float:
    """Resident memory that a detector of 20 columns adds, once its store is full."""
    case = healthy("daily cycle", 0, 30 * 86_400 // seconds, 20, seconds)
    names, process, detectors = [f"m{j}" for j in range(20)], psutil.Process(), []
    Series().detector().update(case.times, case.values, names, case.every)
    before = process.memory_info().rss
    for _ in range(keys):
        detectors.append(Series().detector())
        detectors[-1].update(case.times, case.values, names, case.every)
    return (process.memory_info().rss - before) / keys / 1e6


def main() -> None:
    megabytes = megabytes_a_key(300)  # first, or it would fill memory that the timings freed
    ratios = []
    for seconds in (60, 300):
        case = healthy("daily cycle", 0, 100_000, WIDTH, seconds)
        watcher_cost(case)
        costs = partial(watcher_cost, case), *(partial(forest_cost, case, n) for n in (1, 4, 8))
        ours, *theirs = in_turns(*costs, repeats=3)
        work = f"`Watcher`, {WIDTH} columns, a row each {seconds} s"
        for shingle, cost in zip((1, 4, 8), theirs, strict=True):
            ratios.append(Ratio(work, f"krcf, shingles of {shingle}", ours, cost, 200, "µs a row"))
    report(ratios)
    print(f"\nA key of 20 columns with 30 days of history: {megabytes:.2f} MB resident")


if __name__ == "__main__":
    main()
