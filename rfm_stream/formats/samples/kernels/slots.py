"""Split a message into its slots, which are its numbers and plain texts, and its skeleton.

Two messages with one skeleton parse alike but for their slots. So a slot holds only what needs no
decoding and cannot be opened further: any other text stays in the skeleton.

Each function fills `slots` with rows of a start, an end and a kind, and `numbers` with the value
of each that is not text. It returns their count, or `DECLINED`, and the skeleton's hash.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import JSON_GRAMMAR, scan_decimal
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    double_of_bits,
    first_marked,
    integer,
    peek,
    scanner,
    step,
    word_at,
)
from rfm_stream.formats.samples.kernels.hashing import hashed, mixed

U = np.uint64
SLOT_SIZE = 5  # a start, an end and a kind; then, for JSON, the state of the scan there
TEXT, NUMBER, FIXED_INTEGER, FIXED_DOUBLE, PACKED = range(5)  # the last is msgpack's number
TAB, LINE_FEED, RETURN, SPACE, QUOTE, BACKSLASH, COLON, MINUS, ZERO, NINE = b'\t\n\r "\\:-09'
BRACE, LOWER_E, LOWER_N, LOWER_W, LOWER_Y, UPPER_W = b"{enwyW"
_ONES, _HIGHS = U(0x0101010101010101), U(0x8080808080808080)


@step
def _below(word: np.uint64, limit: int) -> np.uint64:
    """Marks the first byte that is less than `limit`, and perhaps later ones."""
    return (word - _ONES * U(limit)) & ~word & _HIGHS


@step
def plain_end(data: Bytes, at: int, end: int, stop: int) -> int:
    """The first place with `stop`, a quote, a backslash, or no printable ASCII."""
    while True:
        word = word_at(data, at, end)
        marks = (word & _HIGHS) | _below(word, SPACE) | _below(word ^ (_ONES * U(stop)), 1)
        marks |= _below(word ^ (_ONES * U(QUOTE)), 1) | _below(word ^ (_ONES * U(BACKSLASH)), 1)
        if marks:
            return at + first_marked(marks)
        at += 8


@step
def may_open(data: Bytes, at: int, end: int) -> bool:
    """Whether a text starts as JSON does, as it stands or in base64."""
    first, second = peek(data, at, end), peek(data, at + 1, end)
    is_base64 = first == LOWER_E and (second in (LOWER_Y, LOWER_W))
    return (
        first | 0x20 == BRACE
        or first == SPACE
        or is_base64
        or (first == UPPER_W and second == ord("3"))
    )


@step
def _slots_in_common(data: Bytes, at: int, end: int, before: int, count: int, slots: Ints) -> int:
    """Moves over the slots that lie in the start which this message shares with the one before."""
    shared, most = integer(0), min(end - at, slots[count - 1, 1] - before) if count > 0 else 0
    while shared + 8 <= most and word_at(data, at + shared, end) == word_at(
        data, before + shared, len(data)
    ):
        shared += 8
    kept = integer(0)
    while kept < count - 1 and slots[kept + 1, 0] - before < shared:
        slots[kept, 0] += at - before
        slots[kept, 1] += at - before
        kept += 1
    return kept


@scanner
def json_slots(
    data: Bytes, at: int, end: int, before: int, count: int, slots: Ints, numbers: Floats
) -> tuple[int, int]:
    """`slots` holds the `count` slots of the message that starts at `before`.

    An object inside a string has slots too. Its quotes have a backslash before them.
    """
    count = _slots_in_common(data, at, end, before, count, slots)
    digest, unhashed, escape = integer(0), at, integer(0)
    if count:  # so a schema that comes with each message is not read again
        digest, unhashed, escape = slots[count - 1, 3], slots[count - 1, 1], slots[count - 1, 4]
        at = unhashed + (1 + escape) * (slots[count - 1, 2] == TEXT)
    while at < end:
        byte = byte_at(data, at)
        if escape and byte == QUOTE:
            at, escape = at + 1, integer(0)
            continue
        if escape and byte == BACKSLASH:
            at += 1
            byte = peek(data, at, end)
            if byte != QUOTE and byte != LOWER_N:
                return DECLINED, digest
        if count == len(slots):
            return DECLINED, digest
        if byte == QUOTE:
            start, kind = at + 1, integer(TEXT)
            stop = plain_end(data, start, end, QUOTE)
            is_escaped = peek(data, stop, end) == BACKSLASH
            if peek(data, stop + escape, end) != QUOTE or is_escaped != (escape == 1):
                if escape:
                    return DECLINED, digest
                if is_escaped and stop == start + 1 and byte_at(data, start) == BRACE:
                    at, escape = start, integer(1)
                    continue
                while stop < end and byte_at(data, stop) != QUOTE:
                    stop += 1 + (byte_at(data, stop) == BACKSLASH)
                at = stop + 1
                continue
            at = stop + escape + 1
            while at < end and byte_at(data, at) <= SPACE:
                at += 1
            if peek(data, at, end) == COLON:
                at += 1
                continue
            if may_open(data, start, stop):
                continue
        elif ZERO <= byte <= NINE or byte == MINUS:
            start, kind = at, integer(NUMBER)
            numbers[count], at = scan_decimal(data, at, end, integer(JSON_GRAMMAR))
            if at == DECLINED:
                return DECLINED, digest
            stop = at
        else:
            at += 1
            continue
        digest, unhashed = hashed(digest + kind, data, unhashed, start), stop
        slots[count, 0], slots[count, 1], slots[count, 2] = start, stop, kind
        slots[count, 3], slots[count, 4] = digest, escape
        count += 1
    return count, hashed(digest, data, unhashed, end)


@scanner
def cell_slots(data: Bytes, at: int, end: int, delimiter: int, slots: Ints) -> tuple[int, int]:
    """Of one line of CSV. Every cell is a slot, so one that is not plain goes into both."""
    count, digest = integer(0), integer(0)
    while end > at and (byte_at(data, end - 1) == LINE_FEED or byte_at(data, end - 1) == RETURN):
        end -= 1
    while count < len(slots):
        while delimiter != SPACE and peek(data, at, end) == SPACE:
            at += 1
        is_quoted = peek(data, at, end) == QUOTE
        start, stop_at = at + is_quoted, QUOTE if is_quoted else delimiter
        stop, is_plain = plain_end(data, start, end, stop_at), True
        while stop < end and byte_at(data, stop) != stop_at:
            if byte_at(data, stop) < SPACE or byte_at(data, stop) == QUOTE:
                return DECLINED, digest
            stop, is_plain = plain_end(data, stop + 1, end, stop_at), False
        at = stop + is_quoted
        if at > end or (at < end and byte_at(data, at) != delimiter):
            return DECLINED, digest
        while stop > start and byte_at(data, stop - 1) == SPACE:
            stop -= 1
        if delimiter == SPACE and (stop == start or is_quoted):  # Graphite has no quotes
            return DECLINED, digest
        if not is_plain or may_open(data, start, stop):
            digest = hashed(digest + count, data, start, stop)
        slots[count, 0], slots[count, 1], slots[count, 2] = start, stop, TEXT
        count, at = count + 1, at + 1
        if at > end:
            return count, mixed(digest, count)
    return DECLINED, digest


# OTLP's messages on the way to a data point: for each, the one that a field number leads to.
_REQUEST, _RESOURCE, _SCOPE, _METRIC, _NUMBERS, _SPREADS, _NUMBER, _SPREAD = range(8)
_SUMMARIES, _EXPONENTIALS, _SUMMARY, _EXPONENTIAL = range(8, 12)
_HASHED, _SKIPPED, _INTEGER, _DOUBLE = range(-1, -5, -1)
_TIMES = {2: _SKIPPED, 3: _INTEGER}
_TOTALS = _TIMES | {4: _INTEGER, 5: _DOUBLE}
_OTLP_FIELDS = {
    _REQUEST: {1: _RESOURCE},
    _RESOURCE: {2: _SCOPE},
    _SCOPE: {2: _METRIC},
    _METRIC: {5: _NUMBERS, 7: _NUMBERS, 9: _SPREADS, 10: _EXPONENTIALS, 11: _SUMMARIES},
    _NUMBERS: {1: _NUMBER},
    _SPREADS: {1: _SPREAD},
    _SUMMARIES: {1: _SUMMARY},
    _EXPONENTIALS: {1: _EXPONENTIAL},
    # Exemplars, buckets, quantiles and extremes give no sample, and are not looked into.
    _NUMBER: _TIMES | {4: _DOUBLE, 6: _INTEGER, 5: _SKIPPED},
    _SPREAD: _TOTALS | dict.fromkeys((6, 8, 11, 12), _SKIPPED),
    _SUMMARY: _TOTALS | {6: _SKIPPED},
    _EXPONENTIAL: _TOTALS | dict.fromkeys((6, 7, 8, 9, 11, 12, 13), _SKIPPED),
}
_OTLP = np.array([[_OTLP_FIELDS[x].get(field, _HASHED) for field in range(16)] for x in range(12)])
_VARINT, _FIXED64, _SIZED = range(3)
_BUCKETS = 6 << 3 | _SIZED  # packed, eight bytes each
OTLP_DEPTH = 8


@step
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Of up to five bytes, as a size or an enumeration is. A longer one ends past `end`."""
    value = 0
    for shift in range(0, 35, 7):
        byte = peek(data, at, end)
        value, at = value | (byte & 0x7F) << shift, at + 1
        if 0 <= byte < 0x80:
            return value, at
    return 0, end + 1


