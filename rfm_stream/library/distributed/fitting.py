"""The steps that fit a whole table, for an engine to run.

1. Each partition *deals* its rows at random into piles, so that a pile is a random subsample of
   its key. A hand, which is a partition's part of a pile, travels as one value.
2. The engine brings each pile's hands together, and a worker mixes and estimates them.
3. The driver fuses the estimates.

Without shuffling, each partition estimates its own rows, in their order. The seeds are fixed, so
the same partitions give the same result.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.roles import suspicions
from rfm_stream.fusion.randomness import ORDER_NOTE
from rfm_stream.library.distributed.keys import NO_KEY, rows_by_key, text_of
from rfm_stream.library.estimates import WindowEstimates
from rfm_stream.library.frames import as_matrix
from rfm_stream.library.fusion import Fusion
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed
from rfm_stream.tasks.base import Task

# Of what passes between the steps. `data` holds a hand's rows, or a pile's estimates.
PARCELS = pa.schema(
    {"key": pa.string(), "pile": pa.int64(), "order": pa.int64(), "data": pa.binary()}
)
COUNT = "rfm_rows"  # the column in which an engine counts each key's rows
_PILE_BYTES = 2**25
_LEAST_WINDOWS_A_PILE = 10  # what a pile leaves over goes to the driver as rows
_ORDERS_A_PARTITION = 2**24

Parcel = tuple[str, int, int, bytes]


def choose_columns(head: Any, named: Sequence[Any]) -> tuple[str, ...]:
    """Choose among the candidates in a table's first rows. A vector gives one for each value."""
    if not len(head):
        raise InputError("the frame has no rows")
    matrix, columns = as_matrix(head, None)
    assert columns is not None
    for name in map(str, named):
        if name not in columns and f"{name}.0" not in columns:
            raise SettingsError(f"columns: {name!r} holds no numbers")
    if not named:
        for doubt in suspicions(dict(zip(columns, matrix.T, strict=True))):
            warnings.warn(f"{doubt}: name the columns with columns=[...]", stacklevel=4)
    return columns


