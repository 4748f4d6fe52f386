"""One key's detector: it turns the scores of rows into incidents.

An episode is a stretch of abnormal rows with no long calm in it. It is an incident from the row
that reaches `min_score`. It ends with a calm, or when it has lasted long enough to be accepted.
What is learnt does not depend on a `min_score` above 1, so the peaks tell what each would give.
Output depends on the rows alone: not on how they are split over calls, a trace or a restore.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection import pieces
from rfm_stream.detection.baseline import Baseline
from rfm_stream.detection.explaining import band, band_now, culprits, season_name
from rfm_stream.detection.incidents import incident_id, incident_message
from rfm_stream.detection.layout import CALM, LAST_ABNORMAL, PEAK, SCORE
from rfm_stream.detection.tuning import TUNING, Tuning

_NO_TRACE = np.empty((0, 0))
_LARGEST = 1e290  # values are cut to this, so that a window's total stays finite


class Trace(NamedTuple):
    """What the detector made of each row, for plots.

    Attributes
    ----------
    times, columns, values
        The rows as given.
    expected, low, high
        (rows, columns): what most windows would allow at that time. An incident takes more
        than leaving this band. NaN while it is not known.
    score
        One a row; 1 at the threshold, NaN while learning.
    peaks
        The time and the highest score of each episode that ended, also below `min_score`.
    """

    times: Ints
    columns: tuple[str, ...]
    values: Floats
    expected: Floats
    low: Floats
    high: Floats
    score: Floats
    peaks: list[tuple[int, float]]


class Update(NamedTuple):
    """What some rows gave.

    Attributes
    ----------
    incidents
        A message for each incident that opened or closed, in order.
    trace
        None unless it was asked for.
    windows
        How many windows were closed and fused.
    """

    incidents: list[dict[str, Any]]
    trace: Trace | None
    windows: int


class Detector:
    """Made by `Series.detector`. It has no I/O, clock or thread."""

    def __init__(
        self,
        key: str | None,
        job: str | None,
        season: str | float,
        min_score: float,
        accept_after: float | None,
        timezone: str,
        tuning: Tuning = TUNING,
    ) -> None:
        self._tuning = tuning
        self._key, self._job = key, job
        self._season, self._timezone = season, timezone
        self._min_score, self._accept_after = float(min_score), accept_after
        self._threshold = min(1.0, self._min_score)
        self._stay = self._tuning.stay * self._threshold
        self._baseline: Baseline | None = None
        self._columns: tuple[str, ...] = ()
        self._began: int | None = None  # when the episode reached the threshold
        self._opened: int | None = None  # when it became an incident
        self._culprits: list[dict[str, Any]] = []

    def update(
        self, times: Ints, values: Floats, columns: Sequence[str], every: int, trace: bool = False
    ) -> Update:
        """Score rows, and learn from them.

        Parameters
        ----------
        times
            Microseconds since the epoch, rising, also from one call to the next.
        values
            (rows, columns), with NaN for a missing cell.
        columns
            Their names. A name that a call leaves out is forgotten.
        every
            The tick in microseconds. The first call's holds.
        trace
            Whether to give each row's band and score.
        """
        times = np.array(times, np.int64)
        values = np.array(values, np.float64, order="C")
        if values.shape != (len(times), len(columns)) or not len(columns):
            raise ValueError("values need a row for each time, and a column for each name")
        if self._baseline is None:
            self._baseline = Baseline(int(every), self._season, self._timezone, self._tuning)
        baseline = self._baseline
        if columns is not self._columns:
            if tuple(columns) != self._columns:
                places = {name: place for place, name in enumerate(self._columns)}
                baseline.rearrange(np.array([places.get(name, -1) for name in columns]))
            self._columns = tuple(columns)
        shown = None
        if trace:
            expected, low, high = np.full((3, *values.shape), np.nan)
            score = np.full(len(times), np.nan)
            shown = Trace(times, self._columns, values.copy(), expected, low, high, score, [])
        values.clip(-_LARGEST, _LARGEST, out=values)
        sequence = baseline.windows.sequence
        with np.errstate(all="ignore"):
            messages = self._follow(baseline, times, values, shown)
        return Update(messages, shown, baseline.windows.sequence - sequence)

    def _follow(
        self, baseline: Baseline, times: Ints, values: Floats, shown: Trace | None
    ) -> list[dict[str, Any]]:
        messages = []
        rows, width = values.shape
        traced = np.full((rows, 2 * width + 1), np.nan) if shown else _NO_TRACE
        start = 0
        while start < rows:
            stop, alarm, due = rows, self._threshold, math.inf
            if self._began is not None:
                due = self._began + self._patience(baseline)
                stop = min(rows, max(start, int(times.searchsorted(due))) + 1)
                alarm = self._min_score if self._opened is None else math.inf
            calm = self._began is None
            end = baseline.take(times, values, start, stop, self._stay, alarm, calm, traced)
            if shown and not baseline.learning:
                part = slice(start, end)
                bands = band(baseline, traced[part, :width], traced[part, width:-1])
                shown.expected[part], shown.low[part], shown.high[part] = bands
                shown.score[part] = traced[part, -1]
            now, score = int(times[end - 1]), baseline.episode[SCORE]
            if calm and score >= self._threshold:
                self._began = now
            if self._opened is None and score >= self._min_score:
                self._opened = now
                self._culprits = culprits(baseline, self._columns, values[end - 1])
                messages.append(self._message(baseline, None))
            accepted = now >= due and score >= self._stay
            if accepted:
                baseline.accept(self._stay)
            if accepted or baseline.episode[CALM] >= self._tuning.calm_rows:
                if shown and (peak := self.open_peak):
                    shown.peaks.append(peak)
                messages += [message | {"accepted": bool(accepted)} for message in self.abandon()]
            baseline.fuse_if_due()
            start = end
        return messages

    def _patience(self, baseline: Baseline) -> int:
        """How long a change lasts before it is accepted, in microseconds."""
        if self._accept_after is not None:
            return round(self._accept_after * 1e6)
        rows = round(self._tuning.accept_windows * baseline.windows.length)
        return max(rows, self._tuning.accept_rows) * baseline.every

    def _message(self, baseline: Baseline, closed: int | None) -> dict[str, Any]:
        assert self._opened is not None
        peak, columns = baseline.episode[PEAK], [dict(column) for column in self._culprits]
        return incident_message(
            self._job, self._key, "deviation", self._opened, closed, peak, columns
        )

    def abandon(self) -> list[dict[str, Any]]:
        """End the episode, as when the key expires. Gives the message that closes its incident."""
        baseline, messages = self._baseline, []
        if baseline is not None:
            if self._opened is not None:
                messages.append(self._message(baseline, int(baseline.clock[LAST_ABNORMAL])))
            baseline.episode[PEAK] = baseline.episode[CALM] = 0
        self._began = self._opened = None
        self._culprits = []
        return messages

    @property
    def incident(self) -> dict[str, Any] | None:
        """The open incident's message, with its highest score so far."""
        if self._baseline is None or self._opened is None:
            return None
        return self._message(self._baseline, None)

    @property
    def open_peak(self) -> tuple[int, float] | None:
        """The time and the highest score of the episode that has not ended."""
        if self._baseline is None or not self._baseline.episode[PEAK]:
            return None
        time = self._baseline.clock[LAST_ABNORMAL] if self._began is None else self._began
        return int(time), float(self._baseline.episode[PEAK])

    def fields(self) -> dict[str, Any]:
        """The task's part of a result."""
        baseline = self._baseline or Baseline(1_000_000, self._season, self._timezone, self._tuning)
        windows = baseline.windows
        with np.errstate(all="ignore"):
            expected, low, high = band_now(baseline)
        notes = []
        if baseline.learning:
            notes.append(
                f"learning: {baseline.rows} of about {self._tuning.learning_rows} rows so far"
            )
        return {
            "learning": baseline.learning,
            "rows": baseline.rows,
            "sequence": windows.sequence,
            "stored": len(windows.store),
            "used": len(windows.store),
            "window": windows.length,
            "threshold": self._min_score,
            "season": season_name(baseline),
            "columns": list(self._columns),
            "expected": expected,
            "low": low,
            "high": high,
            "score": float(baseline.episode[SCORE]),
            "peak": float(baseline.episode[PEAK]) or None,
            "incident": None if self._opened is None else incident_id(self._key, self._opened),
            "notes": notes,
        }

    def snapshot(self) -> dict[str, bytes]:
        """All pieces of the state, by name. Most are the same as last time; some are gone."""
        head = {
            "columns": self._columns,
            "began": self._began,
            "opened": self._opened,
            "culprits": self._culprits,
        }
        return pieces.save(head, self._baseline)

    def restore(self, saved: Mapping[str, bytes]) -> None:
        """Go on from a `snapshot`. Raises Foreign if it is damaged."""
        head, self._baseline = pieces.load(saved, self._season, self._timezone, self._tuning)
        self._columns, self._culprits = tuple(head["columns"]), head["culprits"]
        self._began, self._opened = head["began"], head["opened"]

    @property
    def nbytes(self) -> int:
        """Memory held."""
        return pieces.nbytes(self._baseline) if self._baseline else 0
