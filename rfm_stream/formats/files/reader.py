"""What every kind of file shares: settling its layout, and handing out its blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from msgspec.structs import replace

from rfm_stream.blocks import Block, Messages, Rejection
from rfm_stream.errors import InputError
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.columns.choice import Survey, refit, settle
from rfm_stream.formats.columns.sampling import MOST_RECORDS, sample_messages
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.framing.feed import BLOCK_ROWS, OpenFile
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import Flat
from rfm_stream.reasons import listed

SMALL_BYTES = 2**16  # a file up to this size is read sooner than a kernel is loaded


class NoNumbers(InputError):
    """The sample settles no layout. More of a live stream still may."""


@dataclass
class RowReader:
    """`layout` is the job's: the stored one where there was one. Iterate once."""

    name: str
    layout: Layout
    blocks: Iterator[Block]
    position_word: str

    def __iter__(self) -> Iterator[Block]:
        has_rows = False
        first: Rejection | None = None
        for block in self.blocks:
            if len(block.rows) or block.rejections:
                has_rows = has_rows or len(block.rows) > 0
                first = first or next(iter(block.rejections), None)
                yield block
        if not has_rows:
            cause = f"at {first.position}, {first.detail}" if first else "it has no rows"
            raise InputError(f"nothing in {self.name} can be read: {cause}")


class Opening(OpenFile):
    """A file on its way to a `RowReader`."""

    position_word = "record"  # or "line"

    def fit(
        self, rows: Sequence[Flat], format: str, header: Sequence[str] = (), delimiter: str = ","
    ) -> Layout:
        """How to read this file: the job's columns as it spells and orders them."""
        if not rows:
            raise NoNumbers(f"{self.feed.name} has no rows")
        survey = Survey(rows, header)
        try:
            if self.stored is None:
                layout = settle(survey, self.reading, delimiter)
            else:
                layout = refit(self.stored, survey, self.reading, delimiter)
        except InputError as error:
            raise InputError(f"{self.feed.name}: {error}") from None
        if layout is None:
            raise NoNumbers(
                f"{self.feed.name} has no numeric column among {listed(list(survey.values))}"
            )
        return replace(layout, format=format)

    def reader(self, layout: Layout, blocks: Iterator[Block]) -> RowReader:
        return RowReader(self.feed.name, self.stored or layout, blocks, self.position_word)

    def fit_records(self, sample: Messages, format: str) -> Layout:
        raws = (sample.value(at) or b"" for at in range(min(len(sample), MOST_RECORDS)))
        rows, refusal = sample_messages(raws, Payloads(self.reading, self.feed.name), format)
        if refusal is not None and not rows:
            raise NoNumbers(f"nothing in {self.feed.name} can be read: {refusal.detail}")
        return self.fit(rows, format)

    def read_records(self, chunks: Iterator[Messages], format: str) -> RowReader:
        """Settle the layout on the first chunk that has records."""
        first = next((chunk for chunk in chunks if len(chunk)), Messages.of([]))
        try:
            layout = self.fit_records(first, format)
        except NoNumbers as error:
            raise InputError(str(error)) from None  # the chunk is spent, so no second look
        return self.decode(layout, chain([first], chunks))

    def decode(self, layout: Layout, chunks: Iterator[Messages]) -> RowReader:
        is_small = self.feed.has_ended and self.feed.size <= SMALL_BYTES
        decoder = MessageDecoder(self.reading, layout, self.feed.name, compiled=not is_small)
        blocks = (
            decoder.decode(Messages(chunk.data, chunk.spans[at : at + BLOCK_ROWS]))
            for chunk in chunks
            for at in range(0, len(chunk), BLOCK_ROWS)
        )
        return self.reader(layout, blocks)
