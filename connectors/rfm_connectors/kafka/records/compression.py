"""Decompresses the body of a record batch, but never to more than a limit.

A few kilobytes can stand for gigabytes, and the client's own decompression would make them all.
"""

import gzip
import io
from collections.abc import Callable
from functools import cache

import lz4.frame
import snappy
import zstandard

_XERIAL_MAGIC = b"\x82SNAPPY\x00"
_XERIAL_HEADER_BYTES = 16
_XERIAL_SIZE_BYTES = 4
_FIRST_STEP = 16 * 1024
_LARGEST_STEP = 1024 * 1024


class TooLarge(Exception):
    """The data would decompress to more than the limit."""


def decompress(codec: int, data: bytes, limit: int) -> bytes:
    """Return the plain bytes. Raise TooLarge, or ValueError if they are not of this codec."""
    if codec not in _CODECS:
        raise ValueError(f"unknown compression codec {codec}")
    try:
        plain = _CODECS[codec](data, limit)
    except TooLarge:
        raise
    except Exception as error:  # each library raises errors of its own
        raise ValueError(f"cannot be unpacked: {error}") from error
    if len(plain) > limit:
        raise TooLarge
    return plain


def _gzip(data: bytes, limit: int) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        return _read_up_to(stream.read, limit)


def _snappy(data: bytes, limit: int) -> bytes:
    # Java frames its blocks as the Xerial library does, while librdkafka writes one bare block.
    blocks = _xerial_blocks(data) if data.startswith(_XERIAL_MAGIC) else [data]
    if sum(map(_declared_size, blocks)) > limit:
        raise TooLarge
    return b"".join(map(snappy.uncompress, blocks))


def _xerial_blocks(data: bytes) -> list[bytes]:
    blocks = []
    at = _XERIAL_HEADER_BYTES
    while at < len(data):
        start = at + _XERIAL_SIZE_BYTES
        end = start + int.from_bytes(data[at:start])
        blocks.append(data[start:end])
        at = end
    return blocks


def _declared_size(block: bytes) -> int:
    """Read the varint with which a Snappy block states its plain size."""
    size = 0
    for index, byte in enumerate(block[:5]):
        size |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            break
    return size


def _lz4(data: bytes, limit: int) -> bytes:
    with lz4.frame.LZ4FrameFile(io.BytesIO(data)) as stream:
        return _read_up_to(stream.read, limit)


@cache
def _zstd_context() -> zstandard.ZstdDecompressor:
    return zstandard.ZstdDecompressor()


def _zstd(data: bytes, limit: int) -> bytes:
    with _zstd_context().stream_reader(data, read_across_frames=True) as stream:
        return _read_up_to(stream.read, limit)


def _read_up_to(read: Callable[[int], bytes], limit: int) -> bytes:
    """Read a stream to its end, in steps that grow: a reader allocates all that it is asked for."""
    parts = []
    size = 0
    step = _FIRST_STEP
    while part := read(step):
        parts.append(part)
        size += len(part)
        if size > limit:
            raise TooLarge
        step = min(max(size, _FIRST_STEP), _LARGEST_STEP)
    return b"".join(parts)


# By the number that a batch's attributes give.
_CODECS = {1: _gzip, 2: _snappy, 3: _lz4, 4: _zstd}
