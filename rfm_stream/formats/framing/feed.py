"""A stream's bytes in chunks: unpacked, in UTF-8 if they were in another Unicode form, and never
held back for long by a pipe that is quiet.
"""

import bz2
import codecs
import gzip
import io
import lzma
import select
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Layout, Reading

BLOCK_ROWS = 2**16
CHUNK_BYTES = 2**20  # larger ones leave the CPU cache, and malloc maps each afresh
LINGER_SECONDS = 0.2
_GLIMPSES, _GLIMPSE_BYTES, _GLIMPSE_LINES = 8, 2**16, 40
_GATHER_SECONDS = 0.02
_UNPACKERS: dict[tuple[bytes, ...], Callable[[Any], Any]] = {
    (b"\x1f\x8b\x08",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}


class Feed:
    """`ahead` holds the bytes that were looked at but not yet taken."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self.name, self.ahead, self.has_ended = name, bytearray(), False
        self.size = 0  # of all that was read
        self._stream = stream
        self._read: Callable[[int], bytes] = getattr(stream, "read1", stream.read)
        self._origin = stream.tell() if stream.seekable() else None
        self._is_live = self._origin is None
        self._failure: InputError | None = None

    @property
    def is_damaged(self) -> bool:
        return self._failure is not None

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def is_ready(self, seconds: float) -> bool:
        if not self._is_live:
            return True
        try:
            return bool(select.select([self._stream], [], [], max(seconds, 0))[0])
        except (OSError, ValueError, TypeError):  # no descriptor, or a pipe on Windows
            return False

    def look_further(self, size: int = CHUNK_BYTES) -> None:
        """Wait for some more bytes or the end, then add up to `size` of those that are at hand."""
        self.check()
        before, deadline = len(self.ahead), None
        while not self.has_ended and len(self.ahead) < before + size:
            if deadline is not None and not self.is_ready(deadline - time.monotonic()):
                return
            try:
                part = self._read(before + size - len(self.ahead))
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                cause = "is cut short" if isinstance(error, EOFError) else f"is damaged ({error})"
                self._failure = InputError(f"{self.name} {cause}: copy or export it again")
                if len(self.ahead) == before:
                    raise self._failure from None
                return  # what came before the damage is read first
            self.ahead += part
            self.size += len(part)
            self.has_ended = not part
            deadline = deadline or time.monotonic() + _GATHER_SECONDS

    def linger(self) -> None:
        """Fill a chunk, or take what a live stream sends in a moment."""
        deadline = time.monotonic() + LINGER_SECONDS
        while len(self.ahead) < CHUNK_BYTES and not (self.has_ended or self.is_damaged):
            if not self.is_ready(deadline - time.monotonic()):
                return
            self.look_further(CHUNK_BYTES - len(self.ahead))

    def peek(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        while len(self.ahead) < size and not self.has_ended:
            self.look_further(size - len(self.ahead))
        return bytes(self.ahead[:size])

    def drop(self, size: int) -> None:
        """Arrays may go on viewing the old `ahead`, so it is replaced and never resized."""
        self.ahead = self.ahead[size:]

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        del self.ahead[:size]
        return data

    def look_up_to(self, size: int) -> None:
        """Far enough to see whether the content is longer. It waits for no live stream."""
        while not (self.has_ended or self.is_damaged or self._is_live) and self.size <= size:
            with suppress(InputError):  # which is raised again once the rest has been read
                self.look_further(size + 1 - self.size)

    def lines_all_along(self) -> list[bytes]:
        """Some whole lines from all along what is at hand, and along the rest of a plain file."""
        ends = (len(self.ahead) * part // _GLIMPSES for part in range(2, _GLIMPSES + 1))
        glimpses = [bytes(self.ahead[max(end - _GLIMPSE_BYTES, end // 2) : end]) for end in ends]
        if self._origin is not None and not self.has_ended:
            here, end = self._stream.tell(), self._stream.seek(0, io.SEEK_END)
            for part in range(1, _GLIMPSES + 1):
                self._stream.seek(
                    max(here, here + (end - here) * part // _GLIMPSES - _GLIMPSE_BYTES)
                )
                glimpses.append(self._stream.read(_GLIMPSE_BYTES))
            self._stream.seek(here)
        lines = (line for each in glimpses for line in each.splitlines()[1:-1][-_GLIMPSE_LINES:])
        return list(dict.fromkeys(lines))

    def replace(self, parts: Iterator[bytes]) -> None:
        """Go on with other content, such as the text of a workbook's sheet."""
        self.ahead, self.has_ended, self._origin, self.size = bytearray(), False, None, 0
        self._read, self._is_live = lambda size: next(parts, b""), False

    def unpack(self) -> None:
        """Undo gzip, bzip2 or xz, if the first bytes announce it."""
        for magic, opener in _UNPACKERS.items():
            if self.ahead.startswith(magic):
                self._read = opener(self._detach()).read1
                self.look_further(4096)
                return

    def transcode(self, encoding: str) -> None:
        """Damage becomes U+FFFD, which spoils only its own record."""
        source, decoder = self._detach(), codecs.getincrementaldecoder(encoding)("replace")

        def read(size: int) -> bytes:
            while True:
                part = source.read(size)
                try:
                    text = decoder.decode(part, final=not part)
                except UnicodeError as error:
                    raise InputError(f"{self.name}: {error}; check --encoding") from None
                if text or not part:
                    return text.encode(errors="replace")

        self._read = read

    def _detach(self) -> "_Replay":
        """What is left of the stream, for another layer to read."""
        replay = _Replay(self.ahead, None if self.has_ended else self._read)
        self.ahead, self.has_ended, self._origin = bytearray(), False, None
        return replay

    @contextmanager
    def seekable_file(self) -> Iterator[BinaryIO]:
        """The whole content. That of a pipe or a packed file is copied to a temporary file."""
        if self._origin == 0:
            self._stream.seek(0)
            yield self._stream
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(iter(lambda: self.read(CHUNK_BYTES), b""))
            copy.seek(0)
            yield copy


class _Replay(io.RawIOBase):
    def __init__(self, first: bytearray, read: Callable[[int], bytes] | None) -> None:
        self._first, self._read = io.BytesIO(first), read

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._first.read(size) or (self._read(size) if self._read else b"")


@dataclass
class OpenFile:
    """A file, and what its job expects of it."""

    feed: Feed
    reading: Reading
    stored: Layout | None

    @property
    def is_shaped(self) -> bool:
        """A stored job keeps the layout that it has."""
        return self.stored.shape is not None if self.stored else self.reading.shaped

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names that the file is expected to have."""
        return self.stored.columns if self.stored else self.reading.columns or ()

    @property
    def may_be_series(self) -> bool:
        """A file that is one flat array is a column, unless several columns are expected."""
        return len(self.wanted) <= 1 and (self.stored is None or len(self.stored.places) <= 1)


# Fills spans from a buffer's start; returns their count, the bytes used and whether that was all.
Splitter = Callable[[Bytes, Ints], tuple[int, int, bool]]


def split_records(feed: Feed, split: Splitter, limit: int) -> Iterator[Messages]:
    """Ends with the splitter or the file. What is not a whole record stays in `feed.ahead`."""
    position = 1
    while True:
        data = np.frombuffer(feed.ahead, dtype=np.uint8)
        spans = np.full((min(BLOCK_ROWS, len(data) + 1), 5), ABSENT, dtype=np.int64)
        count, size, is_done = split(data, spans)
        spans[:count, 0] = np.arange(position, position + count)
        position += count
        feed.drop(size)
        yield Messages(data, spans[:count])
        if is_done or (feed.has_ended and count < len(spans)):
            return
        if count < len(spans):
            if len(feed.ahead) > limit:
                raise InputError(
                    f"{feed.name}: record {position} does not end within {limit:,} bytes; "
                    "the file is damaged there, or --max-record-bytes is too low"
                )
            feed.look_further()


def cut_short(feed: Feed) -> InputError:
    return InputError(f"{feed.name} ends inside a record: it is cut short or damaged")


def whole_records(feed: Feed, split: Splitter, limit: int) -> Iterator[Messages]:
    yield from split_records(feed, split, limit)
    if feed.ahead:
        raise cut_short(feed)


def sized_records(
    feed: Feed, size_at: Callable[[memoryview, int], tuple[int, int]], limit: int
) -> Iterator[Messages]:
    """Each follows its size. `size_at` gives that and its end, or raises `ValueError` if cut."""

    def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
        view, found, at = data.data, list[tuple[int, int]](), 0
        with suppress(ValueError):
            while len(found) < len(spans):
                size, start = size_at(view, at)
                if start + size > len(view):
                    break
                at = start + size
                found.append((start, at))
        spans[: len(found), 1:3] = np.reshape(found, (-1, 2))
        return len(found), at, False

    feed.linger()
    return whole_records(feed, split, limit)
