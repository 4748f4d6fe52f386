"""A map from spans of bytes to small integers, for the names of fields and for keys.

A name belongs to a scope, which is any integer, so that one map serves every level of a nested
record. The hash of both leads to an entry, whose bytes are then compared. If they differ, which
all but never happens, the next hash is tried, so two names are never taken for one.
"""

import secrets
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import RecordArray, record_type
from rfm_stream.formats.kernels.hashing import NOT_FOUND, HashTable, grown, hashed, look_up, store
from rfm_stream.formats.kernels.words import expect_read, scanner, step, word_at

UNKNOWN = -1

_ENTRY = record_type(scope=np.int64, start=np.int64, end=np.int64, value=np.int64)
_NEXT_HASH = 2  # the table ignores a hash's lowest bit
_LOOK_AHEAD = 24  # so many spans ahead, the bytes are fetched into the CPU's cache


class NameArrays(NamedTuple):
    """A `Names` as kernels see it."""

    buckets: RecordArray  # from a hash to the index of an entry
    entries: RecordArray
    text: Bytes  # the names, one after another
    secret: int  # seeds the hash, so that a producer cannot pick keys that all share a bucket


@step
def _has_bytes(data: Bytes, start: int, text: Bytes, text_start: int, size: int) -> bool:
    offset = 0
    while offset < size:
        known = word_at(text, text_start + offset, text_start + size)
        if word_at(data, start + offset, start + size) != known:
            return False
        offset += 8
    return True


@step
def find_name(names: NameArrays, scope: int, data: Bytes, start: int, end: int) -> int:
    """The value of the name `data[start:end]` in a scope, or `UNKNOWN`."""
    size = end - start
    digest = hashed(names.secret * (2 * scope + 1), data, start, end)
    while True:
        index = look_up(names.buckets, digest)
        if index == NOT_FOUND:
            return UNKNOWN
        entry = names.entries[index]
        may_match = entry.scope == scope and entry.end - entry.start == size
        if may_match and _has_bytes(data, start, names.text, entry.start, size):
            return entry.value
        digest += _NEXT_HASH


@scanner
def _enter(names: NameArrays, first: int, stop: int) -> None:
    """Put a range of the entries into the hash table."""
    for index in range(first, stop):
        entry = names.entries[index]
        digest = hashed(names.secret * (2 * entry.scope + 1), names.text, entry.start, entry.end)
        while look_up(names.buckets, digest) != NOT_FOUND:
            digest += _NEXT_HASH
        store(names.buckets, digest, index)


@scanner
def find_spans(
    names: NameArrays, data: Bytes, spans: Ints, column: int, scopes: Ints, values: Ints
) -> int:
    """Fill in the value of a span of each row of `spans`, and return how many are `UNKNOWN`.

    The span starts at `column` and ends at the next. Where `scopes` is empty, each scope is 0.
    """
    unknown = 0
    last = len(spans) - 1
    for row in range(len(spans)):
        expect_read(data, spans[min(row + _LOOK_AHEAD, last), column])
        start = spans[row, column]
        end = spans[row, column + 1]
        scope = scopes[row] if len(scopes) else 0
        if start < 0:  # as `Names.add` enters None
            scope = ~scope
            end = start

        value = find_name(names, scope, data, start, end)
        values[row] = value
        if value == UNKNOWN:
            unknown += 1
    return unknown


class Names:
    """Owns the arrays of a map, and lets them grow as names are added."""

    def __init__(self) -> None:
        self.count = 0
        self._table = HashTable()
        self._entries: RecordArray = np.zeros(16, _ENTRY)
        self._text: Bytes = np.zeros(64, dtype=np.uint8)
        self._text_size = 0
        self._secret = secrets.randbits(62) | 1

    @property
    def arrays(self) -> NameArrays:
        """These are good until the next call of `add`."""
        return NameArrays(self._table.buckets, self._entries, self._text, self._secret)

    @property
    def nbytes(self) -> int:
        return self._table.buckets.nbytes + self._entries.nbytes + self._text_size

    def add(self, values: dict[tuple[int, bytes | None], int]) -> None:
        """Enter the values of new pairs of a scope, which is not negative, and a name.

        None is a name too: that of a span that is absent.
        """
        texts = [name or b"" for _, name in values]
        sizes = np.array([len(text) for text in texts], dtype=np.int64)
        first = self.count
        self.count += len(values)

        self._entries = grown(self._entries, self.count)
        added = self._entries[first : self.count]
        added["scope"] = [~scope if name is None else scope for scope, name in values]
        added["end"] = self._text_size + np.cumsum(sizes)
        added["start"] = added["end"] - sizes
        added["value"] = list(values.values())

        self._append_text(b"".join(texts))
        self._table.make_room(len(values))
        _enter(self.arrays, first, self.count)

    def _append_text(self, text: bytes) -> None:
        start = self._text_size
        self._text_size += len(text)
        self._text = grown(self._text, self._text_size)
        self._text[start : self._text_size] = np.frombuffer(text, dtype=np.uint8)
