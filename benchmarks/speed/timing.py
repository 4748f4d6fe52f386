"""The ways of timing that all speed benchmarks share, and the table of their ratios."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from benchmarks.tables import Table

Work = Callable[[], object]


@dataclass(frozen=True)
class Ratio:
    """Our figure and a peer's, from the same run. Both are costs: lower is better."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float  # the least `times` that is good enough
    unit: str = "s"
    note: str = ""

    @property
    def times(self) -> float:
        return self.theirs / self.ours


def in_turns(*costs: Callable[[], float], repeats: int = 5) -> list[float]:
    """The median of each cost. They take turns, so that a slow spell of the machine hits all."""
    figures: list[list[float]] = [[] for _ in costs]
    for _ in range(repeats):
        for cost, measured in zip(costs, figures, strict=True):
            measured.append(cost())
    return [statistics.median(measured) for measured in figures]


def seconds_of(work: Work, clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start


def cpu_seconds_of(work: Work) -> float:
    return seconds_of(work, time.process_time)


def seconds_in_turns(*works: Work, repeats: int = 5) -> list[float]:
    """The median seconds of each work, after one run of each that warms caches and compiles."""
    for work in works:
        work()
    return in_turns(*(partial(seconds_of, work) for work in works), repeats=repeats)


def median_seconds(work: Work, repeats: int = 5) -> float:
    (seconds,) = seconds_in_turns(work, repeats=repeats)
    return seconds


def ratio_table(ratios: Iterable[Ratio]) -> Table:
    yield "Work", "Peer", "Ours", "Peer's", "Ratio", "Target", "Note"
    for ratio in ratios:
        missed = "" if ratio.times >= ratio.target else " (missed)"
        yield (
            ratio.work,
            ratio.peer,
            f"{ratio.ours:.3g} {ratio.unit}",
            f"{ratio.theirs:.3g} {ratio.unit}",
            f"{ratio.times:,.2f}",
            f"{ratio.target:,g}{missed}",
            ratio.note,
        )
