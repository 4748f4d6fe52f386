"""Read a time that is spelt in one of the most usual ways, as `shaping.times` would.

Each function gives microseconds since the Unix epoch, or `NO_TIME` for a time that it leaves to the
reference path.
"""

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.blocks import SECOND
from rfm_stream.formats.kernels import RecordArray
from rfm_stream.formats.kernels.decimals import (
    MINUS,
    NINE,
    PLUS,
    POINT,
    ZERO,
    append_digits,
    whole_decimal,
)
from rfm_stream.formats.kernels.parsers.msgpack_fields import SIGNED, UNSIGNED, scan_token
from rfm_stream.formats.kernels.words import byte_at, integer, peek, step, subscanner

NO_TIME = integer(-(2**63))
NO_OFFSET = 2**62  # for a zone whose offset changes
MILLISECOND = 1000

# In place of the number of digits that a time must have.
ANY_LENGTH = 0
WITH_NANOS = -1  # it is seconds, and the next field is nanoseconds

SPACE, COLON, UPPER_T, UPPER_Z = b" :TZ"
MOST_DIGITS = 19  # that fit 64 bits
_LATEST = 9_100_000_000_000_000  # in the year 2258
_LONGEST_TEXT = 40
_DATE_AND_CLOCK = len("2026-01-31T23:59:59")
_OFFSET_SIZE = len("+01:00")
_NOT_DIGITS = 10_000  # more than any part of a date
_MONTH_DAYS = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_MONTH_DAYS) - _MONTH_DAYS
_TENS = np.array([10**power for power in range(MOST_DIGITS)])


@step
def epoch_time(whole: int) -> int:
    """A whole Unix time from the year 2001 on, whose size tells its unit."""
    if 10**9 <= whole < 10**10:
        time = whole * SECOND
    elif whole < 10**12:
        return NO_TIME
    elif whole < 10**14:
        time = whole * MILLISECOND
    elif whole < 10**17:
        time = whole
    else:
        time = whole // 1000
    return time if time <= _LATEST else NO_TIME


@step
def _fractional_time(seconds: float) -> int:
    if not 1e9 <= seconds < 9e9:
        return NO_TIME
    if seconds == np.floor(seconds):
        return integer(seconds) * SECOND
    return integer(np.floor(seconds * 1e6 + 0.5))


@step
def _two_digits(data: Bytes, at: int) -> int:
    tens = byte_at(data, at) - ZERO
    ones = byte_at(data, at + 1) - ZERO
    if 0 <= tens <= 9 and 0 <= ones <= 9:
        return 10 * tens + ones
    return _NOT_DIGITS


@step
def _seconds_of_date_and_clock(data: Bytes, at: int) -> int:
    """The seconds since 1970 of `YYYY-MM-DDThh:mm:ss`, or `NO_TIME`.

    Only the years from 1901 to 2099 are read, of which every fourth is a leap year.
    """
    between = byte_at(data, at + 10)
    if byte_at(data, at + 7) != MINUS or (between != UPPER_T and between != SPACE):
        return NO_TIME
    if byte_at(data, at + 13) != COLON or byte_at(data, at + 16) != COLON:
        return NO_TIME

    year = 100 * _two_digits(data, at) + _two_digits(data, at + 2)
    month = _two_digits(data, at + 5)
    if not (1900 < year < 2100 and 1 <= month <= 12):
        return NO_TIME
    leap_days = 1 if year % 4 == 0 else 0
    day = _two_digits(data, at + 8)
    last_day = _MONTH_DAYS[month] + (leap_days if month == 2 else 0)
    if not 1 <= day <= last_day:
        return NO_TIME

    hour = _two_digits(data, at + 11)
    minute = _two_digits(data, at + 14)
    second = _two_digits(data, at + 17)
    if hour > 23 or minute > 59 or second > 59:
        return NO_TIME

    days = 365 * (year - 1970) + (year - 1969) // 4 + _DAYS_BEFORE[month] + day - 1
    if month > 2:
        days += leap_days
    return ((days * 24 + hour) * 60 + minute) * 60 + second


@step
def _scan_fraction(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The whole microseconds in a fraction of a second, if one is at `at`, and where it ends."""
    if peek(data, at, end) != POINT or not ZERO <= peek(data, at + 1, end) <= NINE:
        return 0, at
    at += 1
    microseconds = 0
    digit_value = SECOND // 10
    while ZERO <= peek(data, at, end) <= NINE:
        microseconds += digit_value * (byte_at(data, at) - ZERO)
        digit_value //= 10
        at += 1
    return microseconds, at


@step
def _named_offset(data: Bytes, at: int, end: int) -> int:
    """The offset of `Z` or `+hh:mm` in microseconds, or `NO_OFFSET`."""
    sign = byte_at(data, at)
    if sign == UPPER_Z and end == at + 1:
        return 0
    if (sign != PLUS and sign != MINUS) or end != at + _OFFSET_SIZE:
        return NO_OFFSET
    hours = _two_digits(data, at + 1)
    minutes = _two_digits(data, at + 4)
    if byte_at(data, at + 3) != COLON or hours > 23 or minutes > 59:
        return NO_OFFSET
    offset = (60 * hours + minutes) * 60 * SECOND
    return offset if sign == PLUS else -offset


@subscanner
def time_of(data: Bytes, at: int, end: int, offset: int) -> int:
    """A text that is a Unix time or RFC 3339. `offset` is for one that names no zone."""
    size = end - at
    if size > _LONGEST_TEXT:
        return NO_TIME
    if size < _DATE_AND_CLOCK or byte_at(data, at + 4) != MINUS:
        whole, digits_end = append_digits(data, at, end, np.uint64(0))
        if digits_end == end and size <= MOST_DIGITS:
            return epoch_time(integer(whole))
        return _fractional_time(whole_decimal(data, at, end, POINT))

    seconds = _seconds_of_date_and_clock(data, at)
    microseconds, at = _scan_fraction(data, at + _DATE_AND_CLOCK, end)
    if at < end:
        offset = _named_offset(data, at, end)
    if seconds == NO_TIME or offset == NO_OFFSET:
        return NO_TIME
    return seconds * SECOND + microseconds - offset


@subscanner
def packed_time(data: Bytes, fields: RecordArray, at: int, length: int) -> int:
    """A field that is a number of msgpack. `length` is the number of digits that it must have."""
    field = fields[at]
    token = scan_token(data, field.start, field.end)  # since a double cannot hold all 64 bits
    if token.type != SIGNED and token.type != UNSIGNED:
        return _fractional_time(field.number) if length == ANY_LENGTH else NO_TIME

    whole = token.argument
    if length == ANY_LENGTH:
        return epoch_time(whole)
    if length == WITH_NANOS:
        nanos = fields[at + 1].number
        if 10**9 <= whole < 9 * 10**9 and 0 <= nanos < 1e9:
            return whole * SECOND + integer(nanos) // 1000
        return NO_TIME
    if length < len(_TENS) and _TENS[length - 1] <= whole < _TENS[length]:
        return epoch_time(whole)
    return NO_TIME
