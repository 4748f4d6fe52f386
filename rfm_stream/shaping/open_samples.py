"""One key's samples whose ticks have not closed, and how far in event time the key has come.

Samples are held in chunks that never change, so a checkpoint writes each just once. A jump in time
counts only once several times in a row bear it out, so a record from the future closes nothing.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints

_SMALL_CHUNK = 1024  # samples: one this small takes in the next
_RECENT = 5  # times that are remembered, and so that bear out a jump
_EARLIEST, _LATEST = -(2**63), 2**63 - 1  # beside infinity, NumPy would compare times as floats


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
        return SampleChunk(*(each[chosen] for each in self))  # type: ignore[arg-type]

    def dump(self) -> bytes:
        return b"".join(each.tobytes() for each in self)


def before_jump(times: list[int], jump: int) -> float:
    """Of the last few of some rising times, the last before a gap that is wider than `jump`."""
    last = times[-_RECENT:]
    jumps = (earlier for earlier, later in pairwise(last) if later - earlier > jump)
    return next(jumps, last[-1] if last else -np.inf)


class OpenSamples:
    def __init__(self) -> None:
        self.chunks: dict[int, SampleChunk] = {}
        self.count = 0
        self.next_number = 0
        self.recent: list[int] = []  # the newest distinct times that count, rising
        self.unheard: list[tuple[float, list[int]]] = []  # times that do not yet, by when read
        self._spans: dict[int, tuple[int, int]] = {}

    @property
    def oldest(self) -> int:
        return min(self._spans.values())[0]

    @property
    def newest(self) -> int:
        return max(last for _, last in self._spans.values())

    def add(self, chunk: SampleChunk, read_at: float) -> None:
        self.unheard.append((read_at, distinct(chunk.times)[-_RECENT:].tolist()))
        last = self.next_number - 1
        is_small = last in self.chunks and len(self.chunks[last].times) < _SMALL_CHUNK
        # Copied either way, since a view would pin the samples of every other key.
        if is_small:
            self.put(SampleChunk.joined([self._pop(last), chunk]))
        else:
            self.put(SampleChunk._make(map(np.array, chunk)))

    def put(self, chunk: SampleChunk, number: int | None = None) -> None:
        if number is None:
            number, self.next_number = self.next_number, self.next_number + 1
        self.chunks[number] = chunk
        self._spans[number] = int(chunk.times.min()), int(chunk.times.max())
        self.count += len(chunk.times)

    def all(self) -> SampleChunk:
        return SampleChunk.joined(list(self.chunks.values()))

    def remove(self, start: float, end: float) -> SampleChunk | None:
        """The samples from `start` until before `end`."""
        met = [at for at, (first, last) in self._spans.items() if first < end and last >= start]
        if not met:
            return None
        is_all = all(start <= self._spans[at][0] and self._spans[at][1] < end for at in met)
        chunk = SampleChunk.joined([self._pop(number) for number in met])
        if is_all:
            return chunk
        is_within = (chunk.times >= max(start, _EARLIEST)) & (chunk.times < min(end, _LATEST))
        count = np.count_nonzero(is_within)
        if is_within[:count].all():  # as usual, so only the few that stay are copied
            self.put(SampleChunk._make(each[count:].copy() for each in chunk))
            return chunk.take(slice(count)) if count else None
        self.put(chunk.take(~is_within))
        return chunk.take(is_within)

    def recode(self, renumbered: Ints) -> None:
        for chunk in [self._pop(number) for number in list(self.chunks)]:
            self.put(chunk._replace(codes=renumbered[chunk.codes]))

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

    def _pop(self, number: int) -> SampleChunk:
        del self._spans[number]
        self.count -= len(self.chunks[number].times)
        return self.chunks.pop(number)
