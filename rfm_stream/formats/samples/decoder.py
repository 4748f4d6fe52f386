"""Decode messages to samples by a settled shape.

A kernel reads the usual messages. Each one that it leaves goes alone through its format's library
and `shaping.records`, which have the last word. Both give the same samples.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from msgspec.structs import replace

from rfm_stream.blocks import POSITION, Messages, Rejection, Samples
from rfm_stream.formats.options import DECIMAL_MARKS, Layout, Reading
from rfm_stream.formats.picking import Sentinels
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.gathering import Gathering
from rfm_stream.formats.samples.reviewing import ShapeReview
from rfm_stream.formats.samples.tables import Columns, read_table
from rfm_stream.reasons import UNREADABLE, BadLine, Refused
from rfm_stream.shaping.records.shaper import Shaper

if TYPE_CHECKING:
    from rfm_stream.formats.samples.bulk import TemplateReader

# So many records are read by the reference path in less time than the kernels take to compile.
_FEW_RECORDS = 50_000
_QUICK_LOOK_RECORDS = 500_000


class SampleDecoder:
    """For one thread at a time. `file_name` is given where the messages are a file's records."""

    def __init__(
        self, reading: Reading, layout: Layout, file_name: str | None = None, compiled: bool = True
    ) -> None:
        self._missing = Sentinels(reading.missing_values)
        self._reader = RecordReader(reading, layout, file_name)
        self._reading = reading
        self._use(layout)
        # `run` settles each key's columns for good, so only `watch` and `inspect` can go on anew.
        self._review = None
        if reading.shaping.infer:
            self._review = ShapeReview(reading, self._reader, layout)
        # The kernels are used once so many more records have been read without them.
        self._slow_records = 0 if compiled else _FEW_RECORDS
        if not reading.shaping.compiled:
            self._slow_records = _QUICK_LOOK_RECORDS
        self._is_utf8 = file_name is not None or reading.encoding is None

    def _use(self, layout: Layout) -> None:
        assert layout.shape is not None
        reading = self._reading
        shape = replace(
            layout.shape, decimal=DECIMAL_MARKS.get(reading.decimal, layout.shape.decimal)
        )
        self._layout = layout
        self._shaper = Shaper(shape, reading.shaping, reading.columns, self._missing)
        vars(self).pop("_bulk", None)

    @cached_property
    def _bulk(self) -> "TemplateReader":
        from rfm_stream.formats.samples.bulk import TemplateReader

        return TemplateReader(self._reading, self._reader, self._shaper, self._missing.numbers)

    def decode(self, messages: Messages) -> Samples:
        """A bad record becomes a rejection. Raises `Unavailable` if the schema registry is away."""
        block = self._decode(messages)
        if self._review:
            before = self._layout
            self._layout = self._review.see(messages, block, len(self._shaper.strangers), before)
            if self._layout.shape != before.shape:
                self._use(self._layout)
                block = self._decode(messages)
            block.layout = self._layout
        return block

    def _decode(self, messages: Messages) -> Samples:
        self._shaper.bound_memory()
        gathering = Gathering()
        left: Sequence[int] = range(len(messages))
        if left and self._slow_records <= 0 and self._is_utf8 and self._bulk.can_read:
            left = self._bulk.read(messages, gathering).tolist()
        self._slow_records -= len(left)
        for at in left:
            self._decode_one(messages, at, gathering)
        return self._finish(gathering)

    def decode_columns(self, columns: Columns, first_position: int) -> Samples:
        """Decode a table's typed columns. A `datetime64` is in the zone of --timezone."""
        self._shaper.bound_memory()
        gathering = Gathering()
        read_table(self._shaper, columns, first_position, self._missing.numbers, gathering)
        return self._finish(gathering)

    def _finish(self, gathering: Gathering) -> Samples:
        block = gathering.finish(self._shaper.series)
        self._shaper.note_use(block.codes)
        return block

    def _decode_one(self, messages: Messages, at: int, into: Gathering) -> None:
        position = messages.spans.item(at, POSITION)
        timestamp = None if messages.timestamps is None else messages.timestamps.item(at)
        bad_lines: list[BadLine] = []
        try:
            records = self._reader.read(messages, at, bad_lines)
            if records is None:
                into.tombstones += 1
            elif records:
                samples = self._shaper.samples(records, position, timestamp, messages.key(at))
                into.add_record(position, samples, len(records))
            for raw, detail in bad_lines:
                into.rejections.append(Rejection(position, UNREADABLE, detail, raw))
        except Refused as refusal:
            raw = messages.value(at) or b""
            into.rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))
