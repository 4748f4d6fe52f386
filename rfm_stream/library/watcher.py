"""`rfm-stream watch` as an object that is fed tables.

It reads a table's columns as samples, and from there on drives the same stages as the command:
see `engine.samples.keys.chain`. It has no clock of its own, so no key of it is silent.
"""

import math
import time as clock
import warnings
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from rfm_stream.blocks import Rejection
from rfm_stream.engine.samples.keys.batch import Census, Closing, KeyBatch, Moment
from rfm_stream.engine.samples.keys.chain import KeyChain
from rfm_stream.engine.samples.keys.detecting import DetectionStage, series_task
from rfm_stream.engine.samples.keys.fleets import fleet_stages
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.situations import SituationStage
from rfm_stream.engine.stages import LOCAL_STORE
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.options import Reading
from rfm_stream.library.incident import Incident
from rfm_stream.library.table_samples import (
    Columns,
    TableReader,
    has_column,
    row_count,
    settle_reader,
)
from rfm_stream.reasons import listed
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.options import KAFKA_TIME, NO_TIME, Shaping
from rfm_stream.shaping.ticks import LATE

Names = str | Sequence[str] | None
Duration = str | float | timedelta | None

_SETTLING_ROWS = 200  # are held until there are so many, and no incident comes sooner
_PART_CELLS = 2**17  # of one key, in a part of a long table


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
    group
        The columns that name the keys which do the same job, such as a service; "@stem" for the
        stem of the keys; or "none". By default it is worked out.
    job
        A name that goes into each incident.

    Attributes
    ----------
    open_incidents : list of Incident
        Those that have opened and not closed.
    situations : list of dict
        The messages of the situations that the last `update` or `flush` opened, grew or closed.
    open_situations : list of dict
        Those that have opened and not closed, as they stand now.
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
        group: Names = None,
        job: str | None = None,
    ) -> None:
        if time == KAFKA_TIME:
            raise SettingsError(f"time={KAFKA_TIME!r} is for Kafka messages: name a column")
        key_names = _names(key) or ()
        shaping = Shaping(
            time=time,
            every=_text(every),
            grace=_text(grace),
            timezone=timezone,
            names=_names(names),
            values=_names(values),
            where=_names(where),
            counters=_names(counters),
            angles=_names(angles),
            group=",".join(_names(group) or ()) or None,
            infer=True,
        )
        self._reading = Reading(
            key=",".join(key_names) or None,
            columns=_names(columns),
            missing="keep",
            missing_values=_names(missing_values),
            shaping=shaping,
        )
        self._required = [name for name in (time, *key_names) if name not in (None, NO_TIME)]

        season_text = "none" if season is None else _text(season)
        task = series_task(season_text or "", min_score, _text(accept_after), timezone)
        self._new_judge = partial(DetectionStage, task=task, job=job)
        self._new_fleets = partial(fleet_stages, options=task.options)
        self._joining = SituationStage(job)
        self._joining.restore(LOCAL_STORE, {})
        self.situations: list[dict[str, Any]] = []
        # The first rows may call for another timing. This one refuses bad durations at once.
        self._build_stages(Timing.of(shaping, grace=0))

        self._early: list[Columns] = []  # the tables that have not been judged
        self._reader: TableReader | None = None  # once the first rows have settled the shape
        self.rejected: Counter[str] = Counter()

    @property
    def open_incidents(self) -> list[Incident]:
        census = Census()
        self._stages.measure(census)
        return [Incident(message) for message in census.open_deviations]

    @property
    def open_situations(self) -> list[dict[str, Any]]:
        return self._joining.open_in(LOCAL_STORE)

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

        self.situations = []
        columns = named_columns(table, self._reading.shaping.timezone)
        if not row_count(columns):
            return []
        lacking = [name for name in self._required if not has_column(columns, name)]
        if lacking:
            raise InputError(f"the table has no {listed(lacking)}: it has {listed(list(columns))}")

        self._early.append(columns)
        if self._reader is None and sum(map(row_count, self._early)) < _SETTLING_ROWS:
            return []
        return self._judge(is_last=False)

    def flush(self) -> list[Incident]:
        """Judge the ticks that are still open, as the command does at the end of a file."""
        self.situations = []
        return self._judge(is_last=True)

    def _build_stages(self, timing: Timing) -> None:
        rules = KeyRules(timing=timing, new_judge=self._new_judge, new_fleets=self._new_fleets)
        self._stages = KeyChain(rules, LOCAL_STORE)
        self._closing = Closing.PASSED if timing.grace else Closing.COMPLETE

    def _judge(self, is_last: bool) -> list[Incident]:
        """Pass the waiting tables through the stages."""
        if self._reader is None and self._early:
            self._settle(is_last)
        if self._reader is None:
            return []
        tables = self._early
        self._early = []

        inbox = self._stages.inbox
        incidents: list[Incident] = []
        rejections: list[Rejection] = []
        touched = dict.fromkeys(inbox.keys) if is_last else {}
        for part, more_follow in self._reader.in_parts(tables, inbox.keys, _PART_CELLS):
            parcel = self._reader.read(part, rejections)
            inbox.accept(parcel)
            fed = dict.fromkeys(samples.key for samples in parcel.keys)
            touched |= fed

            if more_follow:
                batch = self._stages.close(Moment(clock.time(), Closing.PASSED), fed)
            else:
                closing = Closing.END_FOR_NOW if is_last else self._closing
                batch = self._stages.close(Moment(clock.time(), closing), touched)
            self._stages.judge(batch)
            self._join(batch)
            self._stages.retire(batch)

            rejections += batch.rejections
            for work in batch.works:
                incidents += map(Incident, work.outcome.incidents)

        self._warn_of(rejections)
        return self._in_order(incidents)

    def _join(self, batch: KeyBatch) -> None:
        """Finding the horizon takes a look at every key, so it is done only if that may matter."""
        if batch.moment.is_end:
            batch.horizon = math.inf
        elif self._joining.is_waiting or any(work.outcome.reports for work in batch.works):
            batch.horizon = self._stages.horizon()
        else:
            return
        self._joining.process([batch])
        self.situations += batch.situations

    def _settle(self, is_last: bool) -> None:
        """Work out the shape from the waiting tables, unless their metrics are yet to come."""
        tables = self._early
        self._reader = settle_reader(tables, self._reading)
        if self._reader:
            self._build_stages(Timing.of(self._reading.shaping, self._reader.timed, grace=0))
            return

        may_fill = any(values.dtype.kind == "f" for values in tables[-1].values())
        if is_last or not may_fill:
            self._early = []
            raise InputError(f"no column holds metrics: there are {listed(list(tables[0]))}")

    def _in_order(self, incidents: list[Incident]) -> list[Incident]:
        """Sort by time, and at one time by which key was met first. Ended keys come last."""
        if not incidents:
            return []
        places = {key or None: place for place, key in enumerate(self._stages.inbox.keys)}

        def time_and_place(incident: Incident) -> tuple[datetime, int]:
            time = datetime.fromisoformat(incident.closed or incident.opened)
            return time, places.get(incident.key, len(places))

        return sorted(incidents, key=time_and_place)

    def _warn_of(self, rejections: list[Rejection]) -> None:
        if not rejections:
            return
        self.rejected.update(rejection.reason for rejection in rejections)
        cause = rejections[0].detail
        if rejections[0].reason == LATE:
            cause = "an earlier call had closed its tick: raise `grace`"
        warnings.warn(f"left out {len(rejections):,} rows, the first since {cause}", stacklevel=4)


def _names(given: Any) -> tuple[str, ...] | None:
    """One name or several, as the options hold them."""
    if given is None:
        return None
    if np.isscalar(given):
        return (str(given),)
    return tuple(map(str, given))


def _text(duration: Duration) -> str | None:
    """A duration as it would be written on the command line."""
    if duration is None:
        return None
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    if isinstance(duration, float):
        return f"{duration:f}"  # never with an exponent
    return str(duration)
