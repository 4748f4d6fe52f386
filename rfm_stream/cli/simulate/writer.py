"""Encodes simulated rows as records, as a producer would write them."""

from collections.abc import Sequence
from typing import Any

from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.output.encoding import MessageBatch

Rows = list[list[Any]]


class RowWriter:
    """Encodes rows whose fields have these `names`, and counts them."""

    def __init__(self, names: Sequence[str], codec: Codec, *, to_file: bool, keyed: bool) -> None:
        """If `keyed`, a row's first field is also its message's key."""
        self._names = list(names)
        self._codec = codec
        self._to_file = to_file
        self._keyed = keyed
        self.written = 0

    def encode(self, rows: Rows) -> list[MessageBatch]:
        starts_file = self._to_file and not self.written  # and so may need a header
        self.written += len(rows)
        if not self._keyed:
            return [self._batch(rows, None, starts_file)]

        by_key: dict[str, Rows] = {}
        for row in rows:
            by_key.setdefault(row[0], []).append(row)
        return [
            self._batch(key_rows, key.encode(), starts_file=False)
            for key, key_rows in by_key.items()
        ]

    def _batch(self, rows: Rows, key: bytes | None, starts_file: bool) -> MessageBatch:
        messages = self._codec.write(self._names, rows, starts_file)
        return MessageBatch.of(key, messages, self._codec.is_text)
