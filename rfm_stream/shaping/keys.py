"""Splits blocks of samples by key, since each key's rows are made on their own."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import ALONE, Membership, Rejection, Samples, SeriesName
from rfm_stream.shaping.chunks import SampleChunk

POSITION_BITS = 48  # an origin is a partition's number, and below it a position
WORTH_A_KERNEL = 2**14  # samples at once


class KeySamples(NamedTuple):
    """Samples of one key, with the names and kinds of its series."""

    key: str
    names: Sequence[str]
    kinds: Sequence[str]
    times: Ints
    codes: Ints  # a sample's index into `names` and `kinds`
    values: Floats
    origins: Ints
    membership: Membership = ALONE

    def take(self, chosen: slice | Ints | Flags) -> "KeySamples":
        return KeySamples(
            self.key,
            self.names,
            self.kinds,
            self.times[chosen],
            self.codes[chosen],
            self.values[chosen],
            self.origins[chosen],
            self.membership,
        )

    def without_unused_names(self) -> "KeySamples":
        is_used = np.bincount(self.codes, minlength=len(self.names)) > 0
        if is_used.all():
            return self
        used = np.flatnonzero(is_used).tolist()
        new_codes = np.cumsum(is_used) - 1
        return self._replace(
            names=[self.names[code] for code in used],
            kinds=[self.kinds[code] for code in used],
            codes=new_codes[self.codes],
        )

    def run_starts(self) -> Ints:
        """Where a record, or another time within one, begins."""
        is_first = np.ones(len(self.times), np.bool_)
        is_first[1:] = (self.times[1:] != self.times[:-1]) | (self.origins[1:] != self.origins[:-1])
        return np.flatnonzero(is_first)

    def rejections(self, reason: str, detail: str) -> Iterator[Rejection]:
        """One for each record and time, with its values as JSON. Its position is an origin."""
        names = [self.names[code] for code in self.codes.tolist()]
        values = self.values.tolist()
        for start, end in pairwise([*self.run_starts().tolist(), len(values)]):
            time = np.datetime64(self.times.item(start), "us")
            by_name = dict(zip(names[start:end], values[start:end], strict=True))
            raw = msgspec.json.encode({"time": f"{time}Z", "values": by_name})
            yield Rejection(self.origins.item(start), reason, detail, raw, key=self.key or None)


class _Key(NamedTuple):
    """A key and its series so far."""

    text: str
    membership: Membership
    names: list[str]
    kinds: list[str]

    def with_samples(self, chunk: SampleChunk) -> KeySamples:
        return KeySamples(self.text, self.names, self.kinds, *chunk, self.membership)


class KeySplitter:
    """Remembers each series' key for as long as the source keeps its table of them."""

    def __init__(self, compiled: bool = False) -> None:
        self._compiled = compiled
        self._begin_table(())

    def split(self, blocks: Sequence[Samples], partition: int = 0) -> Iterator[KeySamples]:
        """Each key's samples, in order. A key comes again if its labels or the table change."""
        partition_bits = partition << POSITION_BITS
        filled = (block for block in blocks if len(block.times))
        for _, run in groupby(filled, lambda block: id(block.series)):
            alike = list(run)
            self._learn(alike[0].series)
            chunks = [
                SampleChunk(block.times, block.codes, block.values, block.positions)
                for block in alike
            ]
            if self._compiled and sum(len(block.times) for block in alike) >= WORTH_A_KERNEL:
                yield from self._split_by_kernels(chunks, partition_bits)
            else:
                yield from self._split_by_numpy(chunks, partition_bits)

    def _split_by_numpy(
        self, chunks: list[SampleChunk], partition_bits: int
    ) -> Iterator[KeySamples]:
        # A copy even of a single chunk, whose arrays are the caller's.
        times, codes, values, origins = map(np.concatenate, zip(*chunks, strict=True))
        origins |= partition_bits
        if len(self._keys) == 1:
            chunk = SampleChunk(times, codes, values, origins)
            yield self._keys[0].with_samples(chunk).without_unused_names()
            return

        key_numbers = self._key_of.take(codes)
        counts = np.bincount(key_numbers, minlength=len(self._keys))
        if len(self._keys) <= 1 << 16:  # NumPy sorts 16-bit integers by radix, several times faster
            key_numbers = key_numbers.astype(np.uint16)
        order = np.argsort(key_numbers, kind="stable")
        dealt = SampleChunk(times, self._code_in_key.take(codes), values, origins).take(order)
        for number, span in spans_of(counts):
            yield self._keys[number].with_samples(dealt.take(span)).without_unused_names()

    def _split_by_kernels(
        self, chunks: list[SampleChunk], partition_bits: int
    ) -> Iterator[KeySamples]:
        from rfm_stream.shaping import kernels

        series_counts = np.zeros(len(self._key_of), np.int64)
        for chunk in chunks:
            kernels.count_codes(chunk.codes, series_counts)
        counts = np.bincount(self._key_of, series_counts).astype(np.int64)
        with_unused_names = set(self._key_of[series_counts == 0].tolist())

        total = counts.sum()
        dealt = SampleChunk(
            times=np.empty(total, np.int64),
            codes=np.empty(total, np.int64),
            values=np.empty(total, np.float64),
            origins=np.empty(total, np.int64),
        )
        ends = np.cumsum(counts) - counts
        for chunk in chunks:
            kernels.deal_out(chunk, partition_bits, self._key_of, self._code_in_key, ends, dealt)

        for number, span in spans_of(counts):
            samples = self._keys[number].with_samples(dealt.take(span))
            yield samples.without_unused_names() if number in with_unused_names else samples

    def _begin_table(self, series: Sequence[SeriesName]) -> None:
        self._series = series
        self._keys: list[_Key] = []
        self._numbers: dict[tuple[str, Membership], int] = {}  # each one's index in `_keys`
        # For each of the source's codes: its key's number, and its index among that key's names.
        self._key_of = np.empty(0, np.int64)
        self._code_in_key = np.empty(0, np.int64)

    def _learn(self, series: Sequence[SeriesName]) -> None:
        """Take in the series that the source's table has gained."""
        if series is not self._series:
            self._begin_table(series)
        numbers = []
        codes = []
        for name in series[len(self._key_of) :]:
            number = self._numbers.setdefault((name.key, name.membership), len(self._keys))
            if number == len(self._keys):
                self._keys.append(_Key(name.key, name.membership, [], []))
            key = self._keys[number]
            numbers.append(number)
            codes.append(len(key.names))
            key.names.append(name.column)
            key.kinds.append(name.kind)
        if numbers:
            self._key_of = np.append(self._key_of, numbers)
            self._code_in_key = np.append(self._code_in_key, codes)


def spans_of(counts: Ints) -> Iterator[tuple[int, slice]]:
    """Where groups of these sizes lie one after another: each one's number and place, if any."""
    start = 0
    for number in np.flatnonzero(counts).tolist():
        end = start + counts.item(number)
        yield number, slice(start, end)
        start = end
