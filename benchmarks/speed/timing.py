"""Timing and reporting that all speed benchmarks share."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial


@dataclass(frozen=True)
class Ratio:
    """Our figure and a peer's, from the same run. Both are costs: lower is better."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float
    unit: str = "s"
    note: str = ""

    @property
    def times(self) -> float:
        return self.theirs / self.ours


def in_turns(*costs: Callable[[], float], repeats: int = 5) -> list[float]:
    """The median of each. They take turns, so that a slow spell of the machine falls on all."""
    rounds = [[cost() for cost in costs] for _ in range(repeats)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds_in_turns(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """After one run of each that warms caches and compiles."""
    for work in works:
        work()
    return in_turns(*(partial(seconds_of, work) for work in works), repeats=repeats)


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return seconds_in_turns(work, repeats=repeats)[0]


def report(ratios: Iterable[Ratio]) -> None:
    """Print a Markdown table, a row as soon as it is measured."""
    print("| Work | Peer | Ours | Peer's | Ratio | Target | Note |")
    print("|---|---|---|---|---|---|---|")
    for ratio in ratios:
        missed = "" if ratio.times >= ratio.target else " (missed)"
        print(
            f"| {ratio.work} | {ratio.peer} | {ratio.ours:.3g} {ratio.unit} "
            f"| {ratio.theirs:.3g} {ratio.unit} | {ratio.times:,.2f} "
            f"| {ratio.target:,g}{missed} | {ratio.note} |",
            flush=True,
        )
