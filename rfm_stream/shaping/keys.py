"""Samples, split by key."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import Rejection, Samples, SeriesName

POSITION_BITS = 48  # an origin is a partition's number, and below it a position
WORTH_A_KERNEL = 2**14  # samples at once


class KeySamples(NamedTuple):
    key: str
    names: Sequence[str]
    kinds: Sequence[str]
    times: Ints
    codes: Ints  # a sample's index into `names` and `kinds`
    values: Floats
    origins: Ints

    def take(self, chosen: slice | Ints | Flags) -> "KeySamples":
        return KeySamples(*self[:3], *(each[chosen] for each in self[3:]))  # type: ignore[arg-type]

    def without_unused_names(self) -> "KeySamples":
        is_used = np.bincount(self.codes, minlength=len(self.names)) > 0
        if is_used.all():
            return self
        used = np.flatnonzero(is_used).tolist()
        names, kinds = [self.names[at] for at in used], [self.kinds[at] for at in used]
        return self._replace(names=names, kinds=kinds, codes=(np.cumsum(is_used) - 1)[self.codes])

    def run_starts(self) -> Ints:
        """Where a record, or another time within one, begins."""
        is_first = np.ones(len(self.times), np.bool_)
        is_first[1:] = (self.times[1:] != self.times[:-1]) | (self.origins[1:] != self.origins[:-1])
        return np.flatnonzero(is_first)

    def rejections(self, reason: str, detail: str) -> Iterator[Rejection]:
        """One for each record and time, with its values as JSON. Its position is an origin."""
        starts = self.run_starts().tolist()
        names, values = [self.names[code] for code in self.codes.tolist()], self.values.tolist()
        for start, end in zip(starts, [*starts[1:], len(values)], strict=False):
            time = np.datetime64(self.times.item(start), "us")
            own = dict(zip(names[start:end], values[start:end], strict=True))
            raw = msgspec.json.encode({"time": f"{time}Z", "values": own})
            yield Rejection(self.origins.item(start), reason, detail, raw, key=self.key or None)


class KeySplitter:
    """Remembers each series' key for as long as the source keeps its table of them."""

    def __init__(self, compiled: bool = False) -> None:
        self._compiled = compiled
        self._forget(())

    def split(self, blocks: Sequence[Samples], partition: int = 0) -> Iterator[KeySamples]:
        filled = (block for block in blocks if len(block.times))
        for _, run in groupby(filled, lambda block: id(block.series)):
            alike = list(run)
            self._learn(alike[0].series)
            if self._compiled and sum(len(block.times) for block in alike) >= WORTH_A_KERNEL:
                yield from self._dealt_out(alike, partition << POSITION_BITS)
                continue
            codes = np.concatenate([block.codes for block in alike])
            times, values, origins = (
                np.concatenate([getattr(block, name) for block in alike])
                for name in ("times", "values", "positions")
            )
            origins |= partition << POSITION_BITS
            if len(self._keys) == 1:
                yield KeySamples(
                    *self._keys[0], times, codes, values, origins
                ).without_unused_names()
                continue
            order, spans = by_key(self._key_of.take(codes), len(self._keys))
            times, values, origins = times.take(order), values.take(order), origins.take(order)
            own_codes = self._own_code.take(codes).take(order)
            for number, start, end in spans:
                whole = KeySamples(*self._keys[number], times, own_codes, values, origins)
                yield whole.take(slice(start, end)).without_unused_names()

    def _dealt_out(self, blocks: list[Samples], origin: int) -> Iterator[KeySamples]:
        from rfm_stream.shaping import kernels

        by_series = np.zeros(len(self._key_of), np.int64)
        for block in blocks:
            kernels.count_codes(block.codes, by_series)
        counts = np.bincount(self._key_of, by_series).astype(np.int64)
        partial = set(self._key_of[by_series == 0].tolist())  # keys with a series that is not here
        ends = np.cumsum(counts) - counts
        dealt = [np.empty(counts.sum(), kind) for kind in ("i8", "i8", "f8", "i8")]
        for block in blocks:
            arrays = block.times, block.codes, block.values, block.positions
            kernels.deal_out(*arrays, origin, self._key_of, self._own_code, ends, *dealt)
        for number in np.flatnonzero(counts).tolist():
            own = slice(ends.item(number) - counts.item(number), ends.item(number))
            samples = KeySamples(*self._keys[number], *(each[own] for each in dealt))
            yield samples.without_unused_names() if number in partial else samples

    def _forget(self, series: Sequence[SeriesName]) -> None:
        self._series = series
        self._numbers: dict[str, int] = {}
        self._keys: list[tuple[str, list[str], list[str]]] = []
        self._key_of = self._own_code = np.empty(0, np.int64)

    def _learn(self, series: Sequence[SeriesName]) -> None:
        if series is not self._series:
            self._forget(series)
        added = []
        for key, column, kind in series[len(self._key_of) :]:
            number = self._numbers.setdefault(key, len(self._keys))
            if number == len(self._keys):
                self._keys.append((key, [], []))
            _, names, kinds = self._keys[number]
            added.append((number, len(names)))
            names.append(column)
            kinds.append(kind)
        if added:
            numbers, codes = np.array(added).T
            self._key_of = np.append(self._key_of, numbers)
            self._own_code = np.append(self._own_code, codes)


def by_key(codes: Ints, keys: int) -> tuple[Ints, Iterator[tuple[int, int, int]]]:
    """A stable order that groups rows by key, and each group's code, start and end in it."""
    # NumPy sorts 16-bit integers by radix, several times faster.
    order = np.argsort(codes.astype(np.uint16) if keys <= 1 << 16 else codes, kind="stable")
    counts = np.bincount(codes, minlength=keys)
    present = np.flatnonzero(counts)
    ends = np.cumsum(counts[present])
    starts = ends - counts[present]
    return order, zip(present.tolist(), starts.tolist(), ends.tolist(), strict=True)
