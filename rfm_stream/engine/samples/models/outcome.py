"""What comes of one key's rows, in `watch` and in `run`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Rejection
from rfm_stream.fleet.reports import Enrolment, Report
from rfm_stream.formats.output.encoding import MessageBatch

if TYPE_CHECKING:
    from rfm_stream.detection.tracing import Trace


@dataclass(slots=True)
class Outcome:
    """What came of one key's rows in one checkpoint."""

    windows: int = 0  # that were fused
    scored: int = 0  # rows
    incidents: list[dict[str, Any]] = field(default_factory=list)
    reports: list[Report | Enrolment] = field(default_factory=list)  # of which situations are made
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
