"""`rfm-stream watch` as an object that is fed tables."""

import time as clock
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import Any

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Rejection
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.samples import SampleDecoder, settle_shape
from rfm_stream.library.incident import Incident
from rfm_stream.reasons import listed
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import KAFKA_TIME, NO_TIME, Shaping, seconds_of
from rfm_stream.shaping.ticks import LATE, KeyRows, TickTable, Timing
from rfm_stream.tasks.series import Detector, Series

Names = str | Sequence[str] | None
Duration = str | float | timedelta | None
Columns = dict[str, np.ndarray]
_SETTLING_ROWS = 200  # are held until there are so many, and no incident comes sooner
_SAMPLED_ROWS = 2000
_PART_CELLS = 2**17


def series_task(
    season: Duration, min_score: float, accept_after: Duration, timezone: str
) -> Series:
    word = str(season).strip().lower()
    return Series(
        season=word if word in ("auto", "none") else seconds_of("--season", _text(season) or ""),
        min_score=min_score,
        accept_after=None
        if accept_after is None
        else seconds_of("--accept-after", _text(accept_after) or ""),
        timezone=timezone,
    )


class Watcher:
    """Learns what is usual for each key of a table of metrics, and reports the incidents.

    They are those that `rfm-stream watch` gives for the same rows, however these are split between
    calls. What is not given is worked out from the first rows. A duration is text such as "5m",
    seconds, or a timedelta. One instance serves one thread at a time, and can be pickled for the
    same release.

    Parameters
    ----------
    time
        The column with the event time, or "none". A pandas index of times serves too.
    key
        The column, or columns, that name the thing to be watched, such as a host; or "none".
    columns
        The metrics to watch, as names or patterns. By default all.
    names, values
        For a long table: the columns whose texts name a series, and those that hold its values.
    every
        The length of a tick. By default each key's own cadence.
    grace
        How long a tick waits for samples that come in a later call. By default not at all.
    timezone
        For seasons, and for times that name no zone.
    where
        Conditions such as "site=north" or "mode!=test", all of which a row must meet.
    counters
        Patterns of cumulative columns, which become rates; or "none".
    angles
        Patterns of columns in degrees.
    missing_values
        Values that stand for an empty cell, such as -999.
    season
        "auto" for daily and weekly cycles, "none", or the length of the cycle.
    min_score
        Raise it for fewer incidents.
    accept_after
        A change that lasts this long is the new normal.
    job
        A name that goes into each incident.

    Attributes
    ----------
    open_incidents : list of Incident
        Those that have opened and not closed.
    rejected : collections.Counter
        How many rows were left out, by reason.

    Examples
    --------
    >>> import numpy as np
    >>> from rfm_stream import Watcher
    >>> temp = np.random.default_rng(0).normal(180, 2, 2000)
    >>> temp[1700:1720] += 30
    >>> time = np.datetime64("2026-09-21T00:00") + np.arange(2000)
    >>> table = {"time": time.astype("M8[s]"), "host": ["kiln-a"] * 2000, "temp": temp}
    >>> opening, closing = Watcher(time="time", key="host").update(table)
    >>> opening.key, opening.opened, opening.columns[0].name
    ('kiln-a', '2026-09-22T04:20:00Z', 'temp')
    """

    def __init__(
        self,
        time: str | None = None,
        key: Names = None,
        *,
        columns: Names = None,
        names: Names = None,
        values: Names = None,
        every: Duration = None,
        grace: Duration = None,
        timezone: str = "UTC",
        where: Names = None,
        counters: Names = None,
        angles: Names = None,
        missing_values: Sequence[float | str] | None = None,
        season: Duration = "auto",
        min_score: float = 1.0,
        accept_after: Duration = None,
        job: str | None = None,
    ) -> None:
        if time == KAFKA_TIME:
            raise SettingsError(f"time={KAFKA_TIME!r} is for Kafka messages: name a column")
        lists = {
            "names": names,
            "values": values,
            "where": where,
            "counters": counters,
            "angles": angles,
        }
        shaping = Shaping(
            time=time,
            every=_text(every),
            grace=_text(grace),
            timezone=timezone,
            infer=True,
            **{name: _names(given) for name, given in lists.items()},  # type: ignore[arg-type]
        )
        self._reading = Reading(
            key=",".join(_names(key) or ()) or None,
            columns=_names(columns),
            missing="keep",
            missing_values=_names(missing_values),
            shaping=shaping,
        )
        self._task, self._job = series_task(season, min_score, accept_after, timezone), job
        self._timing = Timing.of(shaping, grace=0)
        self._required = [
            name for name in (time, *(_names(key) or ())) if name not in (None, NO_TIME)
        ]
        self._early: list[Columns] = []
        self._decoder: Any = None
        self._splitter = KeySplitter(compiled=True)
        self._keys: dict[str, tuple[TickTable, Detector]] = {}
        self._position, self._time_column = 1, ""
        self.rejected: Counter[str] = Counter()

    @property
    def open_incidents(self) -> list[Incident]:
        return [Incident(each.incident) for _, each in self._keys.values() if each.incident]

    def update(self, table: Any) -> list[Incident]:
        """Add rows, and return the incidents that they open or close, in the order of time.

        Rows may be in any order within a call. A key's newest tick is judged at once if it has a
        value in every column, and otherwise with the next call or with `flush`.

        Parameters
        ----------
        table
            A pandas, Polars or Arrow table, a dict of columns, or a list of dicts.
        """
        from rfm_stream.library.tables import named_columns  # and with it Arrow

        columns = named_columns(table, self._reading.shaping.timezone)
        if not _length(columns):
            return []
        if lacking := [name for name in self._required if not _has(columns, name)]:
            raise InputError(f"the table has no {listed(lacking)}: it has {listed(list(columns))}")
        self._early.append(columns)
        if self._decoder is None and sum(map(_length, self._early)) < _SETTLING_ROWS:
            return []
        return self._take(is_last=False)

    def flush(self) -> list[Incident]:
        """Judge the ticks that are still open, as the command does at the end of a file."""
        return self._take(is_last=True)

    def _take(self, is_last: bool) -> list[Incident]:
        if self._decoder is None and not (self._early and self._settle(self._early, is_last)):
            return []
        tables, self._early = self._early, []
        found: list[Incident] = []
        rejections: list[Rejection] = []
        touched = dict.fromkeys(self._keys if is_last else ())
        for parts, is_more in self._in_parts(tables):
            fed = self._add(parts, rejections)
            touched |= fed
            for ticks, detector in map(self._keys.__getitem__, fed if is_more else touched):
                for rows in ticks.close(clock.time()) if is_more else self._closed(ticks, is_last):
                    update = detector.update(rows.times, rows.values, rows.columns, rows.every)
                    found += map(Incident, update.incidents)
                rejections += ticks.rejections
                ticks.rejections = []
        self._warn_of(rejections)
        places = {key or None: place for place, key in enumerate(self._keys if found else ())}
        return sorted(
            found,
            key=lambda each: (datetime.fromisoformat(each.closed or each.opened), places[each.key]),
        )

    def _in_parts(self, tables: list[Columns]) -> Iterator[tuple[list[Columns], bool]]:
        """Each with whether more follow. A part of a long table stays in the CPU's cache, but only
        rows in the order of time can be judged before the rest are seen."""
        times = tables[0].get(self._time_column) if len(tables) == 1 else None
        if times is not None and times.dtype.kind == "M" and (times[1:] >= times[:-1]).all():
            table, start = tables[0], 0
            rows_a_key = _PART_CELLS // len(table) + 1
            while (end := start + rows_a_key * max(len(self._keys), 1)) < len(times):
                yield [{name: values[start:end] for name, values in table.items()}], True
                start = end
            tables = [{name: values[start:] for name, values in table.items()}]
        yield tables, False

    def _add(self, tables: list[Columns], rejections: list[Rejection]) -> dict[str, None]:
        """Returns the keys that got samples."""
        blocks, fed = [], dict[str, None]()
        for columns in tables:
            blocks.append(self._decoder.decode_columns(columns, self._position))
            self._position += _length(columns)
            rejections += blocks[-1].rejections
        for samples in self._splitter.split(blocks):
            if samples.key not in self._keys:
                ticks = TickTable(samples.key, self._timing, compiled=True)
                self._keys[samples.key] = ticks, self._task.detector(samples.key or None, self._job)
            self._keys[samples.key][0].add(samples)
            fed[samples.key] = None
        return fed

    def _closed(self, ticks: TickTable, is_last: bool) -> list[KeyRows]:
        if is_last:
            return ticks.close_all(clock.time(), more_may_come=True)
        rows = ticks.close(clock.time())
        return rows if self._timing.grace else rows + ticks.close_complete()

    def _settle(self, tables: list[Columns], is_last: bool) -> bool:
        reading = self._reading
        records = list(
            islice(chain.from_iterable(map(_records, filter(_has_numbers, tables))), _SAMPLED_ROWS)
        )
        layout = settle_shape(records, Layout(columns=()), reading, False)
        if layout is None or layout.shape is None:
            may_fill = any(values.dtype.kind == "f" for values in tables[-1].values())
            if may_fill and not is_last:
                return False
            self._early = []
            raise InputError(f"no column holds metrics: there are {listed(list(tables[0]))}")
        self._timing = Timing.of(reading.shaping, layout.shape.timed, grace=0)
        fields = [name for each in layout.shape.time for name in each.fields]
        if len(fields) == 1 and tables[0].get(fields[0], np.empty(0)).dtype.kind == "M":
            reading = replace(reading, shaping=replace(reading.shaping, timezone="UTC"))  # by now
            self._time_column = fields[0]
        self._decoding = reading, layout, "the table", False
        self._decoder = SampleDecoder(*self._decoding)
        return True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {
            "_decoder": self._decoder is not None,
            "_splitter": KeySplitter(compiled=True),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self._decoder = SampleDecoder(*self._decoding) if state["_decoder"] else None

    def _warn_of(self, rejections: list[Rejection]) -> None:
        self.rejected.update(each.reason for each in rejections)
        if rejections:
            first = rejections[0]
            cause = (
                "an earlier call had closed its tick: raise `grace`"
                if first.reason == LATE
                else first.detail
            )
            warnings.warn(
                f"left out {len(rejections):,} rows, the first since {cause}", stacklevel=4
            )


def _records(columns: Columns) -> Iterable[dict[str, Any]]:
    heads = {name: values[:_SAMPLED_ROWS] for name, values in columns.items()}
    cells = [
        (np.datetime_as_string(head, timezone="UTC") if head.dtype.kind == "M" else head).tolist()
        for head in heads.values()
    ]
    rows = zip(*cells, strict=True)
    return ({n: v for n, v in zip(heads, row, strict=True) if v == v} for row in rows)


def _has_numbers(columns: Columns) -> bool:
    floats = [values for values in columns.values() if values.dtype.kind == "f"]
    return not floats or not all(np.isnan(values).all() for values in floats)


def _has(columns: Columns, name: str) -> bool:
    known = {each.casefold() for each in columns}
    return name.casefold() in known or known >= set(name.casefold().split(","))


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values()), ()))


def _names(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    return (str(given),) if np.isscalar(given) else tuple(map(str, given))


def _text(duration: Duration) -> str | None:
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    return (
        None
        if duration is None
        else f"{duration:f}"
        if isinstance(duration, float)
        else str(duration)
    )
