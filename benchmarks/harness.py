"""Timing and reporting that all speed benchmarks share."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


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


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """After one run that warms caches and compiles."""
    work()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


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
