"""Many rows or samples to their keys, and a key's usual samples to its rows.

`keys` and `key_columns` do the same in NumPy. They take all that is unusual, and all of a quick
look, which compiles nothing.
"""

import math
from typing import Any

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import SECOND
from rfm_stream.jit import kernel
from rfm_stream.shaping.rates import LATER_RISES, RISES_SINCE_RESTART

_INDEX = 0x7FFFFFFFFFFF  # masking an index spares the test for a negative one


@kernel
def count_codes(codes: Ints, counts: Ints) -> None:
    for code in codes:
        counts[code & _INDEX] += 1


@kernel
def deal_out(
    times: Ints,
    codes: Ints,
    values: Floats,
    positions: Ints,
    origin: int,
    key_of: Ints,
    own_code: Ints,
    ends: Ints,
    dealt_times: Ints,
    dealt_codes: Ints,
    dealt_values: Floats,
    origins: Ints,
) -> None:
    """Each sample to the end of its key's so far."""
    for i in range(len(codes)):
        code = codes[i] & _INDEX
        key = key_of[code] & _INDEX
        at = ends[key] & _INDEX
        ends[key] = at + 1
        dealt_times[at], dealt_codes[at] = times[i], own_code[code]
        dealt_values[at], origins[at] = values[i], positions[i] | origin


@kernel
def deal_out_rows(
    rows: Floats, positions: Ints, codes: Ints, ends: Ints, dealt: Floats, dealt_positions: Ints
) -> None:
    for i in range(len(codes)):
        key = codes[i] & _INDEX
        at = ends[key] & _INDEX
        ends[key], dealt_positions[at] = at + 1, positions[i]
        for j in range(rows.shape[1]):
            dealt[at, j] = rows[i, j]


@kernel
def fill_cells(
    times: Ints,
    codes: Ints,
    values: Floats,
    origins: Ints,
    slots: Ints,
    start: int,
    every: int,
    is_first: bool,
    cells: Floats,
    cell_times: Ints,
    row_origins: Ints,
) -> bool:
    """A row for each tick from `start`. False if a name has no column, or a cell two samples."""
    for row in range(len(cells) if is_first else 0):
        row_origins[row] = -1
        for slot in range(cells.shape[1]):
            cells[row, slot] = math.nan
    row, begins = 0, start
    for i in range(len(times)):
        if not 0 <= times[i] - begins < every:
            row = (times[i] - start) // every & _INDEX
            begins = start + row * every
        slot = slots[codes[i] & _INDEX]
        if slot < 0 or cells[row, slot] == cells[row, slot]:
            return False
        cells[row, slot], cell_times[row, slot] = values[i], times[i]
        row_origins[row] = max(row_origins[row], origins[i])
    return True


@kernel
def follow_columns(
    cells: Floats, cell_times: Ints, first: int, codes: Ints, cumulative: Flags, state: Any
) -> bool:
    """Turns counters into rates, and moves on each column's record in `state`.

    `first` is the first row's tick. False if a guess of a kind proves wrong.
    """
    for slot in range(len(codes)):
        own, is_counter = state[codes[slot]], cumulative[slot]
        last, when, rises, guessed = own.value, own.time, own.rises + 0, own.guessed
        for row in range(len(cells) - 1, -1, -1):
            if cells[row, slot] == cells[row, slot]:
                own.seen = first + row
                break
        if not (is_counter or guessed):
            continue
        for row in range(len(cells)):
            x = cells[row, slot]
            falls = x < last or x < 0
            dips = falls and (x < 0 or x > last / 2)
            rises = 0 if falls and not dips and is_counter else rises + (x > last)
            guessed &= is_counter or not falls
            if guessed and (
                dips and rises >= RISES_SINCE_RESTART if is_counter else rises >= LATER_RISES
            ):
                return False
            if x == x:
                if is_counter:
                    rate = (x if falls else x - last) / ((cell_times[row, slot] - when) / SECOND)
                    cells[row, slot] = math.nan if dips or abs(rate) == math.inf else rate
                last, when = x, cell_times[row, slot]
        own.value, own.time, own.rises, own.guessed = last, when, min(rises, LATER_RISES), guessed
    return True


@kernel
def drop_empty_rows(cells: Floats, origins: Ints, first: int, every: int, times: Ints) -> int:
    """In place. `times` gets each one's that stays, from `first` on. Returns their number."""
    kept = 0
    for row in range(len(cells)):
        for slot in range(cells.shape[1]):
            if cells[row, slot] == cells[row, slot]:
                for each in range(cells.shape[1] if kept < row else 0):
                    cells[kept, each] = cells[row, each]
                origins[kept], times[kept] = origins[row], first + row * every
                kept += 1
                break
    return kept
