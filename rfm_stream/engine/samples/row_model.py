"""A task of rows, such as scatter, on the rows of one key.

The key's first rows settle its columns. One that appears later is named in a note. A row is judged
by a result from earlier windows only, but for the first rows, which wait for the first result.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import msgspec
import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Rejection
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.estimate_stage import BROKEN_CURVE, EXPIRED, dropped_letter
from rfm_stream.engine.floods import FloodWatch
from rfm_stream.engine.samples.models import KeyModel, Outcome
from rfm_stream.engine.samples.row_log import dump_rows, load_rows
from rfm_stream.engine.staleness import refresh_after
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.encoding import decode, encode
from rfm_stream.formats.output.outliers import OutlierEncoder
from rfm_stream.reasons import MISSING_FIELD, NULL, listed
from rfm_stream.settings import Settings
from rfm_stream.shaping.keys import POSITION_BITS
from rfm_stream.shaping.ticks import KeyRows, Pieces
from rfm_stream.shaping.times import rfc3339
from rfm_stream.tasks.base import Scorer, Task
from rfm_stream.tuning import SENSITIVITY

_SETTLING_ROWS = 200
_NAMED_NEWCOMERS = 12


class _Standing(msgspec.Struct):
    early: list[bytes] = []  # the rows from before the columns were settled
    columns: tuple[str, ...] | None = None
    newcomers: list[str] = []
    last_row: int | None = None
    last_window: int = 0  # the time of its last row
    waiting: tuple[bytes, ...] = ()  # rows, and values of a curve
    unscored: list[bytes] = []
    sequence: int = 0
    segments: list[int] = []  # the first sequence of each
    memory: bytes = b""
    baseline: bytes = b""  # the result that rows are scored against


class RowModel(KeyModel):
    def __init__(self, task: Task, key: str, settings: Settings, durable: bool) -> None:
        self._task, self._key, self._settings, self._durable = task, key, settings, durable
        self._keeps_missing = settings.reading.missing == "keep"
        self._at = _Standing()
        self._early: list[KeyRows] = []
        self._unscored: list[KeyRows] = []
        self._stream: Stream | None = None
        self._short: dict[str, Any] | None = None
        self._baseline: tuple[Mapping[str, Any], Scorer] | None = None
        self._unsaved = bytearray()

    def update(self, rows: KeyRows, outcome: Outcome) -> None:
        self._early.append(rows)
        if self._at.columns is None and sum(len(each.times) for each in self._early) < self._enough:
            return
        self._take_early(outcome)

    def result(self, notes: Sequence[str] = ()) -> dict[str, Any] | None:
        if self._short or self._stream is None or not self._stream.sequence:
            return self._short
        if self._at.newcomers:
            late = f"left out, since the key's first rows lacked them: {listed(self._at.newcomers)}"
            notes = [*notes, late]
        return self._stream.fields(notes) | {"time": rfc3339(self._at.last_window)}

    def finish(self, outcome: Outcome) -> None:
        if self._early:
            self._take_early(outcome)
        if self._stream and not self._stream.sequence and self._windower.rows.count(""):
            try:
                short = self._stream.bound.short_result(self._key, self._windower.rows.remove(""))
            except InputError as error:
                self.fault = str(error)
                return
            self._short = short | {"time": rfc3339(self._at.last_row or 0)}
            self._adopt(self._short, outcome)

    def abandon(self, outcome: Outcome) -> None:
        if self._early:
            self._take_early(outcome)
        if self._stream:
            lost = [*self._windower.rows.remove(""), self._windower.points.remove("").ravel()]
            outcome.rejections += (dropped_letter(self._key, v, EXPIRED)[0] for v in lost if len(v))

    @property
    def nbytes(self) -> int:
        held = sum(each.values.nbytes for each in (*self._early, *self._unscored))
        return held + (
            self._stream.fuser.nbytes + self._windower.rows.nbytes if self._stream else 0
        )

    def snapshot(self) -> Pieces:
        at, stream, newest = self._at, self._stream, bytes(self._unsaved)
        at.early, at.unscored = (list(map(dump_rows, r)) for r in (self._early, self._unscored))
        if stream:
            queues = (each.queues.get("") for each in (self._windower.rows, self._windower.points))
            at.waiting = tuple(queue.values().tobytes() if queue else b"" for queue in queues)
            at.sequence, at.memory = stream.sequence, stream.fuser.memory()
            if newest:
                at.segments.append(
                    stream.sequence + 1 - len(newest) // 8 // stream.bound.method.size
                )
            while len(at.segments) > 1 and at.segments[1] <= stream.sequence - stream.stored + 1:
                del at.segments[0]
        if self._baseline:
            at.baseline = encode([self._baseline[0]], "msgpack").data
        self._unsaved.clear()
        # Only the newest segment can be unsaved, so only it is asked for.
        segments = {f"store.{first}": partial(bytes, newest) for first in at.segments}
        return {"rows": msgspec.msgpack.encode(at), **segments}

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        at = self._at = msgspec.msgpack.decode(pieces["rows"], type=_Standing)
        self._early, self._unscored = (list(map(load_rows, r)) for r in (at.early, at.unscored))
        if at.columns is not None:
            self._bind(at.columns)
        if self._stream is None:
            return
        for waiting, data in zip(
            (self._windower.rows, self._windower.points), at.waiting, strict=False
        ):
            waiting.add("", np.frombuffer(data))
        if at.sequence:
            data = b"".join(pieces[f"store.{first}"] for first in at.segments)
            estimates = np.frombuffer(data).reshape(-1, self._stream.bound.method.size)
            self._stream.restore(estimates[-self._settings.store :].copy(), at.sequence, at.memory)
            self.sequence, self.stored, self.learning = at.sequence, self._stream.stored, False
        if at.baseline and self._settings.outliers:
            self._adopt(decode(at.baseline), Outcome())

    @property
    def _enough(self) -> int:
        return min(self._settings.window, _SETTLING_ROWS)

    def _take_early(self, outcome: Outcome) -> None:
        if self._at.columns is None:
            self._bind(_usual_columns(self._early, self._enough, self._keeps_missing))
        early, self._early = self._early, []
        for rows in early:
            self._take(self._usable(rows, outcome), outcome)

    def _bind(self, columns: tuple[str, ...]) -> None:
        settings, self._at.columns = self._settings, columns
        try:
            if not columns:
                raise SettingsError(
                    "no column is in half of its rows: see --missing keep, or --every"
                )
            sizes = settings.window, settings.store
            bound = BoundTask(self._task, columns, *sizes, settings.job, bool(self._key))
        except SettingsError as error:
            self.fault = f"key {self._key!r}: {error}" if self._key else str(error)
            return
        self._stream, self._windower = Stream(bound, self._key), bound.windower()
        source = settings.source if settings.state else None
        self._encoder = OutlierEncoder(bound.row_names, settings.to_format, source)
        sensitivity = getattr(self._task, "sensitivity", SENSITIVITY)
        self._floods = FloodWatch(bound.row_names, settings.window, sensitivity)

    def _usable(self, rows: KeyRows, outcome: Outcome) -> KeyRows:
        """In the settled columns, without the rows that are rejected, and folded into curves."""
        at, columns = self._at, self._at.columns or ()
        if rows.columns != columns and len(at.newcomers) < _NAMED_NEWCOMERS:
            known = {*columns, *at.newcomers}
            at.newcomers = [*at.newcomers, *(n for n in rows.columns if n not in known)]
            del at.newcomers[_NAMED_NEWCOMERS:]
        values, bound = rows.in_columns(columns), self._stream and self._stream.bound
        is_missing = np.isnan(values)
        is_out = is_missing.all(axis=1) if self._keeps_missing else is_missing.any(axis=1)
        is_out |= bound is None
        for row in np.flatnonzero(is_out).tolist():
            names = listed([columns[column] for column in np.flatnonzero(is_missing[row])])
            time, cells = (
                rfc3339(rows.times.item(row)),
                zip(rows.columns, rows.values[row].tolist(), strict=True),
            )
            raw = msgspec.json.encode({"time": time, "values": dict(cells)})
            cause = (MISSING_FIELD, self.fault) if self.fault else (NULL, f"no {names} at {time}")
            outcome.rejections.append(
                Rejection(rows.positions.item(row), *cause, raw, 0, self._key or None)
            )
        before, at.last_row = at.last_row, rows.times.item(-1)
        kept = np.flatnonzero(~is_out)
        if bound and bound.curve_length:
            values[is_out] = np.nan
            values, kept = self._curves(rows, values, before, outcome)
        else:
            values = values[kept]
        return rows._replace(times=rows.times[kept], values=values, positions=rows.positions[kept])

    def _curves(
        self, rows: KeyRows, values: Floats, before: int | None, outcome: Outcome
    ) -> tuple[Floats, Ints]:
        filled = rows.on_every_tick(values, self._windower.rows.width, before)
        curves, ends, spoiled = self._windower.fold("", *filled)
        letters = (dropped_letter(self._key, curve, BROKEN_CURVE) for curve in spoiled)
        outcome.rejections += (letter for letter, records in letters if records)
        return curves, ends

    def _take(self, rows: KeyRows, outcome: Outcome) -> None:
        stream, window = self._stream, self._settings.window
        if stream is None or not len(rows.times):
            return
        outcome.rows.append(rows.values)
        start, end = 0, -self._windower.rows.count("")
        for stack in self._windower.cut("", rows.values):
            for estimate in stream.bound.method.estimate(stack):
                end += window
                self._score(rows, slice(start, end), outcome)
                start, self._at.last_window = end, rows.times.item(end - 1)
                self._extend(stream, estimate, outcome)
        self._score(rows, slice(start, None), outcome)

    def _extend(self, stream: Stream, estimate: Floats, outcome: Outcome) -> None:
        stream.extend(estimate[None])
        if self._durable:
            self._unsaved += estimate.tobytes()
        self.sequence, self.stored, self.learning = stream.sequence, stream.stored, False
        outcome.windows += 1
        if self._settings.each and (fields := self.result()):
            outcome.results.append(fields)
        used = self._baseline[0]["sequence"] if self._baseline else 0
        if self._settings.outliers and stream.sequence >= refresh_after(used, self._settings.store):
            self._adopt(stream.fields(), outcome)

    def _adopt(self, fields: Mapping[str, Any], outcome: Outcome) -> None:
        if self._settings.outliers:
            self._baseline = fields, self._task.scorer(fields)
            waiting, self._unscored = self._unscored, []
            for rows in waiting:
                self._score(rows, slice(None), outcome)

    def _score(self, rows: KeyRows, part: slice, outcome: Outcome) -> None:
        times, values, origins = rows.times[part], rows.values[part], rows.positions[part]
        if not (self._settings.outliers and len(times)):
            return
        if self._baseline is None:
            self._unscored.append(rows._replace(times=times, values=values, positions=origins))
            return
        (fields, scorer), partitions = self._baseline, origins >> POSITION_BITS
        outcome.scored += len(times)
        for partition in np.unique(partitions).tolist():
            own = partitions == partition
            batch = self._encoder.flag(
                scorer,
                fields["threshold"],
                values[own],
                (self._key or self._settings.job or "result").encode(),
                key=self._key or None,
                partition=partition,
                sequence=fields["sequence"],
                positions=origins[own] - (partition << POSITION_BITS),
                watch=partial(self._floods.see, self._key),
                time_of=partial(_time_at, times[own]),
            )
            if batch:
                outcome.outliers.append(batch)


def _usual_columns(early: Sequence[KeyRows], count: int, keeps_missing: bool) -> tuple[str, ...]:
    """Those that half of the first rows fill, or with missing cells kept, any of them."""
    filled: dict[str, int] = {}
    seen = 0
    for rows in early:
        first = rows.values[: max(count - seen, 0)]
        seen += len(first)
        for name, cells in zip(rows.columns, (first == first).sum(axis=0).tolist(), strict=True):
            filled[name] = filled.get(name, 0) + cells
    return tuple(
        name for name, cells in filled.items() if cells and (keeps_missing or 2 * cells >= seen)
    )


def _time_at(times: Ints, row: int) -> str:
    return rfc3339(times.item(row))
