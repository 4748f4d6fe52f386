"""Decimal text to the nearest double, as Python's `float` rounds it.

The digits become an integer w and an exponent q. Up to 15 digits, w and 10^|q| are exact doubles,
so one operation rounds rightly. Otherwise w is multiplied by 128 bits of 5^q: the method of
D. Lemire, "Number Parsing at a Gigabyte per Second" (2021). Subnormal and infinite results are
declined, as NaN.
"""

import string

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    double_of_bits,
    first_marked,
    high_product,
    integer,
    leading_zeros,
    peek,
    scanner,
    step,
    word_at,
)

U = np.uint64
PLUS, MINUS, POINT, ZERO, NINE, LOWER_E, EQUALS = b"+-.09e="
JSON_GRAMMAR = 0  # in place of a decimal mark: a point, and only what JSON allows
_LOWEST, _HIGHEST = -342, 308
_WORD_DIGITS = 19
_FEW_DIGITS = 3  # are read sooner one by one
_LONGEST = 400


def _leading_bits_of_five_to(power: int) -> tuple[int, int]:
    exact = 5 ** abs(power)
    if power >= 0:
        bits = (exact << 128) >> exact.bit_length()
    else:  # rounded up while 5^-q fits a word, so that exact quotients stay exact
        bits = (1 << (exact.bit_length() + 127)) // exact + (power >= -27)
    return divmod(bits, 2**64)


