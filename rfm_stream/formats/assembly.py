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
        self._picker, self._keys, self._positions = picker, keys, positions
        self._rows: list[list[float]] = []
        self._owners: list[int] = []
        self._codes: list[int] = []
        self._rejections: list[Rejection] = []
        self._rejected: list[int] = []
        self.tombstones = self.skipped = 0

    def reject(self, owner: int, refusal: Refused, raw: bytes, key: str | None) -> None:
        position, row = int(self._positions[owner]), len(self._rows)
        self._rejections.append(Rejection(position, refusal.reason, refusal.detail, raw, row, key))
        self._rejected.append(owner)

    def add(
        self,
        owner: int,
        rows: list[Any],
        raw: bytes,
        message_key: bytes | None = None,
        key: str | None = None,
    ) -> None:
        """A batch loses only its bad rows. One that is all bad and long is one rejection."""
        rejections_before, repeated = len(self._rejections), 0
        for index, row in enumerate(rows, 1):
            row_key = key
            try:
                row_key = self._picker.leading_key(row) if key is None else key
                flat = self._picker.flatten(row)
                if self._picker.labels or not self._picker.reads_in_bulk:
                    if (found := self._picker.key(flat.values, message_key)) is None:
                        self.skipped += 1
                        continue
                    row_key = None if self._keys is None else found
                self._rows.append(self._picker.numbers(flat))
            except Refused as refusal:
                if len(rows) > 1:
                    refusal.detail = f"row {index} of {len(rows)}: {refusal.detail}"
                self.reject(owner, refusal, raw if repeated < _REPEATED_BYTES else b"", row_key)
                repeated += len(raw)
                if index == 1000 == len(self._rejections) - rejections_before:
                    del self._rejections[rejections_before + 1 :]
                    del self._rejected[rejections_before + 1 :]
                    self._rejections[-1].detail += "; the whole batch is rejected"
                    return
            else:
                self._owners.append(owner)
                if self._keys is not None:
                    self._codes.append(self._keys.code(row_key or ""))

    def finish(self, bulk: Bulk) -> Block:
        rows, codes = bulk.rows, bulk.codes
        owners = np.arange(len(rows)) if bulk.owners is None else bulk.owners
        if self._rejections:
            before = np.searchsorted(np.sort(owners, kind="stable"), self._rejected)
            for rejection, count in zip(self._rejections, before.tolist(), strict=True):
                rejection.row += count
        if self._rows:
            rows = np.concatenate([rows, self._rows])
            owners = np.concatenate([owners, self._owners])
            codes = None if codes is None else np.concatenate([codes, self._codes])
        if (owners[1:] < owners[:-1]).any():
            order = np.argsort(owners, kind="stable")
            rows, owners = rows.take(order, 0), owners[order]
            codes = None if codes is None else codes[order]
        positions, rejections = self._positions[owners], self._rejections
        if bulk.rejections:
            before = np.searchsorted(owners, bulk.rejected)
            for rejection, count in zip(bulk.rejections, before.tolist(), strict=True):
                rejection.row = count
            rejections = sorted([*rejections, *bulk.rejections], key=attrgetter("position"))
        keys = () if self._keys is None else self._keys.texts()
        skipped = self.skipped + bulk.skipped
        return Block(rows, positions, codes, keys, rejections, self.tombstones, skipped)
