"""Turn messages into samples by templates, which `formats.samples.templates` writes.

A skeleton's hash leads to the runs of slots that name series: a count, then the first and last of
each. The hash of those leads to a template: a count, then a step for each value. A step is the
value's slot, its time's slot, its series' code, and how to read them.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import POINT, whole_decimal
from rfm_stream.formats.kernels.words import DECLINED, integer, scanner, step, word_at
from rfm_stream.formats.samples.kernels.cells import (
    NO_TIME,
    epoch_time,
    is_absent,
    is_words,
    scaled_decimal,
    time_of,
)
from rfm_stream.formats.samples.kernels.hashing import NOT_FOUND, hashed, look_up, mixed
from rfm_stream.formats.samples.kernels.packed import msgpack_slots, packed_time
from rfm_stream.formats.samples.kernels.patterns import (
    COUNT,
    FOLLOWER,
    SKELETON,
    forget_patterns,
    note_pattern,
    slots_by_pattern,
)
from rfm_stream.formats.samples.kernels.slots import (
    FIXED_INTEGER,
    PACKED,
    TEXT,
    cell_slots,
    json_slots,
    otlp_slots,
)

JSON, OTLP, GRAPHITE, MSGPACK = -1, -2, -3, -4  # in place of a delimiter
# What became of a message, where it is not a count of its samples.
SLOW, UNSEEN = -1, -2
# In place of a series' code, and of a time's slot.
NO_SERIES, NOT_YET_NAMED = -1, -3
FROM_KAFKA, FROM_POSITION = -1, -2
# The parts of a step. The last three are -1, 0 and -1 where they do not apply.
STEP_SIZE = 7
_SLOT, _TIME, _SERIES, _ALLOWS_WORDS, _SCALE, _TIME_LENGTH, _DIVISOR = range(STEP_SIZE)


class Rules(NamedTuple):
    """What is the same for all of a source's messages."""

    syntax: int
    mark: int  # the decimal one
    offset: int  # of the zone, in microseconds
    uses_key: int
    most_bytes: int
    schema: int = 0  # a number for each that msgpack was rewritten from


@step
def is_among(number: float, numbers: Floats) -> bool:
    found = False
    for at in range(len(numbers)):
        found |= number == numbers[at]
    return found


@scanner
def split(
    data: Bytes,
    start: int,
    end: int,
    rules: Rules,
    before: int,
    count: int,
    slots: Ints,
    numbers: Floats,
) -> tuple[int, int]:
    """`count` is that of the slots which are left in `slots` from the message at `before`."""
    syntax = rules.syntax
    if syntax == MSGPACK:
        return msgpack_slots(data, start, end, rules.schema, slots, numbers)
    if syntax == JSON:
        return json_slots(data, start, end, before, count, slots, numbers)
    if syntax == OTLP:
        return otlp_slots(data, start, end, slots, numbers)
    count, digest = cell_slots(data, start, end, ord(" ") if syntax == GRAPHITE else syntax, slots)
    for at in range(1, count if syntax == GRAPHITE else 0):  # its value and time, used or not
        if not abs(whole_decimal(data, slots[at, 0], slots[at, 1], integer(POINT))) >= 0:
            return DECLINED, digest
    return count, digest


@scanner
def identify(data: Bytes, key_start: int, key_end: int, slots: Ints, code: Ints, names: int) -> int:
    """The hash of the key, and of the runs of slots that are listed at `names` in `code`."""
    digest = hashed(mixed(integer(0), names), data, key_start, key_end)
    for at in range(names + 1, names + 1 + 2 * code[names], 2):
        digest = hashed(digest, data, slots[code[at], 0], slots[code[at + 1], 1])
    return digest


@step
def _number(data: Bytes, slots: Ints, numbers: Floats, slot: int, mark: int) -> float:
    if slots[slot, 2] == TEXT:
        return whole_decimal(data, slots[slot, 0], slots[slot, 1], mark)
    return numbers[slot]


