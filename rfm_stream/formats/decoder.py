"""Decode messages by a settled layout.

A kernel reads the usual messages. Each one that it declines goes alone to its format's library,
which has the last word. The two give the same block, so which of them ran cannot be seen.
"""

import logging
from typing import Any

import numpy as np
from msgspec.structs import replace

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block, Messages
from rfm_stream.formats.assembly import Assembly, Keys
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import Picker, key_text
from rfm_stream.reasons import Refused

log = logging.getLogger(__name__)

_KEY_TABLE_BYTES = 2**25  # past this, keys that are no longer sent are forgotten
_NO_KEY = -2


class MessageDecoder:
    """For one thread at a time. `file_name` is given where the messages are a file's records."""

    def __init__(
        self, reading: Reading, layout: Layout, file_name: str | None = None, compiled: bool = True
    ) -> None:
        self._records = RecordReader(reading, layout, file_name)
        layout = self._records.layout
        if reading.decimal != "auto":
            mark = "," if reading.decimal == "comma" else "."
            layout = replace(layout, decimals=(mark,) * len(layout.columns))
        self._reading, self._layout, self._is_file = reading, layout, file_name is not None
        self._file_name = file_name
        self._payloads = self._records.payloads
        self._picker = Picker(layout, reading.key)
        self._keys = None if reading.key is None else Keys()
        self._scanner: Any = None  # of `kernels.scanning`, which loads the compiler
        self._key_codes: Any = None
        if compiled and (self._is_file or reading.encoding is None):
            self._load_kernels()

    def _load_kernels(self) -> None:
        codec = self._payloads.codecs.get(self._layout.format)
        if kernel := codec and codec.kernel(self._layout):
            from rfm_stream.formats.kernels.scanning import KeyCodes, Scanner

            limit = self._reading.max_record_bytes
            self._scanner = Scanner(kernel, self._layout, self._picker.key_field, limit)
            if self._keys is not None:
                self._keys, self._key_codes = Keys(), KeyCodes(self._code_of)

    def decode(self, messages: Messages) -> Block:
        """Raises nothing for a bad record; `Unavailable` when the schema registry is away."""
        if self._key_codes is not None and self._key_codes.size > _KEY_TABLE_BYTES:
            self._load_kernels()
        elif self._keys is not None and self._scanner is None:
            self._keys = Keys()
        rows, owners, codes = self._scan(messages)
        if owners is None:
            positions = messages.spans[:, 0].copy()
            block = Block(rows, positions, codes, () if self._keys is None else self._keys.texts())
        else:
            block = self._with_declined(messages, rows, owners, codes)
        self._warn_of_blank(block)
        return block

    def _with_declined(
        self, messages: Messages, rows: Floats, owners: Ints, codes: Ints | None
    ) -> Block:
        positions = messages.spans[:, 0]
        assembly = Assembly(self._layout, self._picker, self._keys, positions)
        is_left = np.ones(len(messages), dtype=np.bool_)
        is_left[owners] = False
        for at in np.flatnonzero(is_left).tolist():
            self._decode_one(messages, at, assembly)
        return assembly.finish(rows, owners, codes)

    def _scan(self, messages: Messages) -> tuple[Floats, Ints | None, Ints | None]:
        if self._scanner is None:
            nothing = np.empty(0, dtype=np.int64)
            codes = None if self._keys is None else nothing
            return np.empty((0, len(self._layout.columns))), nothing, codes
        rows, owners, key_spans = self._scanner.scan(messages.data, messages.spans)
        if self._key_codes is None:
            return rows, owners, None
        if self._reading.key == MESSAGE_KEY:
            spans = messages.spans if owners is None else messages.spans[owners]
            key_spans = np.ascontiguousarray(spans[:, 3:])
        codes = self._key_codes.codes(messages.data, key_spans)
        if len(codes) == 0 or codes.min() >= 0:
            return rows, owners, codes
        owners = np.arange(len(rows)) if owners is None else owners
        kept = ~np.isin(owners, owners[codes < 0])
        return rows[kept], owners[kept], codes[kept]

    def _code_of(self, raw: bytes) -> int:
        """`raw` is a message's key, or a key field as its format writes it."""
        assert self._keys is not None
        try:
            if self._reading.key == MESSAGE_KEY:
                return self._keys.code(key_text(raw))
            value = self._payloads.parse(raw, self._layout.format, self._layout.delimiter)
            while isinstance(value, list):
                value = value[0]
            return self._keys.code(self._picker.field_text(value))
        except Refused:
            return _NO_KEY

    def _decode_one(self, messages: Messages, at: int, assembly: Assembly) -> None:
        raw, key = messages.value(at), None
        if raw is None:
            assembly.tombstones += 1
            return
        try:
            if self._reading.key == MESSAGE_KEY:
                key = key_text(messages.key(at))
            rows = self._records.rows(raw, messages.spans.item(at, 0))
        except Refused as refusal:
            assembly.reject(at, refusal, raw, key)
        else:
            assembly.add(at, rows, raw, key)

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
