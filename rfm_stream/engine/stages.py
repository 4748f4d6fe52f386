"""What the loop asks of a job's pipeline of stages, whether they take rows or samples.

A pipeline is fed events and gives checkpoints, and does no I/O. A checkpoint is a marker in the
pool's queue. The input's state and positions are taken when the marker goes in, and the outputs
when it comes out, so no position ever passes unfinished work.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from rfm_stream.engine.output.outbox import Outbox, PendingCommit
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import Entries, Estimates, Position, Results, Rows, Source, State
from rfm_stream.engine.state.epochs import Epochs
from rfm_stream.engine.status import Status
from rfm_stream.settings import Settings

LOCAL_STORE = "estimates/0"  # the only partition of keys in a run without a relay


@dataclass(frozen=True)
class RunContext:
    """What the loop and the stages of one run share."""

    settings: Settings
    source: Source
    state: State
    outbox: Outbox
    pool: Pool
    status: Status
    clock: Callable[[], float] = time.time
    epochs: Epochs | None = None


class Pipeline(ABC):
    """The stages of one job. The loop calls every method on its own thread."""

    dirty = False  # there is work for a checkpoint
    full = False  # no more should be read before one
    least_spacing = 0.0  # seconds between checkpoints, below which they cost more than they bring
    keyed_since = 0  # the newest epoch of keys that any daemon of the job has told of

    @property
    @abstractmethod
    def partitions(self) -> set[str]:
        """The partitions that are loaded."""

    @abstractmethod
    def restore(self, partition: str, entries: Entries) -> Position | None:
        """Take up a partition, and say where its source goes on."""

    @abstractmethod
    def drop(self, partitions: Collection[str]) -> None:
        """Give partitions up. They must hold no uncommitted work, or see `drop_all`."""

    @abstractmethod
    def drop_all(self) -> None:
        """Forget every partition, and all work since the last checkpoint."""

    @abstractmethod
    def feed(self, event: Rows | Estimates | Results) -> None:
        """Take what the source has read."""

    @abstractmethod
    def note_reading(self) -> None:
        """The source has just been asked for records."""

    @abstractmethod
    def tick(self) -> None:
        """Once a second while running: attend to what the clock brings, such as idle keys."""

    @abstractmethod
    def checkpoint(self, then: Callable[[PendingCommit], None]) -> None:
        """Queue a checkpoint. The pool calls `then` when the work before it is done."""

    @abstractmethod
    def finish(self, elsewhere: Mapping[bytes, bytes], notes: Collection[str] = ()) -> None:
        """Queue each key's final result. The pool must be empty."""

    @abstractmethod
    def why_no_result(self) -> str | None:
        """Say why, if data is held and nothing has come of it yet."""

    @property
    def awaits_others(self) -> bool:
        """Whether, after `finish`, the last output of other daemons is still to be taken in."""
        return False

    def wind_down(self) -> None:  # noqa: B027
        """All is committed, and the run is about to end. It may leave one more checkpoint."""