@step
def _value(data: Bytes, slots: Ints, numbers: Floats, code: Ints, at: int, mark: int) -> float:
    """Of the step at `at`. NaN for an empty cell, and infinity if the reference path must say."""
    slot, divisor = code[at + _SLOT], code[at + _DIVISOR]
    start, end = slots[slot, 0], slots[slot, 1]
    if code[at + _SCALE] >= 0:
        number = scaled_decimal(data, start, end, code[at + _SCALE])
    else:
        number = _number(data, slots, numbers, slot, mark)
    if number != number:
        if slots[slot, 2] == PACKED:
            return np.nan if divisor < 0 else np.inf
        is_empty = is_absent(data, start, end)
        if code[at + _ALLOWS_WORDS]:
            is_empty |= is_words(data, start, end)
        is_plain = slots[slot, 2] == TEXT and divisor < 0 and code[at + _SCALE] < 0
        return np.nan if is_empty and is_plain else np.inf
    if divisor >= 0:
        below = _number(data, slots, numbers, divisor, integer(POINT))
        if below == 0:
            return np.nan
        number /= below
    return number if abs(number) < np.inf else np.inf


@step
def _time(data: Bytes, slots: Ints, numbers: Floats, slot: int, length: int, offset: int) -> int:
    start, end = slots[slot, 0], slots[slot, 1]
    if slots[slot, 2] == PACKED:
        return packed_time(data, slots, numbers, slot, length)
    if slots[slot, 2] == FIXED_INTEGER:
        return epoch_time(integer(word_at(data, start, end)))
    if length and length != end - start:
        return NO_TIME
    return time_of(data, start, end, offset)


@scanner
def fill(
    data: Bytes,
    spans: Ints,
    timestamps: Ints,
    rules: Rules,
    missing: Floats,
    table: Ints,
    code: Ints,
    slots: Ints,
    numbers: Floats,
    outcomes: Ints,
    samples: Ints,
    values: Floats,
    patterns: Ints,
) -> tuple[int, int]:
    """Returns how many messages and samples it has done, which is until there is no room.

    `outcomes` gets each message's, and the hash that was not found. `samples` has three rows:
    times, codes and positions.
    """
    filled, before, count, last = integer(0), integer(0), integer(0), integer(0)
    forget_patterns(patterns)
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        outcomes[message, 0] = SLOW
        if start < 0 or end - start > rules.most_bytes:
            continue
        expected = patterns[last, 0, FOLLOWER]
        if slots_by_pattern(data, start, end, patterns[expected], slots, numbers):
            count, digest, last = integer(0), patterns[expected, 0, SKELETON], expected
        else:
            count *= patterns[expected, 0, COUNT] < 0  # or the slots may have been changed
            count, digest = split(data, start, end, rules, before, count, slots, numbers)
            before = start
            if count == DECLINED:
                continue
            if rules.syntax == JSON:
                expected = note_pattern(patterns, digest, start, end, slots, count)
                patterns[last, 0, FOLLOWER] = last = expected
        found = look_up(table, digest)
        if found >= 0:
            key = (spans[message, 3], spans[message, 4]) if rules.uses_key else (start, start)
            digest = identify(data, key[0], key[1], slots, code, found)
            found = look_up(table, digest)
        if found < 0:
            outcomes[message, 0] = UNSEEN if found == NOT_FOUND else SLOW
            outcomes[message, 1] = digest
            continue
        if filled + code[found] > len(values):
            return message, filled
        first, timed_by, time, outcome = filled, len(slots), integer(NO_TIME), integer(0)
        for at in range(found + 1, found + 1 + STEP_SIZE * code[found], STEP_SIZE):
            number = _value(data, slots, numbers, code, at, rules.mark)
            if number == np.inf:
                outcome = integer(SLOW)
                break
            if number != number or is_among(number, missing):
                continue
            if code[at + _SERIES] == NOT_YET_NAMED:
                outcome, outcomes[message, 1] = integer(UNSEEN), digest
                break
            if code[at + _TIME] != timed_by:
                timed_by = code[at + _TIME]
                if timed_by == FROM_POSITION:
                    time = spans[message, 0] * 10**6
                elif timed_by == FROM_KAFKA:
                    time = timestamps[message] * 1000 if timestamps[message] >= 0 else NO_TIME
                else:
                    time = _time(
                        data, slots, numbers, timed_by, code[at + _TIME_LENGTH], rules.offset
                    )
            if time == NO_TIME:
                outcome = integer(SLOW)
                break
            if code[at + _SERIES] != NO_SERIES:
                samples[0, filled], samples[1, filled] = time, code[at + _SERIES]
                samples[2, filled], values[filled] = spans[message, 0], number
                filled += 1
        # A line of CSV without a number may be a blank one or a header, which is no record.
        if filled == first and code[found] and rules.syntax >= 0 and outcome == 0:
            outcome = integer(SLOW)
        filled = first if outcome else filled
        outcomes[message, 0] = outcome if outcome else filled - first
    return len(spans), filled
