"""Quick judgements of a field's text, for the cases in which the reference path's is certain."""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.decimals import EQUALS, EXACT_TENS, SEXTETS
from rfm_stream.formats.kernels.words import byte_at, peek, step, subscanner

SPACE, COLON, OPEN_ARRAY, OPEN_OBJECT = b" :[{"
LOWER_A, LOWER_E, LOWER_N, LOWER_W, LOWER_Y, LOWER_Z = b"aenwyz"
UPPER_W, THREE = b"W3"
_TO_LOWER = 0x20  # the bit that makes a letter lower case

MOST_DECIMALS = len(EXACT_TENS) - 1


@step
def may_hold_json(data: Bytes, start: int, end: int) -> bool:
    """Whether a text starts as JSON does, as it stands or in base64."""
    first = peek(data, start, end)
    if first == LOWER_E:
        second = peek(data, start + 1, end)
        return second == LOWER_Y or second == LOWER_W
    if first == UPPER_W:
        return peek(data, start + 1, end) == THREE
    return first == OPEN_OBJECT or first == OPEN_ARRAY or first == SPACE


@subscanner
def is_words(data: Bytes, start: int, end: int) -> bool:
    """Whether a text has a colon or a letter other than e, so that it is no finite number."""
    for at in range(start, end):
        byte = byte_at(data, at)
        letter = byte | _TO_LOWER
        if byte == COLON or (LOWER_A <= letter <= LOWER_Z and letter != LOWER_E):
            return True
    return False


@step
def is_absent(data: Bytes, start: int, end: int) -> bool:
    """Whether a text is empty, or spells NaN."""
    if end != start + 3:
        return end == start
    return (
        byte_at(data, start) | _TO_LOWER == LOWER_N
        and byte_at(data, start + 1) | _TO_LOWER == LOWER_A
        and byte_at(data, start + 2) | _TO_LOWER == LOWER_N
    )


@subscanner
def scaled_decimal(data: Bytes, start: int, end: int, scale: int) -> float:
    """Kafka Connect's decimal, a signed integer in base64, or NaN.

    Only up to six bytes are read. Both they and the power of ten are then exact doubles, so one
    division rounds rightly.
    """
    if end - start != 4 and end - start != 8:
        return np.nan
    padding = 0
    for at in range(end - 2, end):
        if byte_at(data, at) == EQUALS:
            padding += 1

    unscaled = 0
    for at in range(start, end - padding):
        sextet = SEXTETS[byte_at(data, at)]
        if sextet < 0:
            return np.nan
        unscaled = unscaled << 6 | sextet
    unscaled >>= 2 * padding  # the bits that only fill the last character

    bits = 6 * (end - start) - 8 * padding
    if unscaled >> (bits - 1):  # two's complement
        unscaled -= 1 << bits
    return unscaled / EXACT_TENS[scale]
