"""Find a record inside what wraps it: an envelope's unchanged start, or a schema's frame."""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import KEY_END, KEY_START, VALUE_END, VALUE_START
from rfm_stream.formats.kernels.packing import scan_varint, scan_zigzag
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    scanner,
    step,
    whole_word_at,
    word_at,
)

LINE_FEED, SPACE, CLOSE_OBJECT = b"\n }"

# A registry's frame is a zero byte and a schema's id. For Protobuf a path follows, which says
# which of the schema's types the record has: a count, and so many indices.
_ID_FRAME_BYTES = 5
_LONGEST_PATH = 32
_APICURIO = np.uint64(int.from_bytes(b"apicurio", "little"))  # starts that registry's headers
_HEADERS_START, _HEADERS_END = range(2)  # the columns of `Messages.headers`


@step
def _starts_with(data: Bytes, at: int, prefix: Bytes) -> bool:
    """The caller makes sure that `data` has as many bytes from `at` as the prefix."""
    size = len(prefix)
    whole_words = size // 8
    differences = np.uint64(0)
    for word in range(whole_words):  # with no early exit, so that it can take whole vectors
        differences |= whole_word_at(data, at + 8 * word) ^ whole_word_at(prefix, 8 * word)
    rest = 8 * whole_words
    differences |= word_at(data, at + rest, at + size) ^ word_at(prefix, rest, size)
    return differences == 0


@scanner
def find_payloads(data: Bytes, spans: Ints, prefix: Bytes, group: int, groups: Ints) -> None:
    """Find the envelopes that start with `prefix`, which is all that comes before their payload.

    Each that is in no group yet joins this one, and its span becomes that of its payload.
    """
    for index in range(len(spans)):
        start = spans[index, VALUE_START]
        end = spans[index, VALUE_END]
        if groups[index] >= 0 or start < 0:
            continue
        while end > start:
            last = byte_at(data, end - 1)
            if last != LINE_FEED and last != SPACE:
                break
            end -= 1

        is_closed = end - start > len(prefix) and byte_at(data, end - 1) == CLOSE_OBJECT
        if is_closed and _starts_with(data, start, prefix):
            groups[index] = group
            spans[index, VALUE_START] = start + len(prefix)
            spans[index, VALUE_END] = end - 1


@step
def _header_value(data: Bytes, at: int, end: int, name: Bytes) -> tuple[int, int]:
    """The span of the value of the last Kafka header of that name.

    It is empty if there is none, and `DECLINED` if the headers are damaged or are Apicurio's.
    """
    value_start = 0
    value_end = 0
    count, at = scan_zigzag(data, at, end)
    for _ in range(count):
        name_size, name_start = scan_zigzag(data, at, end)
        if name_start == DECLINED or not 0 <= name_size <= end - name_start:
            return DECLINED, DECLINED
        name_end = name_start + name_size
        if word_at(data, name_start, name_end) == _APICURIO:
            return DECLINED, DECLINED

        value_size, at = scan_zigzag(data, name_end, end)
        value_size = max(value_size, 0)  # that of a null is -1
        if at == DECLINED or value_size > end - at:
            return DECLINED, DECLINED
        if name_size == len(name) and _starts_with(data, name_start, name):
            value_start = at
            value_end = at + value_size
        at += value_size
    return value_start, value_end


@step
def _frame_end(data: Bytes, start: int, end: int, has_path: bool) -> int:
    """The end of the frame with which a message starts, or `DECLINED`."""
    at = start + _ID_FRAME_BYTES
    if at > end or byte_at(data, start) != 0:
        return DECLINED
    if has_path:
        count, at = scan_varint(data, at, end)
        for _ in range(min(count >> 1, _LONGEST_PATH)):
            _, at = scan_varint(data, at, end)
    return at


@scanner
def find_frames(data: Bytes, spans: Ints, headers: Ints, name: Bytes, has_paths: bool) -> None:
    """Part each message from its frame, which is in the header of that name or else at its start.

    The message's span becomes that of its record. Its key's span becomes that of its frame, and is
    absent if it has none. `headers` is empty where no message has any.
    """
    for index in range(len(spans)):
        start = spans[index, VALUE_START]
        spans[index, KEY_START] = DECLINED
        if start < 0:
            continue

        frame_start = 0
        frame_end = 0
        if len(headers):
            frame_start, frame_end = _header_value(
                data, headers[index, _HEADERS_START], headers[index, _HEADERS_END], name
            )
        if frame_start == frame_end != DECLINED:  # there is no such header
            frame_start = start
            frame_end = _frame_end(data, start, spans[index, VALUE_END], has_paths)
            spans[index, VALUE_START] = frame_end
        if frame_end != DECLINED:
            spans[index, KEY_START] = frame_start
            spans[index, KEY_END] = frame_end
