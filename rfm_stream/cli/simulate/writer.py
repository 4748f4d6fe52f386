"""Simulated rows to records, as a producer would write them."""

from collections.abc import Sequence
from typing import Any

from rfm_stream.arrays import Floats
from rfm_stream.formats.output.encoding import MessageBatch, encode

KEY_FIELD = "sensor"


class RowWriter:
    def __init__(self, columns: Sequence[str], form: str, keys: int, *, in_order: bool) -> None:
        """`in_order` is for a file. For a topic, rows are gathered under their message keys."""
        self._names = [KEY_FIELD, *columns] if keys else list(columns)
        self._form, self._keys, self._in_order = form, keys, in_order
        self.written = 0

    def encode(self, block: Floats) -> list[MessageBatch]:
        rows, keys = block.tolist(), self._keys
        if keys:
            rows = [[f"s{number % keys}", *row] for number, row in enumerate(rows, self.written)]
        if self._form == "csv" and self._in_order and not self.written:
            rows.insert(0, self._names)
        self.written += len(block)
        if self._in_order or not keys:
            return [self._batch(rows, None)]
        firsts = enumerate(rows[:keys])
        return [self._batch(rows[at::keys], row[0].encode()) for at, row in firsts]

    def _batch(self, rows: list[list[Any]], key: bytes | None) -> MessageBatch:
        if self._form == "csv":
            return MessageBatch.of(
                key, [f"{','.join(map(str, row))}\n".encode() for row in rows], True
            )
        return encode((dict(zip(self._names, row, strict=True)) for row in rows), self._form, key)
