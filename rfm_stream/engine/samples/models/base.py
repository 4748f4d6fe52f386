"""What the model stage asks of the model of one key of `run`, and what comes of a key's rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Rejection
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.ticks import Pieces

if TYPE_CHECKING:
    from rfm_stream.detection.detector import Trace


@dataclass(slots=True)
class Outcome:
    """What came of one key's rows in one checkpoint."""

    windows: int = 0  # that were fused
    scored: int = 0  # rows
    incidents: list[dict[str, Any]] = field(default_factory=list)
    results: list[dict[str, Any]] = field(default_factory=list)
    changes: list[dict[str, Any]] = field(default_factory=list)  # of the baseline
    outliers: list[MessageBatch] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    traces: list["Trace"] = field(default_factory=list)
    rows: list[Floats] = field(default_factory=list)  # as a task of `run` saw them
    fault: str | None = None  # why the key will have no result

    @property
    def has_news(self) -> bool:
        """Whether the key's result is worth publishing again."""
        return bool(self.windows or self.incidents)


class KeyModel(ABC):
    """Learns from the rows of one key. It is a pure function of them, and runs on any thread."""

    sequence = 0  # how many windows it has fused
    stored = 0  # how many of them are in its store
    learning = True  # it has no baseline to judge by yet
    fault: str | None = None  # why it will have no result

    @abstractmethod
    def update(self, rows: KeyRows, outcome: Outcome) -> None:
        """Judge the rows and learn from them. What comes of them is added to `outcome`."""

    @abstractmethod
    def result(self, notes: Sequence[str] = ()) -> dict[str, Any] | None:
        """The fields of the key's result, or None while it has none."""

    @abstractmethod
    def snapshot(self) -> Pieces:
        """The model's whole state, as named pieces."""

    @abstractmethod
    def restore(self, pieces: Mapping[str, bytes]) -> None:
        """Go on from a snapshot."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the model holds."""

    @abstractmethod
    def abandon(self, outcome: Outcome) -> None:
        """Wind up, since the key has expired."""

    def finish(self, outcome: Outcome) -> None:  # noqa: B027
        """Make the most of the rows so far, since no more will come in this run or a later one."""
