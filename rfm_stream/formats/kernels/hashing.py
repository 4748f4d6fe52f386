"""A 64-bit hash of bytes, and the one hash table in which kernels look things up.

The table maps a hash to an integer, by open addressing. It stores no bytes, so a hash stands for
what was hashed: among a million entries, two share a hash about once in 10^7 tables. `names`
adds a comparison of the bytes, for uses that need certainty.
"""

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels import RecordArray, record_type
from rfm_stream.formats.kernels.instructions import high_product
from rfm_stream.formats.kernels.words import integer, scanner, step, word_at

NOT_FOUND = -(2**62)

# A hash is stored with its lowest bit set, so that 0 can mark an empty bucket.
_BUCKET = record_type(digest=np.int64, value=np.int64)
_EMPTY = 0
_FIRST_BUCKETS = 256

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SALT = np.uint64(0xD1B54A32D192ED03)


@step
def mixed(digest: int, word: int) -> int:
    """Add one integer to a hash."""
    factor = np.uint64(digest) ^ np.uint64(word) ^ _SALT
    # Both halves of the 128-bit product are used, so that each bit reaches all the others.
    return integer(high_product(factor, _MULTIPLIER) ^ (factor * _MULTIPLIER))


@step
def hashed(digest: int, data: Bytes, start: int, end: int) -> int:
    """Add a span of bytes, and its length, to a hash."""
    digest = mixed(digest, end - start)
    while start < end:
        digest = mixed(digest, integer(word_at(data, start, end)))
        start += 8
    return digest


@step
def _bucket_of(buckets: RecordArray, digest: int) -> int:
    """The bucket that holds a hash, or the empty one that would. The table is never full."""
    mask = len(buckets) - 1
    at = (digest >> 1) & mask
    while True:
        stored = buckets[at].digest
        if stored == digest | 1 or stored == _EMPTY:
            return at
        at = (at + 1) & mask


@scanner
def look_up(buckets: RecordArray, digest: int) -> int:
    """The value of a hash, or `NOT_FOUND`."""
    bucket = buckets[_bucket_of(buckets, digest)]
    if bucket.digest == _EMPTY:
        return NOT_FOUND
    return bucket.value


@scanner
def store(buckets: RecordArray, digest: int, value: int) -> bool:
    """Set the value of a hash, and return whether the hash is new. There must be room for it."""
    bucket = buckets[_bucket_of(buckets, digest)]
    is_new = bucket.digest == _EMPTY
    bucket.digest = digest | 1
    bucket.value = value
    return is_new


@scanner
def _move_all(source: RecordArray, target: RecordArray) -> None:
    for at in range(len(source)):
        if source[at].digest != _EMPTY:
            store(target, source[at].digest, source[at].value)


class HashTable:
    """Owns the buckets that kernels are given, and keeps them at most half full."""

    def __init__(self) -> None:
        self.buckets: RecordArray = np.zeros(_FIRST_BUCKETS, _BUCKET)
        self._count = 0

    def get(self, digest: int) -> int | None:
        value = look_up(self.buckets, digest)
        return None if value == NOT_FOUND else value

    def put(self, digest: int, value: int) -> None:
        if store(self.buckets, digest, value):
            self.make_room(1)

    def make_room(self, more: int) -> None:
        """Count so many more entries, and grow if need be. Call it before a kernel stores them."""
        self._count += more
        if 2 * self._count > len(self.buckets):
            larger = np.zeros(4 << self._count.bit_length(), _BUCKET)
            _move_all(self.buckets, larger)
            self.buckets = larger


def grown(array: RecordArray, size: int) -> RecordArray:
    """The array itself if it has so many items, or else a copy that has twice as many."""
    if size <= len(array):
        return array
    larger = np.zeros(2 * size, array.dtype)
    larger[: len(array)] = array
    return larger
