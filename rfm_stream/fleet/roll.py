"""The members and the shared columns of a group, each with its place in the group's arrays."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import COUNTER, DELTA
from rfm_stream.detection.company import RowsOfKey
from rfm_stream.fleet import state
from rfm_stream.fleet.kernels.following import GroupState
from rfm_stream.fleet.names import Labels, counts_mishaps, is_generated, shared_name
from rfm_stream.fleet.tuning import FEWEST_PEERS

MOST_COLUMNS = 1000  # that are compared
UNSHARED = -1  # the place of a column that is not


class Shared(NamedTuple):
    """A column as all members know it."""

    name: str
    is_rate: bool  # so it has a total


class _Layout(NamedTuple):
    """The columns of a member's latest rows."""

    columns: tuple[str, ...]
    kinds: tuple[str, ...]
    labels: Labels
    shared: tuple[Shared, ...]


class Roll:
    """Members and columns stand in the order of their names. A column needs a few members."""

    def __init__(self, every: int) -> None:
        self.every = every
        self.keys: list[str] = []
        self.columns: list[Shared] = []
        self.numbers: dict[str, int] = {}  # of the keys
        self.state = GroupState(
            state.new_group(every),
            np.zeros(0, state.COLUMN),
            np.zeros(0, state.MEMBER),
            np.zeros((0, 0), state.CELL),
        )
        self._layouts: dict[str, _Layout] = {}
        self._places: dict[tuple[Shared, ...], Ints] = {}
        self._holders: Counter[Shared] = Counter()

    def restore(self, keys: list[str], columns: list[Shared], arrays: GroupState) -> None:
        self.keys = keys
        self.columns = columns
        self.numbers = {key: number for number, key in enumerate(keys)}
        self.state = arrays

    def admit(self, all_rows: Iterable[RowsOfKey], labels: Mapping[str, Labels]) -> None:
        """Make room for the keys and the columns that these rows bring."""
        new_keys = set()
        new_columns: set[Shared] = set()
        for rows in all_rows:
            if rows.key not in self.numbers:
                new_keys.add(rows.key)
            if not self._has_layout(rows, labels[rows.key]):
                shared = self.shared_columns(rows, labels[rows.key])
                self._hold(rows.key, _Layout(rows.columns, rows.kinds, labels[rows.key], shared))
                new_columns.update(shared)

        new_columns.difference_update(self.columns)
        common = sorted(each for each in new_columns if self._holders[each] >= FEWEST_PEERS)
        del common[max(MOST_COLUMNS - len(self.columns), 0) :]
        if new_keys or common:
            self._arrange(sorted([*self.keys, *new_keys]), sorted([*self.columns, *common]))
        for column in common:
            record = self.state.columns[self.columns.index(column)]
            record["counts_mishaps"] = counts_mishaps(column.name)
        for key in new_keys:
            names = (key, *(text for name, text in labels[key] if "pod" in name))
            self.state.members[self.numbers[key]]["is_generated"] = any(map(is_generated, names))

    def remove(self, keys: Collection[str]) -> None:
        """Columns go with their last member, once each member has shown which it has."""
        for key in keys:
            self._release(key)
        staying = sorted(set(self.keys).difference(keys))
        columns = self.columns
        if len(self._layouts) == len(staying):
            columns = [column for column in columns if column in self._holders]
        self._arrange(staying, columns)

    def shared_columns(self, rows: RowsOfKey, labels: Labels) -> tuple[Shared, ...]:
        if self._has_layout(rows, labels):
            return self._layouts[rows.key].shared
        return tuple(
            Shared(shared_name(name, labels), kind in (COUNTER, DELTA))
            for name, kind in zip(rows.columns, rows.kinds, strict=True)
        )

    def places(self, shared: tuple[Shared, ...]) -> Ints:
        """The number of each of these columns."""
        places = self._places.get(shared)
        if places is None:
            numbers = {column: number for number, column in enumerate(self.columns)}
            places = np.array([numbers.get(column, UNSHARED) for column in shared], np.int64)
            self._places[shared] = places
        return places

    def _has_layout(self, rows: RowsOfKey, labels: Labels) -> bool:
        layout = self._layouts.get(rows.key)
        return layout is not None and layout[:3] == (rows.columns, rows.kinds, labels)

    def _hold(self, key: str, layout: _Layout) -> None:
        self._release(key)
        self._layouts[key] = layout
        self._holders.update(set(layout.shared))

    def _release(self, key: str) -> None:
        layout = self._layouts.pop(key, None)
        for column in set(layout.shared) if layout else ():
            self._holders[column] -= 1
            if not self._holders[column]:
                del self._holders[column]

    def _arrange(self, keys: list[str], columns: list[Shared]) -> None:
        """Move what is known into arrays for these keys and columns."""
        old = self.state
        old_columns = {column: number for number, column in enumerate(self.columns)}
        # A new one takes the blank record that is put after the last.
        members = [self.numbers.get(key, len(self.keys)) for key in keys]
        kept = [old_columns.get(column, len(self.columns)) for column in columns]
        cells = np.zeros((len(self.columns) + 1, len(self.keys) + 1), state.CELL)
        cells[:-1, :-1] = old.cells
        arrays = GroupState(
            old.group,
            np.append(old.columns, np.zeros(1, state.COLUMN))[kept],
            np.append(old.members, np.zeros(1, state.MEMBER))[members],
            cells.take(kept, axis=0).take(members, axis=1),
        )
        self.restore(keys, columns, arrays)
        self._places = {}
