"""Decimal text to the nearest double, as Python's `float` rounds it.

The digits become an integer w and an exponent q. Up to 15 digits, w and 10^|q| are exact doubles,
so one operation rounds rightly. Otherwise w is multiplied by 128 bits of 5^q: the method of
D. Lemire, "Number Parsing at a Gigabyte per Second" (2021). Subnormal and infinite results are
declined, as NaN.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import string

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.instructions import double_of_bits, high_product, leading_zeros
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    first_marked,
    integer,
    peek,
    step,
    subscanner,
    word_at,
)

U = np.uint64  # numba turns a sum of a signed and an unsigned integer into a float
PLUS, MINUS, ZERO, NINE, LOWER_E, EQUALS = b"+-09e="
POINT = integer(ord("."))
JSON_GRAMMAR = integer(0)  # in place of a decimal mark: a point, and only what JSON allows

# The powers of ten that can give a finite double other than 0.
_LOWEST_POWER = -342
_HIGHEST_POWER = 308
_EXACT_DIGITS = 15  # so many always fit a double
_WORD_DIGITS = 19  # so many always fit 64 bits
_FEW_DIGITS = 3  # so many are read sooner one by one than as a word
_MOST_DIGITS = 400
_MOST_EXPONENT_DIGITS = 6


def _leading_bits_of_five_to(power: int) -> tuple[int, int]:
    """The first 128 bits of 5^power, as a high and a low word."""
    exact = 5 ** abs(power)
    if power >= 0:
        bits = (exact << 128) >> exact.bit_length()
    else:
        bits = (1 << (exact.bit_length() + 127)) // exact
        if power >= -27:  # 5^-power fits a word. Rounding up keeps exact quotients exact.
            bits += 1
    return divmod(bits, 2**64)


_HIGH, _LOW = range(2)
_FIVES = np.array(
    [_leading_bits_of_five_to(power) for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1)],
    dtype=np.uint64,
)
_WHOLE_TENS = np.array([10**power for power in range(9)], dtype=np.uint64)
EXACT_TENS = np.array([float(10**power) for power in range(23)])  # all that a double holds exactly
_MOST_EXACT_POWER = len(EXACT_TENS) - 1

_BASE64_ALPHABET = (string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/").encode()
SEXTETS = np.array([_BASE64_ALPHABET.find(byte) for byte in range(256)])  # -1 for other bytes


@step
def _nearest(digits: np.uint64, power: int) -> float:
    """The double nearest to digits * 10^power, or NaN."""
    if digits == U(0):
        return 0.0
    if power < _LOWEST_POWER or power > _HIGHEST_POWER:
        return np.nan

    shift = leading_zeros(digits)
    digits <<= U(shift)
    five = U(power - _LOWEST_POWER)
    high = high_product(digits, _FIVES[five, _HIGH])
    low = digits * _FIVES[five, _HIGH]
    if high & U(0x1FF) == U(0x1FF):  # a carry from below could reach the bits that are kept
        rest = high_product(digits, _FIVES[five, _LOW])
        low += rest
        if low < rest:
            high += U(1)

    spare_bits = U(9) + (high >> U(63))
    mantissa = high >> spare_bits  # 53 bits, and one to round by
    power_of_two = 217706 * power >> 16  # 217706 / 2^16 is log2(10)
    exponent = power_of_two + 1077 + integer(spare_bits) - shift
    if exponent <= 0 or exponent >= 0x7FE:
        return np.nan

    # Only with these powers can a decimal lie exactly halfway, and then it rounds to even.
    may_be_halfway = low <= U(1) and -4 <= power <= 23
    if may_be_halfway and mantissa & U(3) == U(1) and mantissa << spare_bits == high:
        mantissa -= U(1)
    rounded = (mantissa + U(1)) >> U(1)
    # The leading bit adds 1 to the exponent field, and a carry from rounding adds another.
    return double_of_bits((U(exponent - 1) << U(52)) + rounded)


@step
def _append_word(data: Bytes, at: int, most: int, digits: np.uint64) -> tuple[np.uint64, int]:
    """Append up to eight digits, but no more than `most`. Returns the sum, and how many.

    It works on all eight bytes at once, and takes no branch on the number of digits.
    """
    word = word_at(data, at, len(data)) ^ U(0x3030303030303030)  # each digit becomes its value
    not_digits = (word | (word + U(0x7676767676767676))) & U(0x8080808080808080)
    count = min(first_marked(not_digits), most)

    # Shift the other bytes out, in two halves, since a shift by 64 is not defined.
    half_shift = U(32 - 4 * count)
    word = word << half_shift << half_shift
    # Join neighbours into numbers of two digits, then of four, then of eight.
    word = (word * U(10 << 8 | 1)) >> U(8) & U(0x00FF00FF00FF00FF)
    word = (word * U(100 << 16 | 1)) >> U(16) & U(0x0000FFFF0000FFFF)
    word = (word * U(10000 << 32 | 1)) >> U(32)
    return digits * _WHOLE_TENS[U(count)] + word, count


@step
def append_digits(data: Bytes, at: int, end: int, digits: np.uint64) -> tuple[np.uint64, int]:
    """Append the digits at `at` to a number. Returns it, and where they end.

    Past 19 digits the number wraps around.
    """
    digits, count = _append_word(data, at, end - at, digits)
    at += count
    while count == 8:  # two words a round, since a double has about 16 digits
        digits, first_count = _append_word(data, at, end - at, digits)
        most = end - at - 8 if first_count == 8 else 0
        digits, count = _append_word(data, at + 8, most, digits)
        at += first_count + count
    return digits, at


@subscanner
def _nearest_of_many(data: Bytes, start: int, end: int, power: int) -> float:
    """The double nearest to more digits than fit a word, times 10^power, or NaN.

    The first 19 digits decide, unless one more in the last of them would round otherwise.
    """
    digits = U(0)
    kept = 0
    is_exact = True
    for at in range(start, end):
        digit = byte_at(data, at) - ZERO
        if not 0 <= digit <= 9:  # the decimal mark
            continue
        if kept == _WORD_DIGITS:
            power += 1
            is_exact &= digit == 0
            continue
        digits = digits * U(10) + U(digit)
        if digits != U(0):  # leading zeros take no room
            kept += 1

    value = _nearest(digits, power)
    if is_exact or value == _nearest(digits + U(1), power):
        return value
    return np.nan


@step
def _scan_exponent(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The signed integer after an `e`, and where it ends, or `DECLINED`."""
    sign = peek(data, at, end)
    if sign == MINUS or sign == PLUS:
        at += 1
    start = at
    power = 0
    while ZERO <= peek(data, at, end) <= NINE and at < start + _MOST_EXPONENT_DIGITS:
        power = 10 * power + byte_at(data, at) - ZERO
        at += 1
    if at == start:
        return 0, DECLINED
    return -power if sign == MINUS else power, at