class TableFit:
    """One call of `fit`. It is pickled for the workers."""

    def __init__(
        self, task: Task, window: int, columns: tuple[str, ...], keys: list[Any], shuffle: bool
    ) -> None:
        self._task = task
        self._window = window
        self._columns = columns
        self._keys = keys
        self._shuffles = shuffle
        self._piles: dict[str, int] = {}  # how many each key has
        self._values: dict[str, Any] = {}  # each key as the frame has it

        # Wrong settings are refused here, and not by every worker.
        self._fusion().estimate(np.ones((1, len(columns))))
        if shuffle and getattr(task, "curve_length", None):
            raise SettingsError("curve_length needs the order of the rows: give shuffle=False")

    def plan(self, counts: pa.Table) -> int:
        """Take the key's columns and `COUNT`, with a row for each key.

        Return how many tasks suit step 2.
        """
        pile_rows = max(
            _PILE_BYTES // (8 * len(self._columns)), _LEAST_WINDOWS_A_PILE * self._window
        )
        keyless = 0
        for record in counts.to_pylist():
            rows = record.pop(COUNT)
            values = tuple(record.values())
            if None in values:
                keyless += rows
                continue
            self._piles[text_of(values)] = math.ceil(rows / pile_rows)
            self._values[text_of(values)] = values[0] if len(values) == 1 else values
        if keyless:
            warnings.warn(f"skipped {keyless:,} rows whose key is null", stacklevel=4)
        return math.ceil(sum(counts[COUNT].to_pylist()) / pile_rows)

    def read(self, tables: Iterable[Any], partition: int) -> Iterator[pa.Table]:
        """Take step 1 on one partition, or without shuffling steps 1 and 2."""
        random = np.random.default_rng(partition)
        for number, rows_of_keys in enumerate(self._gathered(tables)):
            order = partition * _ORDERS_A_PARTITION + number
            parcels: list[Parcel] = []
            for key, rows in rows_of_keys.items():
                if self._shuffles:
                    hands = _dealt(rows, self._piles[key], random)
                    parcels += [(key, pile, order, hand.tobytes()) for pile, hand in hands]
                else:
                    parcels.append((key, 0, order, self._fusion().estimate(rows).to_bytes()))
            yield _table_of(parcels)

    def estimate(self, hands: pa.Table) -> pa.Table:
        """Take step 2, on all the hands of some piles."""
        parcels = []
        for (key, pile), of_pile in groupby(_in_order(hands), itemgetter(0, 1)):
            data = b"".join(data for *_, data in of_pile)
            rows = np.frombuffer(data).reshape(-1, len(self._columns))
            mixed = rows[np.random.default_rng([pile, 1]).permutation(len(rows))]
            parcels.append((key, pile, 0, self._fusion().estimate(mixed).to_bytes()))
        return _table_of(parcels)

    def fuse(self, estimates: pa.Table) -> Any:
        """Take step 3. Return a result, or one for each key."""
        results = {}
        failures = {}
        skipped = 0
        for key, of_key in groupby(_in_order(estimates), itemgetter(0)):
            parts = [WindowEstimates.from_bytes(data) for *_, data in of_key]
            skipped += sum(part.rejected for part in parts)
            try:
                results[key] = self._result(key, parts)
            except InputError as error:
                failures[key] = error

        if skipped:
            warnings.warn(f"skipped {skipped:,} rows that hold a null or infinity", stacklevel=3)
        if not results:
            raise next(iter(failures.values()), InputError("the frame has no row with a key"))
        if failures:
            cause = next(iter(failures.values()))
            warnings.warn(f"no result for the keys {listed(list(failures))}: {cause}", stacklevel=3)
        if not self._keys:
            return results[NO_KEY]
        return {self._values[key]: result for key, result in results.items()}

    def _result(self, key: str, parts: list[WindowEstimates]) -> Result:
        fusion = self._fusion()
        fusion.add([replace(part, rejected=0) for part in parts])  # one warning counts them all
        fields = fusion.result().fields
        if not self._shuffles and fusion._follows_an_order():
            fields["notes"].insert(0, f"{ORDER_NOTE}: for the whole table, give shuffle=True")
        return Result(fields | {"key": key if self._keys else None})

    def _fusion(self) -> Fusion:
        # One worker leaves the cores to the engine.
        return Fusion(self._task, self._window, "all", columns=self._columns, workers=1)

    def _gathered(self, tables: Iterable[Any]) -> Iterator[dict[str, Floats]]:
        """Give each key's rows, about a pile's worth of all at a time."""
        held: dict[str, list[Floats]] = {}
        size = 0
        for table in filter(len, tables):
            matrix, _ = as_matrix(table, self._columns)
            for key, indices in rows_by_key(table, self._keys):
                held.setdefault(key, []).append(matrix[indices])
            size += matrix.nbytes
            if size >= _PILE_BYTES and self._shuffles:
                yield {key: np.concatenate(parts) for key, parts in held.items()}
                held = {}
                size = 0
        yield {key: np.concatenate(parts) for key, parts in held.items()}


def _dealt(rows: Floats, piles: int, random: np.random.Generator) -> Iterator[tuple[int, Floats]]:
    mixed = rows[random.permutation(len(rows))]
    sizes = random.multinomial(len(rows), np.full(piles, 1 / piles))
    ends = np.cumsum(sizes)
    for pile in np.flatnonzero(sizes).tolist():
        yield pile, mixed[ends[pile] - sizes[pile] : ends[pile]]


def _table_of(parcels: list[Parcel]) -> pa.Table:
    records = [dict(zip(PARCELS.names, parcel, strict=True)) for parcel in parcels]
    return pa.Table.from_pylist(records, PARCELS)


def _in_order(parcels: pa.Table) -> list[Parcel]:
    """Engines deliver them in any order."""
    columns = (parcels[name].to_pylist() for name in PARCELS.names)
    return sorted(zip(*columns, strict=True), key=itemgetter(0, 1, 2))
