"""Decode messages to rows by a settled layout.

A kernel reads the usual messages. Each one that it declines goes alone to its format's library,
which has the last word. The two give the same block, so which of them ran cannot be seen.
"""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import ABSENT, POSITION, VALUE_END, VALUE_START, Block, Messages
from rfm_stream.formats.assembly import Assembly, Bulk, Keys
from rfm_stream.formats.columns.newcomers import Newcomers
from rfm_stream.formats.options import DECIMAL_MARKS, MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.plain_csv import read_plain_csv
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import key_text
from rfm_stream.reasons import Refused

if TYPE_CHECKING:  # it loads numba, which a small file does without
    from rfm_stream.formats.bulk import KernelReader

log = logging.getLogger(__name__)

_KEY_TABLE_BYTES = 2**25  # past this, keys that are no longer sent are forgotten
# A block's middle and last messages are searched for new fields. That is slow, so their bytes are
# paid for out of a credit, to which each block adds a little and a thousandth of its size.
_CREDIT_A_BLOCK = 500
_MOST_CREDIT = 2**16


class MessageDecoder:
    """For one thread at a time. `file_name` is given where the messages are a file's records."""

    def __init__(
        self, reading: Reading, layout: Layout, file_name: str | None = None, compiled: bool = True
    ) -> None:
        if reading.decimal != "auto":
            marks = (DECIMAL_MARKS[reading.decimal],) * len(layout.columns)
            layout = replace(layout, decimals=marks)
        self._records = RecordReader(reading, layout, file_name)
        self._reading = reading
        self._layout = self._records.layout
        self._file_name = file_name
        self._picker = Picker(self._layout, reading)
        self._keys = self._new_keys()

        knows_all_fields = layout.left_out is not None and not layout.places
        self._newcomers = Newcomers(layout) if knows_all_fields and not reading.columns else None
        self._credit = _MOST_CREDIT

        self._kernel_reader: KernelReader | None = None
        is_utf8 = file_name is not None or reading.encoding is None  # a file has been recoded
        self._reads_in_bulk = self._picker.reads_in_bulk and not layout.carried
        if compiled and is_utf8 and self._reads_in_bulk:
            self._load_kernel()

    def _new_keys(self) -> Keys | None:
        return None if self._reading.key is None else Keys()

    def _load_kernel(self) -> None:
        """Begin with an empty table of keys, if the format has a kernel for this layout."""
        codec = self._records.payloads.codecs.get(self._layout.format)
        kernel = codec.kernel(self._layout, self._picker.labels) if codec else None
        if kernel is None:
            return
        from rfm_stream.formats.bulk import KernelReader

        self._keys = self._new_keys()
        self._kernel_reader = KernelReader(
            kernel, self._records, self._picker, self._keys, self._reading
        )

    def decode(self, messages: Messages) -> Block:
        """Raises nothing for a bad record; `Unavailable` when the schema registry is away."""
        if self._kernel_reader is None:
            self._keys = self._new_keys()
            bulk = self._read_without_kernel(messages)
        else:
            if self._kernel_reader.table_bytes() > _KEY_TABLE_BYTES:
                self._load_kernel()
            bulk = self._kernel_reader.read(messages)

        if bulk.owners is None:  # each message gave one row
            keys = () if self._keys is None else self._keys.texts()
            block = Block(bulk.rows, messages.spans[:, POSITION].copy(), bulk.codes, keys)
        else:
            block = self._with_the_rest(bulk, messages)
        self._look_for_new_fields(messages, block)
        self._warn_of_blank(block)
        return block

    def _with_the_rest(self, bulk: Bulk, messages: Messages) -> Block:
        """Decode the messages that were not read in bulk, and put all rows in their order."""
        assembly = Assembly(self._picker, self._keys, messages.spans[:, POSITION])
        data = messages.data.data
        spans = messages.spans[list(bulk.left)][:, [POSITION, VALUE_START, VALUE_END]].tolist()
        for at, (position, start, end) in zip(bulk.left, spans, strict=True):
            if start == ABSENT:
                assembly.tombstones += 1
            else:
                self._decode_one(messages, at, position, bytes(data[start:end]), assembly)
        block = assembly.finish(bulk)
        block.carried = [list(values) for values in zip(*assembly.carried, strict=True)]
        return block

    def _read_without_kernel(self, messages: Messages) -> Bulk:
        if self._layout.format == "csv" and self._file_name and self._reads_in_bulk:
            return read_plain_csv(messages, self._picker, self._keys, self._reading)
        no_rows = np.empty((0, len(self._layout.columns)))
        no_owners = np.empty(0, dtype=np.int64)
        no_codes = None if self._keys is None else np.empty(0, dtype=np.int64)
        return Bulk(no_rows, no_owners, no_codes, range(len(messages)))

    def _decode_one(
        self, messages: Messages, at: int, position: int, raw: bytes, assembly: Assembly
    ) -> None:
        key = None
        message_key = messages.key(at) if MESSAGE_KEY in self._picker.labels else None
        may_be_skipped = message_key is None and self._reading.shaping.where
        try:
            # The message's own key is known even if its value cannot be read.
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
        earned = _CREDIT_A_BLOCK + len(messages.data) // 1000
        self._credit = min(self._credit + earned, _MOST_CREDIT)

        spans = messages.spans
        half = 1 + len(block.positions) // 2
        last_and_middle = block.positions[::-half]
        for at in np.searchsorted(spans[:, POSITION], last_and_middle).tolist():
            if self._credit < 0:
                return
            self._credit -= spans.item(at, VALUE_END) - spans.item(at, VALUE_START)
            with suppress(Refused):
                records = self._records.read(messages, at)
                if not records:
                    continue
                flat = self._picker.flatten(records[-1])
                if self._picker.key(flat.values, messages.key(at)) is not None:
                    self._newcomers.look(flat)

    def _warn_of_blank(self, block: Block) -> None:
        """A spreadsheet's blank row and a record of only missing values look alike."""
        line = self._records.first_blank
        if line is None or line <= 0 or not len(block.rows):
            return
        if block.positions[-1] > line:  # blank rows at the very end shift nothing
            self._records.first_blank = 0  # said once
            log.warning(
                "%s: rows of only empty cells, as at line %d, are skipped and take no place among "
                "the rows or in a curve; write NaN for missing values",
                self._file_name,
                line,
            )
