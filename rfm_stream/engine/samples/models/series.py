"""The model of a key of `watch`: a detector, and the time that it has reached."""

from collections.abc import Mapping, Sequence
from typing import Any

from rfm_stream.blocks import SECOND
from rfm_stream.engine.bound_task import RESULT_FORMAT
from rfm_stream.engine.samples.models.base import KeyModel, Outcome
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.options import seconds_of
from rfm_stream.shaping.ticks import Pieces
from rfm_stream.shaping.times import rfc3339
from rfm_stream.tasks.series import Series

_TIME_PIECE = "time"
_DETECTOR_PREFIX = "series."  # of the names of the detector's own pieces


def series_task(season: str, min_score: float, accept_after: str | None, timezone: str) -> Series:
    """Build the task of `watch` from its options, whose durations are text such as "6h"."""
    cycle: str | float = season.strip().lower()
    if cycle not in ("auto", "none"):
        cycle = seconds_of("--season", season)
    patience = None if accept_after is None else seconds_of("--accept-after", accept_after)
    return Series(season=cycle, min_score=min_score, accept_after=patience, timezone=timezone)


class SeriesModel(KeyModel):
    """With `traced`, each update also gives its rows' expected bands, for plots."""

    def __init__(self, task: Series, key: str, job: str | None, traced: bool = False) -> None:
        self._key = key or None
        self._job = job
        self._traced = traced
        self._detector = task.detector(self._key, job)
        self._time = 0  # of the last row
        self._every = 0  # the length of a tick, once there has been a row

    def update(self, rows: KeyRows, outcome: Outcome) -> None:
        self._time = rows.times.item(-1)
        self._every = rows.every
        update = self._detector.update(
            rows.times, rows.values, rows.columns, rows.every, self._traced
        )
        self.incident = self._detector.incident

        outcome.incidents += update.incidents
        outcome.windows += update.windows
        if update.trace is not None:
            outcome.traces.append(update.trace)

    def result(self, notes: Sequence[str] = ()) -> dict[str, Any] | None:
        if not self._every:
            return None
        fields = self._detector.fields()
        self.sequence = fields["sequence"]
        self.stored = fields["stored"]
        self.learning = fields["learning"]
        return {
            "format": RESULT_FORMAT,
            "job": self._job,
            "key": self._key,
            "task": Series.name,
            "time": rfc3339(self._time),
            "every": self._every / SECOND,
            **fields,
            "notes": [*notes, *fields["notes"]],
        }

    def snapshot(self) -> Pieces:
        pieces: Pieces = {
            _DETECTOR_PREFIX + name: data for name, data in self._detector.snapshot().items()
        }
        pieces[_TIME_PIECE] = b"%d %d" % (self._time, self._every)
        return pieces

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        time, every = pieces[_TIME_PIECE].split()
        self._time = int(time)
        self._every = int(every)

        detector_pieces = {
            name.removeprefix(_DETECTOR_PREFIX): data
            for name, data in pieces.items()
            if name != _TIME_PIECE
        }
        self._detector.restore(detector_pieces)
        self.incident = self._detector.incident

    @property
    def nbytes(self) -> int:
        return self._detector.nbytes

    def abandon(self, outcome: Outcome) -> None:
        outcome.incidents += self._detector.abandon()