_FIVES = np.array([_leading_bits_of_five_to(q) for q in range(_LOWEST, _HIGHEST + 1)], np.uint64)
_ALPHABET = (string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/").encode()
_BASE64 = np.array([_ALPHABET.find(byte) for byte in range(256)])
_EXACT_TENS = np.array([float(10**q) for q in range(23)])
_WHOLE_TENS = np.array([10**q for q in range(9)], np.uint64)


@step
def _nearest(digits: np.uint64, power: int) -> float:
    """The double nearest to digits * 10^power."""
    if digits == U(0):
        return 0.0
    if power < _LOWEST or power > _HIGHEST:
        return np.nan
    shift = leading_zeros(digits)
    digits <<= U(shift)
    five = U(power - _LOWEST)
    high, low = high_product(digits, _FIVES[five, 0]), digits * _FIVES[five, 0]
    if high & U(0x1FF) == U(0x1FF):  # a carry from below could reach the bits that are kept
        rest = high_product(digits, _FIVES[five, 1])
        low += rest
        high += U(low < rest)
    spare = U(9) + (high >> U(63))
    mantissa = high >> spare  # 53 bits and one to round by
    exponent = (217706 * power >> 16) + 1077 + integer(spare) - shift  # 217706 / 2^16 = log2(10)
    if low <= U(1) and -4 <= power <= 23 and mantissa & U(3) == U(1) and mantissa << spare == high:
        mantissa -= U(1)  # exactly halfway: to even
    if exponent <= 0 or exponent >= 0x7FE:
        return np.nan
    # The leading bit adds 1 to the exponent field, and a carry from rounding adds another.
    return double_of_bits((U(exponent - 1) << U(52)) + ((mantissa + U(1)) >> U(1)))


@step
def _append_word(data: Bytes, at: int, most: int, digits: np.uint64) -> tuple[np.uint64, int]:
    """Up to eight digits, and how many. It takes no branch on their number."""
    word = word_at(data, at, len(data)) ^ U(0x3030303030303030)
    count = min(first_marked((word | (word + U(0x7676767676767676))) & U(0x8080808080808080)), most)
    word = word << U(32 - 4 * count) << U(32 - 4 * count)
    word = (word * U(10 << 8 | 1)) >> U(8) & U(0x00FF00FF00FF00FF)
    word = (word * U(100 << 16 | 1)) >> U(16) & U(0x0000FFFF0000FFFF)
    return digits * _WHOLE_TENS[U(count)] + ((word * U(10000 << 32 | 1)) >> U(32)), count


@step
def append_digits(data: Bytes, at: int, end: int, digits: np.uint64) -> tuple[np.uint64, int]:
    """Past 19 digits the sum wraps around."""
    digits, count = _append_word(data, at, end - at, digits)
    at += count
    while count == 8:  # two words a round, since a double has about 16
        digits, second = _append_word(data, at, end - at, digits)
        digits, count = _append_word(data, at + 8, (end - at - 8) * (second == 8), digits)
        at += second + count
    return digits, at


@scanner
def _nearest_of_many(data: Bytes, start: int, end: int, power: int) -> float:
    """The first 19 digits decide, unless one more in the last of them would round otherwise."""
    digits, kept, is_exact = U(0), 0, True
    for at in range(start, end):
        digit = byte_at(data, at) - ZERO
        if 0 <= digit <= 9 and kept < _WORD_DIGITS:
            digits = digits * U(10) + U(digit)
            kept += digits != U(0)
        elif 0 <= digit <= 9:
            power += 1
            is_exact &= digit == 0
    value = _nearest(digits, power)
    return value if is_exact or value == _nearest(digits + U(1), power) else np.nan


@step
def _scan_exponent(data: Bytes, at: int, end: int) -> tuple[int, int]:
    sign = peek(data, at, end)
    start = at = at + ((sign == MINUS) | (sign == PLUS))
    power = 0
    while ZERO <= peek(data, at, end) <= NINE and at < start + 6:
        power = 10 * power + byte_at(data, at) - ZERO
        at += 1
    return -power if sign == MINUS else power, at if at > start else DECLINED


@step
def scan_decimal(data: Bytes, at: int, end: int, mark: int) -> tuple[float, int]:
    """The number that starts at `at`, and where it ends. The caller checks what follows."""
    is_json = mark == JSON_GRAMMAR
    sign = peek(data, at, end)
    start = at = at + ((sign == MINUS) | ((sign == PLUS) & (not is_json)))
    digits = U(0)
    while ZERO <= peek(data, at, end) <= NINE:
        if at == start + _FEW_DIGITS:
            digits, at = append_digits(data, at, end, digits)
            break
        digits = digits * U(10) + U(byte_at(data, at) - ZERO)
        at += 1
    whole, fraction = at - start, 0
    if is_json and (whole == 0 or (whole > 1 and byte_at(data, start) == ZERO)):
        return np.nan, DECLINED
    if peek(data, at, end) == (POINT if is_json else mark):
        digits, at = append_digits(data, at + 1, end, digits)
        fraction = at - start - whole - 1
        if is_json and fraction == 0:
            return np.nan, DECLINED
    last, power, count = at, 0, whole + fraction
    if peek(data, at, end) | 0x20 == LOWER_E:
        power, at = _scan_exponent(data, at + 1, end)
    power -= fraction
    if count == 0 or count > _LONGEST:
        return np.nan, DECLINED
    if count <= 15 and -22 <= power <= 0:
        value = integer(digits) / _EXACT_TENS[U(-power)] if power else float(integer(digits))
    elif count <= _WORD_DIGITS:
        value = _nearest(digits, power)
    else:
        value = _nearest_of_many(data, start, last, power)
    if is_json and value == 0 and at == start + 1:
        return 0.0, at  # JSON's -0 is an integer, which has no sign
    return value * (1 - 2 * (sign == MINUS)), at if value == value else DECLINED


@scanner
def whole_decimal(data: Bytes, start: int, end: int, mark: int) -> float:
    """The number that fills the span, or NaN."""
    value, at = scan_decimal(data, start, end, mark)
    return value if at == end else np.nan


@scanner
def scaled(unscaled: int, scale: int) -> float:
    """The double nearest to unscaled / 10^scale, or NaN."""
    if abs(unscaled) < 2**53 and 0 <= scale <= 22 and unscaled != -(2**63):
        return unscaled / _EXACT_TENS[U(scale)]
    value = _nearest(U(abs(unscaled)), -scale)
    return -value if unscaled < 0 else value


@scanner
def base64_decimal(data: Bytes, start: int, end: int, scale: int) -> float:
    """Kafka Connect's: a signed integer of up to eight bytes, the highest first. Else NaN."""
    if end == start or (end - start) & 3 or end - start > 12:
        return np.nan
    for _ in range(2):
        end -= byte_at(data, end - 1) == EQUALS
    unscaled = held = bits = size = 0
    for at in range(start, end):
        six = _BASE64[byte_at(data, at)]
        if six < 0:
            return np.nan
        held, bits = held << 6 | six, bits + 6
        if bits >= 8:
            bits, size = bits - 8, size + 1
            unscaled = unscaled << 8 | (held >> bits) & 0xFF
    spare = 64 - 8 * size
    return scaled(unscaled << spare >> spare, scale) if size <= 8 else np.nan
