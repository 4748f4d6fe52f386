"""Unpacks a record batch, never to more than a limit."""

import gzip
import io
from collections.abc import Callable
from functools import cache

import lz4.frame
import snappy
import zstandard

_XERIAL_MAGIC = b"\x82SNAPPY\x00"
_XERIAL_HEADER = 16
_STEP = 1024 * 1024


class TooLarge(Exception):
    pass


def decompress(codec: int, data: bytes, limit: int) -> bytes:
    """Raises TooLarge, or ValueError for data that is not of this codec."""
    if codec not in _CODECS:
        raise ValueError(f"unknown compression codec {codec}")
    try:
        plain = _CODECS[codec](data, limit)
    except TooLarge:
        raise
    except Exception as error:  # each library has its own kinds
        raise ValueError(f"cannot be unpacked: {error}") from error
    if len(plain) > limit:
        raise TooLarge
    return plain


def _gzip(data: bytes, limit: int) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        return _read_up_to(stream.read, limit)


def _snappy(data: bytes, limit: int) -> bytes:
    """Java frames its blocks as Xerial does; librdkafka writes one bare block."""
    blocks = [data]
    if data.startswith(_XERIAL_MAGIC):
        blocks, at = [], _XERIAL_HEADER
        while at < len(data):
            start = at + 4
            at = start + int.from_bytes(data[at:start])
            blocks.append(data[start:at])
    if sum(map(_declared_size, blocks)) > limit:
        raise TooLarge
    return b"".join(map(snappy.uncompress, blocks))


def _declared_size(block: bytes) -> int:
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
    """In growing steps, since these readers allocate all that they are asked for."""
    parts, size = [], 0
    while part := read(min(max(size, 16384), _STEP)):
        parts.append(part)
        size += len(part)
        if size > limit:
            raise TooLarge
    return b"".join(parts)


_CODECS = {1: _gzip, 2: _snappy, 3: _lz4, 4: _zstd}
