"""Find a record inside what wraps it: an envelope's unchanged start, or a schema's frame."""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.packing import scan_varint, unzigzag
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    scanner,
    step,
    whole_word_at,
    word_at,
)

_CLOSING = ord("}")
_ID_FRAME_BYTES = 5
_APICURIO = np.uint64(int.from_bytes(b"apicurio", "little"))


@step
def _starts_with(data: Bytes, at: int, prefix: Bytes) -> bool:
    size, differences = len(prefix), np.uint64(0)
    for word in range(size >> 3):  # with no branch, so that it takes whole vectors
        differences |= whole_word_at(data, at + 8 * word) ^ whole_word_at(prefix, 8 * word)
    rest = size & -8
    return differences == 0 and word_at(data, at + rest, at + size) == word_at(prefix, rest, size)


@scanner
def find_payloads(data: Bytes, spans: Ints, prefix: Bytes, group: int, groups: Ints) -> None:
    """A message of no group that starts so joins this one, and its span becomes its payload's."""
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        if groups[message] >= 0 or start < 0:
            continue
        while end > start and (byte_at(data, end - 1) == 10 or byte_at(data, end - 1) == 32):
            end -= 1
        is_closed = end - start > len(prefix) and byte_at(data, end - 1) == _CLOSING
        if is_closed and _starts_with(data, start, prefix):
            groups[message] = group
            spans[message, 1], spans[message, 2] = start + len(prefix), end - 1


@step
def _header_value(data: Bytes, at: int, end: int, name: Bytes) -> tuple[int, int]:
    """The span of the last header of that name: empty if there is none, and absent if in doubt."""
    count, at = scan_varint(data, at, end)
    first = last = 0
    for _ in range(unzigzag(count)):
        size, key = scan_varint(data, at, end)
        size = unzigzag(size)
        if key < 0 or not 0 <= size <= end - key or word_at(data, key, key + size) == _APICURIO:
            return DECLINED, DECLINED
        length, at = scan_varint(data, key + size, end)
        length = max(unzigzag(length), 0)
        if at < 0 or length > end - at:
            return DECLINED, DECLINED
        if size == len(name) and _starts_with(data, key, name):
            first, last = at, at + length
        at += length
    return first, last


@scanner
def find_frames(data: Bytes, spans: Ints, headers: Ints, name: Bytes, has_paths: bool) -> None:
    """A message's span becomes its record's, and its key's span that of its frame, or absent."""
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        first = last = 0
        if len(headers):
            first, last = _header_value(data, headers[message, 0], headers[message, 1], name)
        if first == last >= 0:
            first, last = start, start + _ID_FRAME_BYTES
            if has_paths and start >= 0:
                count, last = scan_varint(data, last, end)
                for _ in range(min(count >> 1, 32)):
                    last = scan_varint(data, last, end)[1]
            if start < 0 or not 0 <= last <= end or byte_at(data, start) != 0:
                first = DECLINED
            spans[message, 1] = last
        spans[message, 3], spans[message, 4] = first if start >= 0 else DECLINED, last
