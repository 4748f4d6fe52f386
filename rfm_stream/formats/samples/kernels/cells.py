"""A slot's text as a time or a number, where it is spelt in the most usual way."""

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.decimals import POINT, append_digits, whole_decimal
from rfm_stream.formats.kernels.words import byte_at, integer, peek, scanner, step

NO_TIME = -(2**63)
NO_OFFSET = 2**62  # for a zone whose offset changes
SPACE, PLUS, MINUS, COLON, EQUALS, ZERO, NINE, UPPER_T, UPPER_Z = b" +-:=09TZ"
_LATEST = 9_100_000_000_000_000  # in 2258
_MONTH_DAYS = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_MONTH_DAYS) - _MONTH_DAYS
_ALPHABET = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_SEXTETS = np.array([_ALPHABET.find(byte) for byte in range(256)])
_TENS = np.array([float(10**power) for power in range(23)])
MOST_DECIMALS = len(_TENS) - 1


@step
def epoch_time(whole: int) -> int:
    """As `times.epoch_microseconds`, from the year 2001 on."""
    if whole < 10**9 or 10**10 <= whole < 10**12:
        return NO_TIME
    scale = 10**6 if whole < 10**11 else 1000 if whole < 10**14 else 1
    time = whole * scale if whole < 10**17 else whole // 1000
    return time if time <= _LATEST else NO_TIME


@step
def fractional_time(seconds: float) -> int:
    if not 1e9 <= seconds < 9e9:
        return NO_TIME
    if seconds == np.floor(seconds):
        return integer(seconds) * 10**6
    return integer(np.floor(seconds * 1e6 + 0.5))


@scanner
def _digits(data: Bytes, start: int, end: int) -> int:
    """Negative unless the span is all digits, of a number that fits."""
    whole, stop = append_digits(data, start, end, np.uint64(0))
    return integer(whole) if stop == end and end - start <= 19 else -1


@step
def _two(data: Bytes, at: int) -> int:
    tens, ones = byte_at(data, at) - ZERO, byte_at(data, at + 1) - ZERO
    return 10 * tens + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else 10_000


@scanner
def time_of(data: Bytes, at: int, end: int, offset: int) -> int:
    """A Unix time, or RFC 3339 from 1901 to 2099. `offset` is for one that names no zone."""
    if end - at > 40:
        return NO_TIME
    if end - at < 19 or byte_at(data, at + 4) != MINUS:
        whole = _digits(data, at, end)
        if whole >= 0:
            return epoch_time(whole)
        return fractional_time(whole_decimal(data, at, end, integer(POINT)))
    year, month, day = _digits(data, at, at + 4), _two(data, at + 5), _two(data, at + 8)
    hour, minute, second = _two(data, at + 11), _two(data, at + 14), _two(data, at + 17)
    between = byte_at(data, at + 10)
    is_spelt = byte_at(data, at + 7) == MINUS and (between in (UPPER_T, SPACE))
    is_spelt &= byte_at(data, at + 13) == COLON and byte_at(data, at + 16) == COLON
    if not (is_spelt and 1900 < year < 2100 and 1 <= month <= 12):
        return NO_TIME
    is_leap = year % 4 == 0
    if not 1 <= day <= _MONTH_DAYS[month] + (is_leap and month == 2):
        return NO_TIME
    at, part, size = at + 19, 0, 100_000
    if peek(data, at, end) == POINT and ZERO <= peek(data, at + 1, end) <= NINE:
        at += 1
        while ZERO <= peek(data, at, end) <= NINE:
            at, part, size = at + 1, part + size * (byte_at(data, at) - ZERO), size // 10
    sign = peek(data, at, end)
    if (sign in (PLUS, MINUS)) and end == at + 6 and byte_at(data, at + 3) == COLON:
        if _two(data, at + 1) > 23 or _two(data, at + 4) > 59:
            return NO_TIME
        offset = (44 - sign) * (60 * _two(data, at + 1) + _two(data, at + 4)) * 60_000_000
    elif sign == UPPER_Z and end == at + 1:
        offset = 0
    elif at != end or offset == NO_OFFSET:
        return NO_TIME
    if hour > 23 or minute > 59 or second > 59:
        return NO_TIME
    days = 365 * (year - 1970) + (year - 1969) // 4 + _DAYS_BEFORE[month] + (is_leap and month > 2)
    seconds = (((days + day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return seconds * 10**6 + part - offset


@scanner
def is_words(data: Bytes, start: int, end: int) -> bool:
    """Whether it has a letter or a colon, and so is no finite number however it is spelt."""
    for at in range(start, end):
        letter = byte_at(data, at) | 0x20
        if byte_at(data, at) == COLON or (ord("a") <= letter <= ord("z") and letter != ord("e")):
            return True
    return False


@step
def is_absent(data: Bytes, start: int, end: int) -> bool:
    """Whether it is empty, or NaN."""
    if end != start + 3:
        return end == start
    first, second = byte_at(data, start) | 0x20, byte_at(data, start + 1) | 0x20
    return first == ord("n") and second == ord("a") and byte_at(data, start + 2) | 0x20 == first


@scanner
def scaled_decimal(data: Bytes, start: int, end: int, scale: int) -> float:
    """Connect's decimal, a signed integer in base64, or NaN. Up to six bytes it is exact."""
    if end - start != 4 and end - start != 8:
        return np.nan
    padding = (byte_at(data, end - 1) == EQUALS) + (byte_at(data, end - 2) == EQUALS)
    whole = integer(0)
    for at in range(start, end - padding):
        if _SEXTETS[byte_at(data, at)] < 0:
            return np.nan
        whole = whole << 6 | _SEXTETS[byte_at(data, at)]
    bits = 6 * (end - start) - 8 * padding
    whole >>= 2 * padding
    return (whole - (whole >> (bits - 1) << bits)) / _TENS[scale]
