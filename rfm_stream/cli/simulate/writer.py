"""Simulated rows to records, as a producer would write them."""

from collections.abc import Sequence
from typing import Any

from rfm_stream.arrays import Floats
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.output.encoding import MessageBatch

KEY_FIELD = "sensor"


class RowWriter:
    def __init__(self, columns: Sequence[str], codec: Codec, keys: int, *, in_order: bool) -> None:
        """`in_order` is for a file. For a topic, rows are gathered under their message keys."""
        self._names = [KEY_FIELD, *columns] if keys else list(columns)
        self._codec, self._keys, self._in_order = codec, keys, in_order
        self.written = 0

    def encode(self, block: Floats) -> list[MessageBatch]:
        rows, keys = block.tolist(), self._keys
        if keys:
            rows = [[f"s{number % keys}", *row] for number, row in enumerate(rows, self.written)]
        starts_file = self._in_order and not self.written
        self.written += len(block)
        if self._in_order or not keys:
            return [self._batch(rows, None, starts_file)]
        firsts = enumerate(rows[:keys])
        return [self._batch(rows[at::keys], row[0].encode(), False) for at, row in firsts]

    def _batch(self, rows: list[list[Any]], key: bytes | None, starts_file: bool) -> MessageBatch:
        messages = self._codec.write(self._names, rows, starts_file)
        return MessageBatch.of(key, messages, self._codec.is_text)
