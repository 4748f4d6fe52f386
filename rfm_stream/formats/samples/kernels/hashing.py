"""A hash of bytes, and the lookup of one in a table with open addressing.

A hash stands for its bytes. Among a million entries, two share one about once in 10^7 tables.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.words import high_product, integer, step, word_at

U = np.uint64
NOT_FOUND = -(2**62)
_ODD, _SALT = U(0x9E3779B97F4A7C15), U(0xD1B54A32D192ED03)


@step
def mixed(digest: int, word: int) -> int:
    """Both halves of a 128-bit product, so that each bit reaches all the others."""
    factor = U(digest) ^ U(word) ^ _SALT
    return integer(high_product(factor, _ODD) ^ (factor * _ODD))


@step
def hashed(digest: int, data: Bytes, start: int, end: int) -> int:
    digest = mixed(digest, end - start)
    while start < end:
        digest = mixed(digest, integer(word_at(data, start, end)))
        start += 8
    return digest


@step
def look_up(table: Ints, digest: int) -> int:
    """`table` has a row for each place: a hash with its lowest bit set, and its value."""
    mask, digest = len(table) - 1, digest | 1
    place = (digest >> 1) & mask
    while table[U(place), 0] != digest:
        if table[U(place), 0] == 0:
            return NOT_FOUND
        place = (place + 1) & mask
    return table[U(place), 1]
