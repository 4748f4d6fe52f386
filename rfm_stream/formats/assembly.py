"""Join the rows that were read in bulk with those read one by one, in the order of the input."""

from typing import Any

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block, Rejection
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import Picker, Renamed, flatten
from rfm_stream.reasons import Refused

# Each bad row of a batch carries the whole message, until the copies come to this many bytes.
_REPEATED_BYTES = 2**20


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

    def __init__(self, layout: Layout, picker: Picker, keys: Keys | None, positions: Ints) -> None:
        self._layout, self._picker, self._keys, self._positions = layout, picker, keys, positions
        self._rows: list[list[float]] = []
        self._owners: list[int] = []
        self._codes: list[int] = []
        self._rejections: list[Rejection] = []
        self._rejected: list[int] = []
        self.tombstones = 0

    def reject(self, owner: int, refusal: Refused, raw: bytes, key: str | None) -> None:
        position, row = int(self._positions[owner]), len(self._rows)
        self._rejections.append(Rejection(position, refusal.reason, refusal.detail, raw, row, key))
        self._rejected.append(owner)

    def add(self, owner: int, rows: list[Any], raw: bytes, key: str | None = None) -> None:
        """A batch loses only its bad rows. One that is all bad and long is one rejection."""
        rows_before, rejections_before, repeated = len(self._rows), len(self._rejections), 0
        for index, row in enumerate(rows, 1):
            row_key = key
            try:
                if self._picker.key_field is not None:
                    row_key = self._picker.leading_key(row)
                row = row.under_all_names() if isinstance(row, Renamed) else row
                flat = flatten(row, self._layout.places)
                if self._picker.key_field is not None:
                    row_key = self._picker.key(flat)
                self._rows.append(self._picker.numbers(flat))
            except Refused as refusal:
                if len(rows) > 1:
                    refusal.detail = f"row {index} of {len(rows)}: {refusal.detail}"
                self.reject(owner, refusal, raw if repeated < _REPEATED_BYTES else b"", row_key)
                repeated += len(raw)
                if index == 1000 and len(self._rows) == rows_before:
                    del self._rejections[rejections_before + 1 :]
                    del self._rejected[rejections_before + 1 :]
                    self._rejections[-1].detail += "; the whole batch is rejected"
                    return
            else:
                self._owners.append(owner)
                if self._keys is not None:
                    self._codes.append(self._keys.code(row_key or ""))

    def finish(self, rows: Floats, owners: Ints, codes: Ints | None) -> Block:
        """The arguments are the rows that were read in bulk, their owners and their keys."""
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
        keys = () if self._keys is None else self._keys.texts()
        return Block(rows, self._positions[owners], codes, keys, self._rejections, self.tombstones)
