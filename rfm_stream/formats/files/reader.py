"""What every kind of file shares: settling its layout, and handing out its blocks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Block, Messages, Rejection, Samples
from rfm_stream.errors import InputError
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.columns.choice import refit, settle
from rfm_stream.formats.columns.sampling import (
    MOST_RECORDS,
    SAMPLE_ROWS,
    SHAPE_RECORDS,
    Sieve,
    sample_rows,
)
from rfm_stream.formats.columns.survey import Survey
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.framing.feed import BLOCK_ROWS, OpenFile
from rfm_stream.formats.options import Layout
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import Flat
from rfm_stream.formats.samples import SampleDecoder, settle_shape
from rfm_stream.reasons import Refused, listed

# A file up to this size is read sooner than a kernel is loaded, let alone compiled.
SMALL_BYTES = 2**17
SMALL_CSV_BYTES = 2**21
SMALL_SHAPED_BYTES = 2**22
_FURTHER_RECORDS = 400


class NoNumbers(InputError):
    """The sample settles no layout. More of a live stream still may."""


class NoRecords(NoNumbers):
    """The file has nothing to read, which is no fault in one of many."""


@dataclass
class RowReader:
    """`layout` is the job's: the stored one where there was one. Iterate once."""

    name: str
    layout: Layout
    blocks: Iterator[Block | Samples]
    position_word: str

    def __iter__(self) -> Iterator[Block | Samples]:
        has_rows, skipped = False, 0
        first: Rejection | None = None
        for block in self.blocks:
            if len(block.positions) or block.rejections or block.skipped:
                has_rows, skipped = has_rows or len(block.positions) > 0, skipped + block.skipped
                first = first or next(iter(block.rejections), None)
                yield block
        if not has_rows and first:
            raise InputError(
                f"nothing in {self.name} can be read: at {first.position}, {first.detail}"
            )
        if not has_rows:
            cause = (
                f"all {skipped:,} records are skipped; see --where" if skipped else "it has no rows"
            )
            raise NoRecords(f"nothing in {self.name} can be read: {cause}")


