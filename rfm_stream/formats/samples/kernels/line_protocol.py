"""InfluxDB line protocol to samples. Its fields come in any order, so each is looked up alone."""

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import POINT, append_digits, scan_decimal
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    integer,
    peek,
    scanner,
    step,
    word_at,
)
from rfm_stream.formats.samples.kernels.cells import NO_TIME, is_words, time_of
from rfm_stream.formats.samples.kernels.filling import (
    NO_SERIES,
    NOT_YET_NAMED,
    SLOW,
    UNSEEN,
    Rules,
    is_among,
)
from rfm_stream.formats.samples.kernels.hashing import NOT_FOUND, hashed, look_up, mixed
from rfm_stream.formats.samples.kernels.slots import plain_end

LINE_FEED, RETURN, SPACE, QUOTE, COMMA, EQUALS, BACKSLASH = b'\n\r ",=\\'
LOWER_I, LOWER_U, MINUS = b"iu-"
SLOW_FIELD = -4  # in place of a series' code
FIELD_SIZE = 5  # a hash, the line's time or NO_TIME, the line's number, the name's start and end
_TRUTHS = np.array([int.from_bytes(x, "little") for x in b"t T true True f F false False".split()])


@step
def _is_truth(data: Bytes, start: int, end: int) -> bool:
    found = False
    for at in range(len(_TRUTHS)):
        found |= integer(word_at(data, start, end)) == _TRUTHS[at]
    return found and byte_at(data, end - 1) != 0 and end - start <= 5


@step
def _digits_end(data: Bytes, at: int, end: int) -> int:
    return append_digits(data, at, end, np.uint64(0))[1]


@step
def _bare_value(data: Bytes, start: int, end: int) -> tuple[float, int]:
    """A number, or NaN for a truth; and where it ends, or `DECLINED`."""
    number, at = scan_decimal(data, start, end, integer(POINT))
    if at == DECLINED:
        number, at = np.nan, start
        while peek(data, at, end) > SPACE and byte_at(data, at) != COMMA:
            at += 1
        return number, at if at > start and _is_truth(data, start, at) else DECLINED
    suffix = peek(data, at, end)
    if (suffix == LOWER_I) | (suffix == LOWER_U):
        at += _digits_end(data, start + (byte_at(data, start) == MINUS), end) == at
    return number, at if peek(data, at, end) <= SPACE or byte_at(data, at) == COMMA else DECLINED


@scanner
def split_fields(data: Bytes, at: int, end: int, fields: Ints, numbers: Floats) -> int:
    """Fills a row for each field, with NaN for a text or a truth. Returns their count."""
    count, line = integer(0), integer(0)
    while at < end:
        start, first = at, count
        at = plain_end(data, at, end, SPACE)
        while at < end and byte_at(data, at) > SPACE:
            at = plain_end(data, min(at + 1 + (byte_at(data, at) == BACKSLASH), end), end, SPACE)
        if peek(data, at, end) != SPACE:
            return DECLINED
        series, seen = hashed(integer(0), data, start, at), integer(0)
        while count == first or peek(data, at, end) == COMMA:
            start = at + 1
            at = plain_end(data, start, end, EQUALS)
            if peek(data, at, end) != EQUALS or count == len(fields):
                return DECLINED
            digest = hashed(series, data, start, at)
            fields[count, 0], fields[count, 2] = digest, line
            fields[count, 3], fields[count, 4] = start, at
            if seen >> (digest & 63) & 1:  # of a field that stands twice, only the last counts
                for other in range(first, count):
                    if fields[other, 0] == digest:
                        return DECLINED
            start, number, seen = at + 1, np.nan, seen | 1 << (digest & 63)
            if peek(data, start, end) == QUOTE:
                at = plain_end(data, start + 1, end, QUOTE) + 1
                is_closed = peek(data, at - 1, end) == QUOTE
                if not (is_closed and (at == start + 2 or is_words(data, start, at))):
                    return DECLINED
            else:
                number, at = _bare_value(data, start, end)
                if at == DECLINED:
                    return DECLINED
            numbers[count], count = number, count + 1
        time = integer(NO_TIME)
        if peek(data, at, end) == SPACE:
            start, at = at + 1, _digits_end(data, at + 1, end)
            time = time_of(data, start, at, integer(0))
            if time == NO_TIME or at - start > 19:
                return DECLINED
        at += peek(data, at, end) == RETURN
        if at < end and byte_at(data, at) != LINE_FEED:
            return DECLINED
        for field in range(first, count):
            fields[field, 1] = time
        at, line = at + 1, line + 1
    return count


@scanner
def fill_lines(
    data: Bytes,
    spans: Ints,
    timestamps: Ints,
    rules: Rules,
    missing: Floats,
    table: Ints,
    code: Ints,
    fields: Ints,
    numbers: Floats,
    outcomes: Ints,
    samples: Ints,
    values: Floats,
) -> tuple[int, int]:
    """As `filling.fill`. The table holds each field's series."""
    filled = integer(0)
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        outcomes[message, 0] = SLOW
        if start < 0 or end - start > rules.most_bytes:
            continue
        count = split_fields(data, start, end, fields, numbers)
        if filled + count > len(values):
            return message, filled
        first, outcome, unseen = filled, integer(0 if count > 0 else SLOW), integer(0)
        for field in range(count):
            series, number, time = (
                look_up(table, fields[field, 0]),
                numbers[field],
                fields[field, 1],
            )
            is_sample = number == number and not is_among(number, missing)
            if time == NO_TIME and timestamps[message] >= 0:
                time = timestamps[message] * 1000
            if series == SLOW_FIELD or time == NO_TIME:
                outcome = integer(SLOW)
                break
            if series == NOT_FOUND or (series == NOT_YET_NAMED and is_sample):
                outcome, unseen = integer(UNSEEN), unseen + mixed(integer(0), fields[field, 0])
            elif is_sample and series != NO_SERIES:
                samples[0, filled], samples[1, filled] = time, series
                samples[2, filled], values[filled] = spans[message, 0], number
                filled += 1
        filled = first if outcome else filled
        outcomes[message, 0], outcomes[message, 1] = outcome if outcome else filled - first, unseen
    return len(spans), filled
