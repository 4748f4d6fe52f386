"""One key's samples whose ticks have not closed, and how far in event time the key has come.

Samples are held in chunks that never change, so a checkpoint writes each just once. A jump in time
counts only once several times in a row bear it out, so a record from the future closes nothing.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints

_SMALL_CHUNK = 1024  # samples: two this small are joined
_RECENT = 5  # times that are remembered, and so that bear out a jump


def distinct(times: Ints) -> Ints:
    """Rising. Times come in runs and mostly in order, where `np.unique` would hash each."""
    times = times[np.append(True, times[1:] != times[:-1])]
    return times if (times[1:] > times[:-1]).all() else np.unique(times)


class SampleChunk(NamedTuple):
    times: Ints
    codes: Ints
    values: Floats
    origins: Ints

    @classmethod
    def joined(cls, chunks: list["SampleChunk"]) -> "SampleChunk":
        return (
            chunks[0] if len(chunks) == 1 else cls(*map(np.concatenate, zip(*chunks, strict=True)))
        )

    @classmethod
    def loaded(cls, data: bytes) -> "SampleChunk":
        times, codes, values, origins = np.frombuffer(data, "<i8").reshape(4, -1).copy()
        return cls(times, codes, values.view("<f8"), origins)

    def take(self, chosen: Flags | slice) -> "SampleChunk":
        times, codes, values, origins = self
        return SampleChunk(times[chosen], codes[chosen], values[chosen], origins[chosen])

    def dump(self) -> bytes:
        return b"".join(each.tobytes() for each in self)


def before_jump(times: list[int], jump: int) -> float:
    """Of the last few of some rising times, the last before a gap that is wider than `jump`."""
    last = times[-_RECENT:]
    jumps = (earlier for earlier, later in pairwise(last) if later - earlier > jump)
    return next(jumps, last[-1] if last else -np.inf)


class Span(NamedTuple):
    first: int
    last: int
    in_order: bool

    @classmethod
    def of(cls, times: Ints) -> "Span":
        if np.count_nonzero(times[1:] < times[:-1]):
            return cls(int(times.min()), int(times.max()), False)
        return cls(times.item(0), times.item(-1), True)


class Spanned(NamedTuple):
    """A chunk, with what is known of its times."""

    samples: SampleChunk
    span: Span

    @classmethod
    def of(cls, samples: SampleChunk) -> "Spanned":
        return cls(samples, Span.of(samples.times))

    def split(self, at: float) -> tuple["Spanned | None", "Spanned | None"]:
        """The samples before a time, and the rest."""
        samples, (first, last, in_order) = self
        if not first < at <= last:
            return (None, self) if at <= first else (self, None)
        if not in_order:
            is_early = samples.times < at
            return Spanned.of(samples.take(is_early)), Spanned.of(samples.take(~is_early))
        count = int(samples.times.searchsorted(at))
        return (
            Spanned(samples.take(slice(count)), Span(first, samples.times.item(count - 1), True)),
            Spanned(samples.take(slice(count, None)), Span(samples.times.item(count), last, True)),
        )

    def newest_times(self) -> list[int]:
        """The last few distinct ones, rising."""
        if not self.span.in_order:
            return distinct(self.samples.times)[-_RECENT:].tolist()
        times, found, end = self.samples.times, list[int](), len(self.samples.times)
        while end and len(found) < _RECENT:
            found.append(times.item(end - 1))
            end = int(times.searchsorted(found[-1]))
        return found[::-1]


def joined(parts: list[Spanned]) -> SampleChunk | None:
    return SampleChunk.joined([part.samples for part in parts]) if parts else None


class OpenSamples:
    def __init__(self) -> None:
        self.chunks: dict[int, SampleChunk] = {}
        self.count = 0
        self.next_number = 0
        self.recent: list[int] = []  # the newest distinct times that count, rising
        self.unheard: list[tuple[float, list[int]]] = []  # times that do not yet, by when read
        self._spans: dict[int, Span] = {}
        self._borrowed: set[int] = set()  # views, which pin the samples of every other key

    @property
    def newest(self) -> int:
        return max(span.last for span in self._spans.values())

    def add(self, chunk: SampleChunk, read_at: float) -> None:
        """The chunk is only borrowed: call `keep` before the caller's arrays should be freed."""
        part, last = Spanned.of(chunk), self.next_number - 1
        self.unheard.append((read_at, part.newest_times()))
        if (
            last in self.chunks
            and max(len(self.chunks[last].times), len(chunk.times)) < _SMALL_CHUNK
        ):
            self.put(SampleChunk.joined([self._pop(last).samples, chunk]))
        else:
            self._borrowed.add(self._put(part))

    def keep(self) -> None:
        for number in self._borrowed & self.chunks.keys():
            self.chunks[number] = SampleChunk._make(map(np.array, self.chunks[number]))
        self._borrowed.clear()

    def put(self, chunk: SampleChunk, number: int | None = None) -> None:
        self._put(Spanned.of(chunk), number)

    def all(self) -> SampleChunk:
        return SampleChunk.joined(list(self.chunks.values()))

    def remove(self, start: float, end: float) -> list[Spanned]:
        """The samples from `start` until before `end`."""
        met = [at for at, span in self._spans.items() if span.first < end and span.last >= start]
        removed, staying = list[Spanned](), list[Spanned]()
        for part in map(self._pop, met):
            before, rest = part.split(start)
            within, after = rest.split(end) if rest else (None, None)
            removed += [within] if within else []
            staying += filter(None, (before, after))
        if len(staying) == 1:
            self._borrowed.add(self._put(staying[0]))
        elif chunk := joined(staying):
            self.put(chunk)
        return removed

    def recode(self, renumbered: Ints) -> None:
        for chunk in [self._pop(number).samples for number in list(self.chunks)]:
            self._borrowed.add(self._put(Spanned.of(chunk._replace(codes=renumbered[chunk.codes]))))

    def disown(self, start: int) -> None:
        """Times from this one on were strays."""
        for times in (self.recent, *(times for _, times in self.unheard)):
            times[:] = [time for time in times if time < start]

    def progress(self, heard_by: float, jump: int) -> float:
        """The newest time before any gap wider than `jump`, of those read by `heard_by`."""
        if self.unheard and min(self.unheard)[0] <= heard_by:
            for times in (times for at, times in self.unheard if at <= heard_by and times):
                # A jump that later samples do not follow is forgotten, so strays never add up.
                reach = max(before_jump(self.recent, jump), times[-1] + jump)
                self.recent = sorted({*times, *(t for t in self.recent if t <= reach)})[-_RECENT:]
            self.unheard = [each for each in self.unheard if each[0] > heard_by]
        return before_jump(self.recent, jump)

    def pieces(self) -> Iterator[tuple[int, Callable[[], bytes]]]:
        return ((number, chunk.dump) for number, chunk in self.chunks.items())

    def _put(self, part: Spanned, number: int | None = None) -> int:
        if number is None:
            number, self.next_number = self.next_number, self.next_number + 1
        self.chunks[number], self._spans[number] = part
        self.count += len(part.samples.times)
        return number

    def _pop(self, number: int) -> Spanned:
        self.count -= len(self.chunks[number].times)
        return Spanned(self.chunks.pop(number), self._spans.pop(number))
