"""What a running engine shows of itself. The engine and its source write; any thread may read."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Lock
from typing import TYPE_CHECKING, Any, NamedTuple

from rfm_stream.arrays import Floats

if TYPE_CHECKING:
    from rfm_stream.detection.tracing import Trace

STAGES = ("decode", "estimate", "fuse", "score", "publish", "checkpoint")


@dataclass
class Tally:
    """Work done. It reaches the status when committed, so work that is redone counts once."""

    records: int = 0  # rows read, and rejections
    rejected: Counter[str] = field(default_factory=Counter)
    tombstones: int = 0
    windows: int = 0  # fused
    outlying_windows: int = 0
    scored: int = 0
    outliers: int = 0
    changes: int = 0  # of a baseline
    results: int = 0
    expired_keys: int = 0
    skipped: int = 0  # records that --where left out, or that hold no metric
    samples: int = 0  # that reached their key
    rows: int = 0  # made of those
    judged_rows: int = 0  # by `watch`, each of which is a result of sorts
    incidents: Counter[str] = field(default_factory=Counter)  # opened, by kind
    situations: int = 0  # opened

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


@dataclass
class Deliveries:
    """How one receiver of --notify fares."""

    sent: int = 0
    failures: int = 0
    waiting: int = 0
    fault: str | None = None  # why the last try failed


class Loss(NamedTuple):
    """How much of its recent samples a key has lost, and why."""

    share: float
    reason: str
    detail: str


class Observer:
    """Sees the data go by, on the engine's thread, so it must be quick. `key` is "" if unkeyed."""

    def rows(self, key: str, rows: Floats) -> None:
        """Rows as the task sees them. Copy any that are kept."""

    def result(self, key: str, fields: Mapping[str, Any], outlying: int) -> None:
        """A result that was committed or restored, and the outlying windows since the last."""

    def forget(self, key: str) -> None:
        """The key expired, or its result moved to another daemon."""

    def trace(self, key: str, trace: "Trace") -> None:
        """Rows of `watch` that were committed, with their expected bands."""

    def incident(self, message: Mapping[str, Any]) -> None:
        """An incident that was committed, or an open one that was restored."""

    def situation(self, message: Mapping[str, Any] | None) -> None:
        """Likewise. None says that situations have moved to another daemon."""


class _Observers(Observer):
    """Tells several observers the same."""

    def __init__(self, *observers: Observer) -> None:
        self._observers = observers

    def rows(self, key: str, rows: Floats) -> None:
        for observer in self._observers:
            observer.rows(key, rows)

    def result(self, key: str, fields: Mapping[str, Any], outlying: int) -> None:
        for observer in self._observers:
            observer.result(key, fields, outlying)

    def forget(self, key: str) -> None:
        for observer in self._observers:
            observer.forget(key)

    def trace(self, key: str, trace: "Trace") -> None:
        for observer in self._observers:
            observer.trace(key, trace)

    def incident(self, message: Mapping[str, Any]) -> None:
        for observer in self._observers:
            observer.incident(message)

    def situation(self, message: Mapping[str, Any] | None) -> None:
        for observer in self._observers:
            observer.situation(message)


@dataclass
class Status:
    """The counters and gauges of one run, and the flag that asks it to stop."""

    totals: Tally = field(default_factory=Tally)
    checkpoints: int = 0
    failed_checkpoints: int = 0
    rebalances: int = 0
    offsets_read: int = 0  # of the partitions that `lag` covers
    gaps: int = 0
    lost_offsets: int = 0  # passed over in those gaps

    beat: float = field(default_factory=time.monotonic)  # when the loop last came round
    committing_since: float | None = None  # monotonic, while a commit is under way
    # Or compiling, waiting for data, restoring, rebalancing, running, stopping.
    phase: str = "starting"
    outages: dict[str, str] = field(default_factory=dict)  # what is cut off, and why
    stopping: bool = False

    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)  # by topic and partition
    committed_positions: dict[str, Any] = field(default_factory=dict)  # until the source takes them
    progress: tuple[int, int] | None = None  # done and total, in the source's own unit
    keys: int = 0
    groups: int = 0
    waiting_rows: int = 0
    waiting_values: int = 0  # of unfinished curves
    stored_windows: int = 0
    store_capacity: int = 0
    held_bytes: int = 0
    pool_windows: int = 0
    pool_capacity: int = 0
    open_samples: int = 0  # in ticks that have not closed
    open_incidents: int = 0
    open_situations: int = 0
    learning_keys: int = 0
    losses: Mapping[str, Loss] = field(default_factory=dict)  # of the keys that lose most
    deliveries: dict[str, Deliveries] = field(default_factory=dict)  # by the receiver's safe name
    past_incidents: int = 0  # closed without a notification, since they were from a backlog
    notes: list[str] = field(default_factory=list)  # why there is no result yet
    last_result_time: float | None = None  # Unix time

    stage_seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    observer: Observer | None = None
    _lock: Lock = field(default_factory=Lock)

    def observe(self, observer: Observer) -> None:
        """Add an observer to any that there are."""
        self.observer = _Observers(self.observer, observer) if self.observer else observer

    def touch(self) -> None:
        """Show that the loop is alive."""
        self.beat = time.monotonic()

    def worst_losses(self, count: int) -> list[tuple[str, Loss]]:
        return sorted(self.losses.items(), key=lambda each: (-each[1].share, each[0]))[:count]

    def why_not_ready(self) -> str | None:
        causes = list(self.outages.values())  # a copy, since another thread may change them
        if causes:
            return causes[0]
        return None if self.phase in ("running", "waiting for data") else self.phase

    @contextmanager
    def timing(self, stage: str, clock: Callable[[], float] = time.perf_counter) -> Iterator[None]:
        """Add the time that the block takes to that of one of `STAGES`."""
        start = clock()
        try:
            yield
        finally:
            with self._lock:
                self.stage_seconds[stage] += clock() - start
