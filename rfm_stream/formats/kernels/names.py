"""A hash table from spans of bytes to small integers, for field names and for keys.

A name belongs to a scope, so that one table serves every level of a nested record. Names of up to
eight bytes, which most are, compare as one word.
"""

import secrets

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.words import expect_read, integer, scanner, step, word_at

UNKNOWN = -1
VALUE, SCOPE, SIZE, HEAD, START = range(5)  # the columns of a slot
_LOOK_AHEAD = 24  # spans
_MIX = np.uint64(0x9E3779B97F4A7C15)


@step
def _is_same(data: Bytes, start: int, text: Bytes, text_start: int, size: int) -> bool:
    for at in range(8, size, 8):
        ours = word_at(text, text_start + at, text_start + size)
        if word_at(data, start + at, start + size) != ours:
            return False
    return True


@step
def find_slot(slots: Ints, text: Bytes, scope: int, data: Bytes, start: int, end: int) -> int:
    """The slot that holds the name, or the empty one that would. The table is never full."""
    head = word_at(data, start, end)
    mixed = (head ^ (np.uint64(scope) * _MIX)) * _MIX
    for at in range(start + 8, end, 8):
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ word_at(data, at, end)) * _MIX
    mask = len(slots) - 1
    slot = integer(((mixed ^ (mixed >> np.uint64(32))) * _MIX) >> np.uint64(33)) & mask
    while slots[slot, VALUE] != UNKNOWN and not (
        slots[slot, HEAD] == integer(head)
        and slots[slot, SIZE] == end - start
        and slots[slot, SCOPE] == scope
        and _is_same(data, start, text, slots[slot, START], end - start)
    ):
        slot = (slot + 1) & mask
    return slot


@scanner
def _enter(slots: Ints, text: Bytes, entries: Ints) -> None:
    for entry in range(len(entries)):
        start = entries[entry, START]
        end = start + entries[entry, SIZE]
        slot = find_slot(slots, text, entries[entry, SCOPE], text, start, end)
        for column in range(5):
            slots[slot, column] = entries[entry, column]
        slots[slot, HEAD] = integer(word_at(text, start, end))


@scanner
def _look_up(
    slots: Ints,
    text: Bytes,
    secret: int,
    data: Bytes,
    spans: Ints,
    column: int,
    scopes: Ints,
    values: Ints,
) -> int:
    unknown = 0
    for at in range(len(spans)):
        start, end = spans[at, column], spans[at, column + 1]
        expect_read(data, spans[min(at + _LOOK_AHEAD, len(spans) - 1), column])
        scope = secret + 2 * (scopes[at] if len(scopes) else 0) + (start < 0)
        if start < 0:
            start = end = 0
        values[at] = slots[find_slot(slots, text, scope, data, start, end), VALUE]
        unknown += values[at] == UNKNOWN
    return unknown


class Names:
    """Grows by doubling, and is at most a quarter full."""

    def __init__(self) -> None:
        self.slots = np.full((16, 5), UNKNOWN, dtype=np.int64)
        self.text = np.zeros(64, dtype=np.uint8)
        self.count = self.size = 0
        # Unknown to a producer, who therefore cannot pick keys that all share a slot.
        self._secret = secrets.randbits(61)

    def add(self, values: dict[tuple[int, bytes], int]) -> None:
        """Enter the values of new pairs of scope and name."""
        entries = np.zeros((len(values), 5), dtype=np.int64)
        entries[:, VALUE] = list(values.values())
        entries[:, SCOPE] = [scope for scope, _ in values]
        entries[:, SIZE] = [len(name) for _, name in values]
        entries[:, START] = self.size + np.cumsum(entries[:, SIZE]) - entries[:, SIZE]
        added = np.frombuffer(b"".join(name for _, name in values), dtype=np.uint8)
        if self.size + len(added) > len(self.text):
            self.text = np.resize(self.text, 2 * (self.size + len(added)))
        self.text[self.size : self.size + len(added)] = added
        self.count, self.size = self.count + len(values), self.size + len(added)
        if 4 * self.count > len(self.slots):
            entries = np.vstack([self.slots[self.slots[:, VALUE] != UNKNOWN], entries])
            self.slots = np.full((4 << self.count.bit_length(), 5), UNKNOWN, dtype=np.int64)
        _enter(self.slots, self.text, entries)

    def add_secret(self, values: dict[tuple[int, bytes | None], int]) -> None:
        """As `add`, for `look_up`. None is a name too: that of a span that is absent."""
        self.add(
            {
                (self._secret + 2 * scope + (name is None), name or b""): value
                for (scope, name), value in values.items()
            }
        )

    def look_up(self, data: Bytes, spans: Ints, column: int, scopes: Ints, values: Ints) -> int:
        """Fill in the value of each span, which starts at a column of its row. Returns how many
        were new. Without `scopes`, each is 0.
        """
        return _look_up(self.slots, self.text, self._secret, data, spans, column, scopes, values)