class Opening(OpenFile):
    """A file on its way to a `RowReader`."""

    position_word = "record"  # or "line"
    is_spent = False  # records have been taken from the feed, so there is no second look

    def fit(
        self,
        rows: Sequence[Flat],
        cut: Layout,
        further: Callable[[], Sequence[Any]],
        header: Sequence[str] = (),
    ) -> Layout:
        """How to read this file: the job's columns as it spells and orders them.

        `cut` says how it is cut into records, and `further` gives some from all along it.
        """

        def wider() -> list[Flat]:
            records = further()
            return sample_rows(
                records[:: 1 + len(records) // SAMPLE_ROWS], None, Sieve(self.reading)
            )

        if not rows:
            raise NoRecords(f"{self.feed.name} has no rows")
        survey = Survey(rows, header)
        try:
            if self.stored is None:
                layout = settle(survey, self.reading, cut.delimiter, wider)
            else:
                layout = refit(self.stored, survey, self.reading, cut.delimiter)
        except InputError as error:
            raise InputError(f"{self.feed.name}: {error}") from None
        if layout is None:
            raise NoNumbers(
                f"{self.feed.name} has no numeric column among {listed(list(survey.values))}"
            )
        return replace(layout, format=cut.format, optional_places=cut.optional_places)

    def sample(
        self, records: Callable[[], Iterable[Any]], header: Sequence[str] | None = None
    ) -> list[Flat]:
        """Where --where keeps none of the first records, it may keep later ones like them."""
        rows = sample_rows(records(), header, Sieve(self.reading))
        if rows or not self.reading.shaping.where:
            return rows
        unfiltered = replace(self.reading, shaping=replace(self.reading.shaping, where=None))
        return sample_rows(records(), header, Sieve(unfiltered))

    def fit_shape(self, records: Sequence[Any], layout: Layout) -> Layout:
        """`layout` says how this file is cut into records."""
        if self.stored is not None:
            return replace(layout, key=self.stored.key, shape=self.stored.shape)
        shaped = settle_shape(records, layout, self.reading, False) if records else None
        if shaped is None:
            fields = listed(list(dict.fromkeys(name for each in records[:10] for name in each)))
            raise NoNumbers(f"{self.feed.name} has no measurements among {fields or 'its records'}")
        return shaped

    def long_sample(self, head: Messages, layout: Layout, are_lines: bool, first: int) -> list[Any]:
        """So many first records, and some from further on: a file may list series after series."""
        further = np.arange(first, len(head), 1 + len(head) // _FURTHER_RECORDS)
        samples = [head.take(np.concatenate([np.arange(min(first, len(head))), further]))]
        if are_lines and self.stored is None:
            seen = set(map(samples[0].value, range(len(samples[0]))))
            lines = (line for line in self.feed.lines_all_along() if line not in seen)
            samples.append(Messages.of([(0, line, None) for line in lines]))
        reader = RecordReader(self.reading, layout, self.feed.name)
        with suppress(InputError):  # such as another header, which is named once it is reached
            return [record for sample in samples for record in reader.sample(sample)[0]]
        return reader.sample(head.take(slice(first)))[0]

    def reader(self, layout: Layout, blocks: Iterator[Block | Samples]) -> RowReader:
        return RowReader(self.feed.name, self.stored or layout, blocks, self.position_word)

    def fit_records(self, sample: Messages, format: str, are_lines: bool = False) -> Layout:
        payloads, refusals = Payloads(self.reading, self.feed.name), []

        def records() -> Iterator[Any]:
            for at in range(min(len(sample), MOST_RECORDS)):
                try:
                    yield payloads.parse(sample.value(at) or b"", format)
                except Refused as refusal:
                    refusals.append(refusal.detail)

        first = range(min(len(sample), SAMPLE_ROWS))
        payloads.codecs[format].check_sample([sample.value(at) or b"" for at in first])
        if next(records(), refusals) is refusals and refusals:
            raise NoNumbers(f"nothing in {self.feed.name} can be read: {refusals[0]}")
        layout = Layout(columns=(), format=format)
        longer = partial(self.long_sample, sample, layout, are_lines)
        if self.is_shaped and len(sample):
            return self.fit_shape(longer(SHAPE_RECORDS), layout)
        return self.fit(self.sample(records), layout, partial(longer, 0))

    def read_records(self, chunks: Iterator[Messages], format: str) -> RowReader:
        """Settle the layout on the first chunk that has records."""
        self.feed.look_up_to(self._small_size(format))
        self.is_spent = True
        first = next((chunk for chunk in chunks if len(chunk)), Messages.of([]))
        layout = self.fit_records(first, format)
        return self._decode(layout, chain([first], chunks))

    def _small_size(self, format: str) -> int:
        return (
            SMALL_SHAPED_BYTES
            if self.is_shaped
            else SMALL_CSV_BYTES
            if format == "csv"
            else SMALL_BYTES
        )

    def decode(self, layout: Layout, chunks: Iterator[Messages]) -> RowReader:
        """None of the chunks has been taken yet, so the feed may still be looked into."""
        self.feed.look_up_to(self._small_size(layout.format))
        return self._decode(layout, chunks)

    def _decode(self, layout: Layout, chunks: Iterator[Messages]) -> RowReader:
        compiled = not self.feed.has_ended or self.feed.size > self._small_size(layout.format)
        kind = MessageDecoder if layout.shape is None else SampleDecoder
        decoder = kind(self.reading, layout, self.feed.name, compiled)
        blocks = (
            decoder.decode(Messages(chunk.data, chunk.spans[at : at + BLOCK_ROWS]))
            for chunk in chunks
            for at in range(0, len(chunk), BLOCK_ROWS)
        )
        return self.reader(layout, blocks)
