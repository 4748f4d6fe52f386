"""Decode messages to rows by a settled layout.

A kernel reads the usual messages. Each one that it declines goes alone to its format's library,
which has the last word. The two give the same block, so which of them ran cannot be seen.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import ABSENT, Block, Messages
from rfm_stream.formats.assembly import Assembly, Bulk, Keys
from rfm_stream.formats.columns.newcomers import Newcomers
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.plain_csv import read_plain_csv
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import key_text
from rfm_stream.reasons import Refused

log = logging.getLogger(__name__)

_KEY_TABLE_BYTES = 2**25  # past this, keys that are no longer sent are forgotten
# A block's middle and last messages are searched for new fields, as far as these bytes allow.
_LOOK_BYTES, _MOST_CREDIT = 500, 2**16


class MessageDecoder:
    """For one thread at a time. `file_name` is given where the messages are a file's records."""

    def __init__(
        self, reading: Reading, layout: Layout, file_name: str | None = None, compiled: bool = True
    ) -> None:
        if reading.decimal != "auto":
            mark = "," if reading.decimal == "comma" else "."
            layout = replace(layout, decimals=(mark,) * len(layout.columns))
        self._records = RecordReader(reading, layout, file_name)
        self._reading, self._layout, self._file_name = reading, self._records.layout, file_name
        self._picker = Picker(self._layout, reading)
        self._keys = None if reading.key is None else Keys()
        has_names = layout.left_out is not None and not layout.places
        self._newcomers = Newcomers(layout) if has_names and not reading.columns else None
        self._credit = _MOST_CREDIT
        self._read_bulk: Callable[[Messages], Bulk] | None = None
        self._table_bytes: Callable[[], int] | None = None
        is_utf8 = file_name is not None or reading.encoding is None
        if compiled and is_utf8 and self._picker.reads_in_bulk:
            self._load_kernels()

    def _load_kernels(self) -> None:
        codec = self._records.payloads.codecs.get(self._layout.format)
        if kernel := codec and codec.kernel(self._layout, self._picker.labels):
            from rfm_stream.formats.bulk import KernelReader

            self._keys = None if self._keys is None else Keys()
            reader = KernelReader(kernel, self._records, self._picker, self._keys, self._reading)
            self._read_bulk, self._table_bytes = reader.read, reader.table_bytes

    def decode(self, messages: Messages) -> Block:
        """Raises nothing for a bad record; `Unavailable` when the schema registry is away."""
        if self._table_bytes is None:
            self._keys = None if self._keys is None else Keys()
        elif self._table_bytes() > _KEY_TABLE_BYTES:
            self._load_kernels()
        bulk = (self._read_bulk or self._read_without_kernel)(messages)
        if bulk.owners is None:
            keys = () if self._keys is None else self._keys.texts()
            block = Block(bulk.rows, messages.spans[:, 0].copy(), bulk.codes, keys)
        else:
            assembly = Assembly(self._picker, self._keys, messages.spans[:, 0])
            view, spans = messages.data.data, messages.spans[list(bulk.left), :3].tolist()
            for at, (position, start, end) in zip(bulk.left, spans, strict=True):
                if start == ABSENT:
                    assembly.tombstones += 1
                else:
                    self._decode_one(messages, at, position, bytes(view[start:end]), assembly)
            block = assembly.finish(bulk)
        self._look_for_new_fields(messages, block)
        self._warn_of_blank(block)
        return block

    def _read_without_kernel(self, messages: Messages) -> Bulk:
        if self._layout.format == "csv" and self._file_name and self._picker.reads_in_bulk:
            return read_plain_csv(messages, self._picker, self._keys, self._reading)
        nothing = np.empty(0, dtype=np.int64)
        codes = None if self._keys is None else nothing
        return Bulk(np.empty((0, len(self._layout.columns))), nothing, codes, range(len(messages)))

    def _decode_one(
        self, messages: Messages, at: int, position: int, raw: bytes, assembly: Assembly
    ) -> None:
        key = None
        message_key = messages.key(at) if MESSAGE_KEY in self._picker.labels else None
        may_be_skipped = message_key is None and self._reading.shaping.where
        try:
            if self._picker.key_fields == (MESSAGE_KEY,) and not may_be_skipped:
                key = key_text(message_key)
            framed = self._records.payloads.framed(raw, messages, at, self._layout.format)
            rows = self._records.rows(framed, position)
        except Refused as refusal:
            assembly.reject(at, refusal, raw, key)
        else:
            assembly.add(at, rows, raw, message_key, key)

    def _look_for_new_fields(self, messages: Messages, block: Block) -> None:
        """Only in records that gave rows: one of another kind has other fields anyway."""
        if self._newcomers is None or not self._newcomers.is_watching:
            return
        spans = messages.spans
        self._credit = min(self._credit + _LOOK_BYTES + len(messages.data) // 1000, _MOST_CREDIT)
        chosen = block.positions[:: -(1 + len(block.positions) // 2)]
        for at in np.searchsorted(spans[:, 0], chosen).tolist():
            if self._credit < 0:
                return
            self._credit -= spans.item(at, 2) - spans.item(at, 1)
            with suppress(Refused):
                for record in (self._records.read(messages, at) or ())[-1:]:
                    flat = self._picker.flatten(record)
                    if self._picker.key(flat.values, messages.key(at)) is not None:
                        self._newcomers.look(flat)

    def _warn_of_blank(self, block: Block) -> None:
        """A spreadsheet's blank row and a record of only missing values look alike."""
        line = self._records.first_blank
        if line is not None and line > 0 and len(block.rows) and block.positions[-1] > line:
            self._records.first_blank = 0  # said once
            log.warning(
                "%s: rows of only empty cells, as at line %d, are skipped and take no place among "
                "the rows or in a curve; write NaN for missing values",
                self._file_name,
                line,
            )