@scanner
def otlp_slots(data: Bytes, at: int, end: int, slots: Ints, numbers: Floats) -> tuple[int, int]:
    """Of OTLP's Protobuf. The last rows of `slots` are a stack of the open messages."""
    count, digest, message, top = integer(0), integer(0), integer(_REQUEST), len(slots)
    while count < len(slots) - OTLP_DEPTH:
        if at == end:
            if top == len(slots):
                return count, digest
            end, message, top, digest = slots[top, 0], slots[top, 1], top + 1, mixed(digest, -1)
            continue
        tag = byte_at(data, at)
        wire, start = tag & 7, at + 1
        if tag >= 0x80 or wire > _SIZED:
            break
        use, at = _OTLP[message, tag >> 3], start + 8
        if wire != _FIXED64:
            size, at = _varint(data, start, end)
            start, at = (at, at + size) if wire == _SIZED else (start, at)
        if at > end or (message == _SPREAD and tag == _BUCKETS and (at - start) % 8):
            break
        if use >= 0 and wire == _SIZED:
            top -= 1
            slots[top, 0], slots[top, 1] = end, message
            at, end, message, digest = start, at, use, mixed(digest, tag)
        elif use <= _INTEGER and wire == _FIXED64:
            bits = word_at(data, start, end)
            if use == _INTEGER and message != _NUMBER and integer(bits) < 0:  # a count has no sign
                break
            numbers[count] = double_of_bits(bits) if use == _DOUBLE else float(integer(bits))
            slots[count, 0], slots[count, 1] = start, at
            slots[count, 2] = FIXED_DOUBLE if use == _DOUBLE else FIXED_INTEGER
            count, digest = count + 1, mixed(digest, tag)
        elif use != _SKIPPED:
            digest = hashed(digest + tag, data, start, at)
    return DECLINED, digest
