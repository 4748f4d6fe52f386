"""The detector of many keys, whose new rows it judges in one call.

Its output depends on each key's rows, and on what its group says of them. It does not depend on how
the rows are split between calls, nor on a restore in between.

>>> from rfm_stream.shaping.key_rows import KeyRows
>>> values = np.random.default_rng(1).normal(180, 2, (2000, 1))
>>> values[1800:1820] += 60
>>> minutes = 60_000_000 * np.arange(2000)
>>> rows = KeyRows("kiln-a", ("temp",), ("gauge",), minutes[1], minutes, values, minutes)
>>> [update] = Detector(Options()).update([rows])
>>> [(message["opened"], message["closed"]) for message in update.incidents]
[('1970-01-02T06:00:00Z', None), ('1970-01-02T06:00:00Z', '1970-01-02T06:19:00Z')]
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.detection import state, tuning
from rfm_stream.detection.announcing import Announcer, Message, News
from rfm_stream.detection.company import Company, RowsOfKey, excuse
from rfm_stream.detection.incidents import incident_id
from rfm_stream.detection.kernels.judging import Findings, Policy, Runs, judge, new_room
from rfm_stream.detection.kernels.season import DAY
from rfm_stream.detection.kernels.windows import window_rows
from rfm_stream.detection.limits import limit_of
from rfm_stream.detection.rule import EVIDENCE, Rule, shipped_rule
from rfm_stream.detection.shelf import Shelf
from rfm_stream.detection.stored import KeyState
from rfm_stream.detection.tracing import Trace, trace_of
from rfm_stream.zones import local_times

_CELLS_A_CALL = 2**15  # a verdict takes 64 bytes, and these should stay in the cache
_NEW_SERIES = state.new_series()
_SEASONAL_ROW = state.SEASON * state.WAYS + state.ROW


class Options(NamedTuple):
    """The settings of `watch` that the detector heeds. `tasks.series` explains and checks them."""

    season: str | float = "auto"
    min_score: float = 1.0
    accept_after: float | None = None
    timezone: str = "UTC"

    @property
    def cycle(self) -> int:
        return DAY if isinstance(self.season, str) else round(self.season * 1e6)

    @property
    def patience(self) -> int:
        """0 stands for the default."""
        return round((self.accept_after or 0) * 1e6)


class Placed(NamedTuple):
    """Some rows of one key, and where their key and their series lie."""

    rows: RowsOfKey
    key: int
    series: Ints
    company: Company | None = None


class Update(NamedTuple):
    """What one `Placed` gave."""

    news: list[News]
    trace: Trace | None

    @property
    def incidents(self) -> list[Message]:
        """The messages to publish."""
        return [each.message for each in self.news if each.is_published]


class Standing(NamedTuple):
    """How far one key has come."""

    last: int  # the time of its last row
    every: int
    sequence: int  # windows closed
    stored: int


_STANDING = itemgetter(*map(list(state.KEY.names or ()).index, Standing._fields))


class Totals(NamedTuple):
    """Over all keys."""

    nbytes: int
    stored_windows: int
    judged_keys: int  # those that have ended their learning
    open_incidents: list[Message]


@dataclass(slots=True)
class _Key:
    place: int
    every: int
    columns: tuple[str, ...]
    kinds: tuple[str, ...]  # empty where an earlier release did not store them
    series: Ints  # the place of each column's
    announcer: Announcer


class Detector:
    """Rows are first given to `place`, and then to `judge`.

    `judge` may run on several threads at once, with different keys. Nothing may be placed or
    restored meanwhile.
    """

    def __init__(self, options: Options, job: str | None = None, rule: Rule | None = None) -> None:
        self._options = options
        self._job = job
        self._rule = rule or shipped_rule()
        self._policy = Policy(
            has_season=options.season != "none",
            stay=tuning.STAY * min(float(options.min_score), 1.0),
            patience=options.patience,
        )
        self._keys: dict[str, _Key] = {}
        self._key_shelf = Shelf(state.KEY)
        self._series_shelf = Shelf(state.SERIES)

    def __contains__(self, key: str) -> bool:
        return key in self._keys

    def update(self, all_rows: Iterable[RowsOfKey], traced: bool = False) -> list[Update]:
        """Place and judge, for a caller with one thread."""
        return self.judge(self.place(all_rows), traced)

    def place(self, all_rows: Iterable[RowsOfKey]) -> list[Placed]:
        """Make room for new keys and columns.

        A column that a key's rows lack, or have as another kind, is forgotten. A key with another
        tick, or with none of its columns left, learns anew.
        """
        placed = []
        old_keys: list[int] = []
        old_series: list[int] = []
        for rows in all_rows:
            if rows.key not in self._keys:
                self._add_key(rows.key, self._new_key(rows.every))
            key = self._keys[rows.key]
            if (rows.columns, rows.kinds, rows.every) != (key.columns, key.kinds, key.every):
                had = len(key.series)
                gone = self._change_columns(key, rows)
                old_series += gone
                if had and len(gone) == had:
                    old_keys.append(key.place)
                    key.place = self._key_shelf.take(self._new_key(rows.every))
                    key.every = rows.every
            placed.append(Placed(rows, key.place, key.series))

        # Earlier rows may still need them, so they are free only for the next call.
        for place in old_keys:
            self._key_shelf.give_back(place)
        for place in old_series:
            self._series_shelf.give_back(place)
        return placed

    def tidy(self) -> None:
        """Free the room of series that have gone. No `Placed` is valid after this."""
        if self._series_shelf.has_much_room:
            new_places = self._series_shelf.pack()
            for key in self._keys.values():
                key.series = new_places[key.series]

    def judge(self, placed: Sequence[Placed], traced: bool = False) -> list[Update]:
        """Score the rows, learn from them, and announce what they show."""
        return [update for part in _parts(placed) for update in self._judge_part(part, traced)]

    def _judge_part(self, placed: Sequence[Placed], traced: bool) -> list[Update]:
        found = self.learn(placed)
        updates = []
        row = 0
        cell = 0
        for (rows, _, _, company), top_score in zip(placed, found.top_scores.tolist(), strict=True):
            announcer = self._keys[rows.key].announcer
            is_high = top_score >= self._options.min_score
            may_have_news = is_high or announcer.open or (company and company.partings)
            news = []
            trace = None
            if may_have_news or traced:
                cells = slice(cell, cell + rows.values.size)
                verdicts = found.verdicts[cells].reshape(rows.values.shape)
            if may_have_news:
                leeway = np.zeros(1)
                if company and is_high:
                    leeway = company.leeway(rows, rows.values < verdicts["expected"])
                excuse(verdicts, rows.values, leeway)
                may_be_season = found.steps[cells].reshape(rows.values.shape) <= leeway
                news = announcer.follow(rows, verdicts, may_be_season, company)
            if traced:
                peaks = found.peaks[row : row + len(rows.times)]
                trace = trace_of(rows, verdicts, peaks, is_alone=company is None)
            updates.append(Update(news, trace))
            row += len(rows.times)
            cell += rows.values.size
        return updates

    def replay(self, all_rows: Sequence[RowsOfKey]) -> None:
        """Learn from rows whose incidents have been announced before."""
        for part in _parts(self.place(all_rows)):
            self.learn(part)

    def learn(self, placed: Sequence[Placed], with_evidence: bool = False) -> Findings:
        """Score the rows and learn from them, but announce nothing."""
        for rows, _, series, _ in placed:
            if rows.values.shape != (len(rows.times), len(series)) or not rows.values.size:
                raise ValueError("values need a row for each time, and a column for each name")
        times = np.concatenate([each.rows.times for each in placed], dtype=np.int64)
        batch = Runs(
            keys=np.array([each.key for each in placed]),
            row_counts=np.array([len(each.rows.times) for each in placed]),
            widths=np.array([len(each.series) for each in placed]),
            places=np.concatenate([each.series for each in placed]),
            times=times,
            local_times=local_times(times, self._options.timezone),
            values=np.concatenate([each.rows.values for each in placed], None, dtype=np.float64),
        )
        cells = len(batch.values)
        found = Findings(
            verdicts=np.empty(cells, state.VERDICT),
            peaks=np.empty(len(times)),
            top_scores=np.empty(len(placed)),
            steps=np.zeros(cells),
            evidence=np.full((cells if with_evidence else 0, len(EVIDENCE)), np.nan),
        )
        keys = self._key_shelf.records
        room = new_room(self._rule)
        judge(keys, self._series_shelf.records, batch, self._rule, self._policy, room, found)
        return found

    def announcer(self, key: str) -> Announcer:
        return self._keys[key].announcer

    def abandon(self, key: str) -> list[Message]:
        """Close the key's incidents, since it has expired."""
        own = self._keys[key]
        last_abnormal = self._series_shelf.records["verdict"]["last_abnormal"][own.series]
        return own.announcer.abandon(int(last_abnormal.max()))

    def begin_anew(
        self, heir: Placed, donor: str | None, shared_name: Callable[[str, str], str]
    ) -> None:
        """Give a key all that another has learnt, or else nothing. Threads may, as with `judge`.

        `shared_name` gives what the peers call a key's column.
        """
        keys = self._key_shelf.records
        series = self._series_shelf.records
        sequence = keys[heir.key]["sequence"]
        places = {}
        if donor is None or donor not in self._keys or self._keys[donor].every != heir.rows.every:
            keys[heir.key] = self._new_key(heir.rows.every)
        else:
            given = self._keys[donor]
            keys[heir.key] = keys[given.place]
            names = [shared_name(donor, column) for column in given.columns]
            places = dict(zip(zip(names, given.kinds, strict=False), given.series, strict=False))
        keys[heir.key]["sequence"] = sequence

        rows = heir.rows
        for column, kind, place in zip(rows.columns, rows.kinds, heir.series, strict=True):
            source = places.get((shared_name(rows.key, column), kind))
            series[place] = _NEW_SERIES if source is None else series[source]
            self._set_limit(place, column)

    def forget(self, key: str) -> None:
        own = self._keys.pop(key)
        self._key_shelf.give_back(own.place)
        for place in own.series.tolist():
            self._series_shelf.give_back(place)

    def nbytes(self, key: str) -> int:
        return state.KEY.itemsize + state.SERIES.itemsize * len(self._keys[key].series)

    def standing(self, key: str) -> Standing:
        return Standing._make(_STANDING(self._key_shelf.records.item(self._keys[key].place)))

    def totals(self, uncounted: Container[str] = ()) -> Totals:
        """It may be called while keys are judged. The windows of some keys may be left out."""
        by_name = dict(self._keys)
        keys = list(by_name.values())
        places = [key.place for name, key in by_name.items() if name not in uncounted]
        records = self._key_shelf.records
        series = sum(len(key.series) for key in keys)
        return Totals(
            nbytes=state.KEY.itemsize * len(keys) + state.SERIES.itemsize * series,
            stored_windows=int(records["stored"][places].sum()),
            judged_keys=int(records["is_judged"][places].sum()),
            open_incidents=[
                each for key in keys if key.announcer.open for each in key.announcer.messages()
            ],
        )

    def fields(self, key: str) -> dict[str, Any]:
        """The detector's part of a key's result."""
        own = self._keys[key]
        standing = self._key_shelf.records[own.place]
        verdicts = self._series_shelf.records["verdict"][own.series]
        learning = not standing["is_judged"]
        notes = []
        if learning:
            notes.append(
                f"learning: {standing['rows']} of about {tuning.LEARNING_ROWS} rows so far"
            )
        oldest = next(iter(own.announcer.open), None)
        return {
            "learning": learning,
            "rows": int(standing["rows"]),
            "sequence": int(standing["sequence"]),
            "stored": int(standing["stored"]),
            "used": int(standing["stored"]),
            "window": window_rows(standing),
            "threshold": float(self._options.min_score),
            "season": self._season_name(own),
            "columns": list(own.columns),
            "expected": verdicts["expected"].copy(),
            "low": verdicts["low"].copy(),
            "high": verdicts["high"].copy(),
            "score": float(verdicts["score"].max()),
            "peak": float(standing["peak"]) or None,
            "incident": incident_id(key, oldest.opened) if oldest else None,
            "notes": notes,
        }

    def learnt(self, key: str) -> KeyState:
        """A copy of all that was learnt of a key."""
        own = self._keys[key]
        standing = self._key_shelf.records[[own.place]]
        return KeyState(own.columns, standing, self._series_shelf.records[own.series], own.kinds)

    def restore(self, key: str, learnt: KeyState) -> None:
        own = self._add_key(key, learnt.key[0])
        own.columns = learnt.columns
        own.kinds = learnt.kinds
        own.series = np.array([self._series_shelf.take(each) for each in learnt.series], np.int64)

    def _add_key(self, key: str, standing: state.Record) -> _Key:
        announcer = Announcer(self._job, key or None, self._options.min_score)
        place = self._key_shelf.take(standing)
        self._keys[key] = _Key(place, int(standing["every"]), (), (), np.empty(0, int), announcer)
        return self._keys[key]

    def _change_columns(self, key: _Key, rows: RowsOfKey) -> list[int]:
        """Return the places of the columns that have gone."""
        places = dict(zip(key.columns, key.series.tolist(), strict=True))
        kind_of = dict(zip(key.columns, key.kinds, strict=False))
        kept = []
        for name, kind in zip(rows.columns, rows.kinds, strict=True):
            goes_on = name in places and kind_of.get(name, kind) == kind and rows.every == key.every
            kept.append(places.pop(name) if goes_on else self._add_series(name))
        key.columns = rows.columns
        key.kinds = rows.kinds
        key.series = np.array(kept, np.int64)
        return list(places.values())

    def _add_series(self, column: str) -> int:
        place = self._series_shelf.take(_NEW_SERIES)
        self._set_limit(place, column)
        return place

    def _set_limit(self, place: int, column: str) -> None:
        series = self._series_shelf.records[place]
        series["limit"], series["approach"] = limit_of(column)

    def _new_key(self, every: int) -> state.Record:
        return state.new_key(every, self._options.cycle)

    def _season_name(self, key: _Key) -> str | None:
        """The cycle, if it makes some column's usual range a quarter narrower."""
        widths = self._series_shelf.records["usual"][key.series].sum(axis=2)
        if not (widths[:, _SEASONAL_ROW] < 0.75 * widths[:, state.ROW]).any():
            return None
        standing = self._key_shelf.records[key.place]
        if standing["cycle"] != DAY:
            return f"{standing['cycle'] / 1e6:g}s"
        return "daily and weekly" if standing["last"] - standing["first"] >= 7 * DAY else "daily"


def _parts(placed: Sequence[Placed]) -> Iterator[Sequence[Placed]]:
    start = 0
    cells = 0
    for stop, each in enumerate(placed, 1):
        cells += each.rows.values.size
        if cells >= _CELLS_A_CALL or stop == len(placed):
            yield placed[start:stop]
            start = stop
            cells = 0