@step
def scan_decimal(data: Bytes, at: int, end: int, mark: int) -> tuple[float, int]:
    """The number that starts at `at`, and its end or `DECLINED`. The caller checks what follows."""
    is_json = mark == JSON_GRAMMAR
    sign = peek(data, at, end)
    # Signs of real data come at random, so a branch on them would often be mispredicted.
    is_negative = sign == MINUS
    has_sign = is_negative | ((sign == PLUS) & (not is_json))
    start = at + integer(has_sign)

    at = start
    digits = U(0)
    while ZERO <= peek(data, at, end) <= NINE:
        if at == start + _FEW_DIGITS:
            digits, at = append_digits(data, at, end, digits)
            break
        digits = digits * U(10) + U(byte_at(data, at) - ZERO)
        at += 1
    whole_count = at - start
    if is_json and (whole_count == 0 or (whole_count > 1 and byte_at(data, start) == ZERO)):
        return np.nan, DECLINED

    fraction_count = 0
    if peek(data, at, end) == (POINT if is_json else mark):
        fraction_start = at + 1
        digits, at = append_digits(data, fraction_start, end, digits)
        fraction_count = at - fraction_start
        if is_json and fraction_count == 0:
            return np.nan, DECLINED
    digits_end = at
    count = whole_count + fraction_count
    if count == 0 or count > _MOST_DIGITS:
        return np.nan, DECLINED

    power = 0
    if peek(data, at, end) | 0x20 == LOWER_E:
        power, at = _scan_exponent(data, at + 1, end)
    power -= fraction_count

    if count <= _EXACT_DIGITS and power == 0:
        value = float(integer(digits))
    elif count <= _EXACT_DIGITS and -_MOST_EXACT_POWER <= power < 0:
        value = integer(digits) / EXACT_TENS[U(-power)]
    elif count <= _WORD_DIGITS:
        value = _nearest(digits, power)
    else:
        value = _nearest_of_many(data, start, digits_end, power)

    if np.isnan(value):
        return np.nan, DECLINED
    if is_json and value == 0 and at == start + 1:
        return 0.0, at  # JSON's -0 is an integer, which has no sign
    return value * (1 - 2 * integer(is_negative)), at


@subscanner
def whole_decimal(data: Bytes, start: int, end: int, mark: int) -> float:
    """The number that fills the span, or NaN."""
    value, at = scan_decimal(data, start, end, mark)
    return value if at == end else np.nan


@subscanner
def scaled(unscaled: int, scale: int) -> float:
    """The double nearest to unscaled / 10^scale, or NaN."""
    if -(2**53) < unscaled < 2**53 and 0 <= scale <= _MOST_EXACT_POWER:
        return unscaled / EXACT_TENS[U(scale)]
    value = _nearest(U(abs(unscaled)), -scale)
    return -value if unscaled < 0 else value


@subscanner
def base64_decimal(data: Bytes, start: int, end: int, scale: int) -> float:
    """Kafka Connect's decimal, or NaN: in base64, a signed integer of up to eight bytes."""
    if end == start or (end - start) % 4 != 0 or end - start > 12:
        return np.nan
    for _ in range(2):
        if byte_at(data, end - 1) == EQUALS:
            end -= 1

    unscaled = 0
    size = 0  # of it, in bytes
    pending = 0  # its lowest `pending_bits` bits are not yet part of a byte
    pending_bits = 0
    for at in range(start, end):
        sextet = SEXTETS[byte_at(data, at)]
        if sextet < 0:
            return np.nan
        pending = pending << 6 | sextet
        pending_bits += 6
        if pending_bits >= 8:
            pending_bits -= 8
            unscaled = unscaled << 8 | (pending >> pending_bits) & 0xFF
            size += 1
    if size > 8:
        return np.nan

    spare_bits = 64 - 8 * size
    return scaled(unscaled << spare_bits >> spare_bits, scale)  # the shifts extend its sign
