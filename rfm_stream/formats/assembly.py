"""Join the rows that were read in bulk with those read one by one, in the order of the input."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block, Rejection
from rfm_stream.formats.picking import Picker
from rfm_stream.reasons import Refused

# Each bad row of a batch carries the whole message, until the copies come to this many bytes.
_REPEATED_BYTES = 2**20
# A batch that starts with so many bad rows is one rejection.
_HOPELESS_ROWS = 1000


class Bulk(NamedTuple):
    """What was settled without looking at records one by one. An owner is a record's index."""

    rows: Floats
    owners: Ints | None  # None where every record gave one row
    codes: Ints | None  # of the rows' keys
    left: Sequence[int] = ()  # the records that must still be looked at
    rejections: Sequence[Rejection] = ()
    rejected: Sequence[int] = ()  # their owners
    skipped: int = 0


class Keys:
    """Numbers the distinct keys in the order in which they are met."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._texts: tuple[str, ...] = ()

    def code(self, text: str) -> int:
        return self._codes.setdefault(text, len(self._codes))

    def texts(self) -> tuple[str, ...]:
        """The same object until a key is added."""
        if len(self._texts) != len(self._codes):
            self._texts = tuple(self._codes)
        return self._texts


class Assembly:
    """One block in the making. Records are added in order, each by its index, as its owner."""

    def __init__(self, picker: Picker, keys: Keys | None, positions: Ints) -> None:
        self.tombstones = 0
        self.skipped = 0
        self._picker = picker
        self._keys = keys
        self._positions = positions
        self._rows: list[list[float]] = []
        self._owners: list[int] = []
        self._codes: list[int] = []
        self.carried: list[list[Any]] = []  # of each row that was added here
        self._rejections: list[Rejection] = []
        self._rejected: list[int] = []  # their owners

    def reject(self, owner: int, refusal: Refused, raw: bytes, key: str | None) -> None:
        position = int(self._positions[owner])
        rejection = Rejection(position, refusal.reason, refusal.detail, raw, len(self._rows), key)
        self._rejections.append(rejection)
        self._rejected.append(owner)

    def add(
        self,
        owner: int,
        rows: list[Any],
        raw: bytes,
        message_key: bytes | None = None,
        key: str | None = None,
    ) -> None:
        """Add the rows of one record. A batch loses only its bad rows, unless it is hopeless.

        `key` is given where the message's own key is all of it.
        """
        picker = self._picker
        needs_labels = bool(picker.labels) or not picker.reads_in_bulk
        bad_rows = 0
        for number, row in enumerate(rows, 1):
            row_key = key  # the best that is known so far, for a rejection to carry
            try:
                if key is None:
                    row_key = picker.leading_key(row)
                flat = picker.flatten(row)
                if needs_labels:
                    picked_key = picker.key(flat.values, message_key)
                    if picked_key is None:
                        self.skipped += 1
                        continue
                    row_key = None if self._keys is None else picked_key
                numbers = picker.numbers(flat)
            except Refused as refusal:
                if len(rows) > 1:
                    refusal.detail = f"row {number} of {len(rows)}: {refusal.detail}"
                has_room = bad_rows * len(raw) < _REPEATED_BYTES
                self.reject(owner, refusal, raw if has_room else b"", row_key)
                bad_rows += 1
                if bad_rows == number == _HOPELESS_ROWS:
                    self._reject_whole_batch()
                    return
                continue

            self._rows.append(numbers)
            self._owners.append(owner)
            if picker.layout.carried:
                self.carried.append(picker.carried(row, numbers))
            if self._keys is not None:
                self._codes.append(self._keys.code(row_key or ""))

    def _reject_whole_batch(self) -> None:
        """Keep only the first of a hopeless batch's rejections."""
        surplus = _HOPELESS_ROWS - 1
        del self._rejections[-surplus:]
        del self._rejected[-surplus:]
        self._rejections[-1].detail += "; the whole batch is rejected"

    def finish(self, bulk: Bulk) -> Block:
        """Merge what was added here with what was read in bulk."""
        rows = bulk.rows
        codes = bulk.codes
        owners = np.arange(len(rows)) if bulk.owners is None else bulk.owners
        if self._rejections:  # each has counted only the rows that were added here before it
            bulk_rows_before = np.searchsorted(np.sort(owners, kind="stable"), self._rejected)
            for rejection, count in zip(self._rejections, bulk_rows_before.tolist(), strict=True):
                rejection.row += count

        if self._rows:
            rows = np.concatenate([rows, self._rows])
            owners = np.concatenate([owners, self._owners])
            codes = None if codes is None else np.concatenate([codes, self._codes])
        if (owners[1:] < owners[:-1]).any():
            order = np.argsort(owners, kind="stable")
            rows = rows.take(order, 0)
            owners = owners[order]
            codes = None if codes is None else codes[order]

        rejections = self._rejections
        if bulk.rejections:
            rows_before = np.searchsorted(owners, bulk.rejected)
            for rejection, count in zip(bulk.rejections, rows_before.tolist(), strict=True):
                rejection.row = count
            rejections = sorted([*rejections, *bulk.rejections], key=attrgetter("position"))

        keys = () if self._keys is None else self._keys.texts()
        skipped = self.skipped + bulk.skipped
        positions = self._positions[owners]
        return Block(rows, positions, codes, keys, rejections, self.tombstones, skipped)
