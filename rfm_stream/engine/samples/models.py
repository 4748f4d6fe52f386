"""What takes a key's rows. Each is a pure function of them, and runs on any one thread."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rfm_stream.arrays import Floats
from rfm_stream.blocks import SECOND, Rejection
from rfm_stream.engine.bound_task import RESULT_FORMAT
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.shaping.ticks import KeyRows, Pieces
from rfm_stream.shaping.times import rfc3339


@dataclass
class Outcome:
    """What came of one key's rows in one checkpoint."""

    windows: int = 0
    scored: int = 0
    incidents: list[dict[str, Any]] = field(default_factory=list)
    results: list[dict[str, Any]] = field(default_factory=list)
    outliers: list[MessageBatch] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    traces: list[Any] = field(default_factory=list)
    rows: list[Floats] = field(default_factory=list)  # as a row task saw them


class KeyModel(ABC):
    sequence = stored = 0  # windows in all, and in the store
    learning = True  # it has no baseline to judge by yet
    fault: str | None = None  # why it will have no result
    incident: Mapping[str, Any] | None = None  # the open one

    @abstractmethod
    def update(self, rows: KeyRows, outcome: Outcome) -> None: ...

    @abstractmethod
    def result(self, notes: Sequence[str] = ()) -> dict[str, Any] | None: ...

    @abstractmethod
    def snapshot(self) -> Pieces: ...

    @abstractmethod
    def restore(self, pieces: Mapping[str, bytes]) -> None: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def abandon(self, outcome: Outcome) -> None:
        """The key has expired."""

    def finish(self, outcome: Outcome) -> None:  # noqa: B027
        """No more rows will come, in this run or a later one."""


class SeriesModel(KeyModel):
    def __init__(self, task: Any, key: str, job: str | None, traced: bool) -> None:
        self._detector = task.detector(key or None, job)
        self._head = {"format": RESULT_FORMAT, "job": job, "key": key or None, "task": task.name}
        self._traced = traced
        self._time = self._every = 0

    def update(self, rows: KeyRows, outcome: Outcome) -> None:
        self._time, self._every = rows.times.item(-1), rows.every
        update = self._detector.update(
            rows.times, rows.values, rows.columns, rows.every, self._traced
        )
        outcome.incidents += update.incidents
        outcome.traces += [] if update.trace is None else [update.trace]
        outcome.windows += update.windows
        self.incident = self._detector.incident

    def result(self, notes: Sequence[str] = ()) -> dict[str, Any] | None:
        if not self._every:
            return None
        fields = self._detector.fields()
        self.sequence, self.stored, self.learning = (
            fields[name] for name in ("sequence", "stored", "learning")
        )
        timing = {"time": rfc3339(self._time), "every": self._every / SECOND}
        return self._head | timing | fields | {"notes": [*notes, *fields["notes"]]}

    def snapshot(self) -> Pieces:
        pieces = {f"series.{name}": data for name, data in self._detector.snapshot().items()}
        return {**pieces, "time": b"%d %d" % (self._time, self._every)}

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        self._time, self._every = map(int, pieces["time"].split())
        own = (name for name in pieces if name != "time")
        self._detector.restore({name.removeprefix("series."): pieces[name] for name in own})
        self.incident = self._detector.incident

    @property
    def nbytes(self) -> int:
        return self._detector.nbytes

    def abandon(self, outcome: Outcome) -> None:
        outcome.incidents += self._detector.abandon()
