"""One group: it takes its members' rows, and says what the detector should make of them.

>>> from rfm_stream.shaping.key_rows import KeyRows
>>> minutes = 60_000_000 * np.arange(100)
>>> latency = np.random.default_rng(0).normal(1, 0.05, (8, 100, 1))
>>> latency[7] *= 2
>>> rows = [
...     KeyRows(f"disk{n}", ("ms",), ("gauge",), minutes[1], minutes, latency[n], minutes)
...     for n in range(8)
... ]
>>> group = PeerGroup(Roll(minutes.item(1)), patience=10**12)
>>> news = group.follow(rows, {each.key: () for each in rows})
>>> [(key, partings[0].described["reason"]) for key, partings in news.partings.items()]
[('disk7', 'above its peers')]
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.detection.company import RowsOfKey
from rfm_stream.detection.state import NEVER, Record
from rfm_stream.fleet import state
from rfm_stream.fleet.kernels.churn import may_end_quietly
from rfm_stream.fleet.kernels.events import Events
from rfm_stream.fleet.kernels.following import GroupRows, TickReadings, follow_group, is_solitary
from rfm_stream.fleet.names import Labels, fills_with_age
from rfm_stream.fleet.news import GroupNews
from rfm_stream.fleet.own_series import FLUX_ROOM, own_series
from rfm_stream.fleet.roll import UNSHARED, Roll
from rfm_stream.fleet.tuning import COLD, LEAST_BAND, WARMING_ROWS, YOUTH


class PeerGroup:
    """`patience` is how long a member stays parted before that is accepted, in microseconds."""

    def __init__(self, roll: Roll, patience: int) -> None:
        self.every = roll.every
        self.roll = roll
        self._patience = patience

    def follow(self, all_rows: Sequence[RowsOfKey], labels: Mapping[str, Labels]) -> GroupNews:
        """Take all rows of some ticks, with each key's in the order of time."""
        roll = self.roll
        all_rows = sorted(all_rows, key=lambda rows: rows.key)
        roll.admit(all_rows, labels)
        places = [roll.places(roll.shared_columns(rows, labels[rows.key])) for rows in all_rows]
        ticks, batch = self._in_order_of_ticks(all_rows, places)

        readings = TickReadings(
            summaries=np.empty((len(ticks), len(roll.columns)), state.SUMMARY),
            sizes=np.full(len(ticks), np.nan),
            flux=np.zeros(len(ticks)),
            has_young=np.zeros(len(ticks), np.bool_),
        )
        # A cell may part and rejoin, a member be born and end, and a tick bring news of the group
        # in each column. Pages that are never written cost nothing.
        most = 2 * len(batch.values) + roll.state.cells.size
        most += 2 * len(batch.times) + len(roll.keys) + len(ticks) * (len(roll.columns) + 2)
        events = Events(np.empty(most, state.EVENT), np.zeros(1, np.int64))
        inherited = roll.state.members["inherited"].copy()
        follow_group(roll.state, batch, self._patience, readings, events)

        own = own_series(roll, ticks * self.every, readings)
        news = GroupNews(ticks, readings, inherited, own)
        for event in events.records[: events.used[0]]:
            news.note(event, roll)
        return news

    def leeway(
        self, news: GroupNews | None, labels: Labels, rows: RowsOfKey, is_low: Flags
    ) -> Floats:
        """For each cell of a member's rows, the distance from what is expected that is no fault.

        A young member starts cold and is never quite its donor. A change of size moves all loads.
        """
        bands = np.full(rows.values.shape, LEAST_BAND)
        flux = np.zeros((len(rows.times), 1))
        if news:
            ticks = news.ticks.searchsorted(rows.times // self.every).clip(max=len(news.ticks) - 1)
            places = self.roll.places(self.roll.shared_columns(rows, labels))
            is_shared = places != UNSHARED
            bands[:, is_shared] = news.readings.summaries["band"][ticks][:, places[is_shared]]
            flux = news.readings.flux[ticks, None]

        ages = (rows.times - self._inherited(news, rows.key, rows.times))[:, None].clip(min=0)
        of_youth = np.maximum(bands, COLD / (1 + ages / self.every / WARMING_ROWS))
        of_youth[is_low & np.array(list(map(fills_with_age, rows.columns)))] = np.inf
        return np.where(ages < YOUTH, of_youth, 0.0) + FLUX_ROOM * flux

    def _inherited(self, news: GroupNews | None, key: str, times: Ints) -> Ints:
        """For each time, when the key last took up a baseline. It may be born twice in one call."""
        members = self.roll.state.members["inherited"] if news is None else news.inherited
        inherited = np.full(len(times), members[self.roll.numbers[key]])
        for turn in news.turns if news else ():
            if turn.key == key and turn.is_birth:
                inherited[times >= turn.time] = turn.time if turn.donor else NEVER
        return inherited

    def follows(self, news: GroupNews | None, key: str, column: str) -> bool:
        """Whether a member is parted in a column, or there is news of that."""
        if news and any(parting.column == column for parting in news.partings.get(key, ())):
            return True
        standings = self.roll.state.cells["standing"][:, self.roll.numbers[key]]
        parted = (standings == state.PARTED).nonzero()[0].tolist()
        return any(self.roll.columns[number].name == column for number in parted)

    def follows_all(self, news: GroupNews, _column: str) -> bool:
        """As `follows`, for what befalls the whole group."""
        arrays = self.roll.state
        return bool(
            news.of_all or arrays.group["lost_from"].item() or arrays.columns["rash"]["score"].any()
        )

    def is_only(self, key: str) -> bool:
        """Whether it has long been this one key, whose rows it then need not be shown."""
        arrays = self.roll.state
        return self.roll.keys == [key] and is_solitary(arrays.group[0], arrays.members, 0)

    def has_ended(self, key: str) -> bool:
        return key in self.roll.numbers and not self._member(key)["is_alive"]

    def may_end_quietly(self, key: str) -> bool:
        if key not in self.roll.numbers:
            return False
        return may_end_quietly(self.roll.state.group[0], self._member(key))

    def apart(self, key: str) -> list[str]:
        """The columns in which a member differs from its peers."""
        if key not in self.roll.numbers:
            return []
        standings = self.roll.state.cells["standing"][:, self.roll.numbers[key]]
        return [self.roll.columns[number].name for number in standings.nonzero()[0].tolist()]

    def _member(self, key: str) -> Record:
        return self.roll.state.members[self.roll.numbers[key]]

    def _in_order_of_ticks(
        self, all_rows: Sequence[RowsOfKey], places: Sequence[Ints]
    ) -> tuple[Ints, GroupRows]:
        times = np.concatenate([rows.times for rows in all_rows], dtype=np.int64)
        widths = np.array([len(each) for each in places])
        runs = np.arange(len(all_rows)).repeat([len(rows.times) for rows in all_rows])
        tick_of_row = times // self.every
        order = tick_of_row.argsort(kind="stable")
        in_order = tick_of_row[order]
        changes = (in_order[1:] != in_order[:-1]).nonzero()[0] + 1
        starts = np.concatenate([[0], changes, [len(order)]])
        row_widths = widths[runs]
        return in_order[starts[:-1]], GroupRows(
            starts=starts,
            order=order,
            runs=runs,
            times=times,
            first_cells=row_widths.cumsum() - row_widths,
            members=np.array([self.roll.numbers[rows.key] for rows in all_rows]),
            widths=widths,
            first_places=widths.cumsum() - widths,
            places=np.concatenate(places),
            values=np.concatenate([rows.values for rows in all_rows], None, dtype=np.float64),
        )
