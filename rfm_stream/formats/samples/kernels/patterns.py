"""JSON messages that repeat an earlier one's skeleton, read without hashing it again.

A pattern lists where the bytes between that message's slots are. Producers send their kinds of
message in turn, so each pattern remembers which one came after it.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import JSON_GRAMMAR, scan_decimal
from rfm_stream.formats.kernels.words import DECLINED, integer, is_repeat, scanner, step
from rfm_stream.formats.samples.kernels.slots import QUOTE, TEXT, may_open, plain_end

_PATTERNS, _MOST_SLOTS = 256, 126
_MOST_TEXTS = 16  # more are likely a schema, which `json_slots` passes over at once
# A pattern's first row. Each other has a gap's start and size, and the kind of the slot after it.
COUNT, SKELETON, FOLLOWER = range(3)
_EMPTY = DECLINED - 1  # in place of a count, as is DECLINED for a message that makes no pattern


def new_patterns() -> Ints:
    return np.zeros((_PATTERNS, _MOST_SLOTS + 2, 3), np.int64)


@step
def forget_patterns(patterns: Ints) -> None:
    for place in range(len(patterns)):
        patterns[place, 0, COUNT] = _EMPTY


@scanner
def note_pattern(
    patterns: Ints, skeleton: int, start: int, end: int, slots: Ints, count: int
) -> int:
    """Returns its place."""
    place = skeleton & _PATTERNS - 1
    own, texts = patterns[place], 0
    if count > _MOST_SLOTS or (own[0, COUNT] != _EMPTY and own[0, SKELETON] == skeleton):
        return place
    for slot in range(count):
        own[slot + 1, 0], own[slot + 1, 1] = start, slots[slot, 0] - start
        own[slot + 1, 2], start = slots[slot, 2], slots[slot, 1]
        texts += slots[slot, 2] == TEXT
    own[count + 1, 0], own[count + 1, 1] = start, end - start
    own[0, COUNT], own[0, SKELETON] = count if texts <= _MOST_TEXTS else DECLINED, skeleton
    return place


@step
def slots_by_pattern(
    data: Bytes, at: int, end: int, pattern: Ints, slots: Ints, numbers: Floats
) -> bool:
    """Fills in what `json_slots` would, but for the state of its scan."""
    count = pattern[0, COUNT]
    for slot in range(count + 1):
        row = np.uint64(slot + 1)
        start = at + pattern[row, 1]
        if start > end or not is_repeat(data, at, pattern[row, 0], pattern[row, 1]):
            return False
        if slot == count:
            return start == end
        if pattern[row, 2] == TEXT:
            at = plain_end(data, start, end, QUOTE)
            at = DECLINED if may_open(data, start, at) else at
        else:
            numbers[np.uint64(slot)], at = scan_decimal(data, start, end, integer(JSON_GRAMMAR))
        if at == DECLINED:
            return False
        own = slots[np.uint64(slot)]
        own[0], own[1], own[2] = start, at, pattern[row, 2]
    return False
