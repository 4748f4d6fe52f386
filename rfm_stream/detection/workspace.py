"""The scoring kernel's work space: a block for each eight columns, with a row for each fact.

A key's arrays have a row for each column, so they are turned over for the length of a call.
"""

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection.layout import BOUNDS, CARRIED, FILLED, RING, SIGNALS, VIEWS
from rfm_stream.jit import subkernel
from rfm_stream.jit.lanes import LANES

# Where each array's rows begin. Those of views have a run of VIEWS rows for each of their facts.
LINKS = CARRIED
PROFILE = LINKS + 4
WINDOW = PROFILE + 3
BOUND = WINDOW + 4 * VIEWS
LAST_ROW = BOUND + BOUNDS * VIEWS
WORST_OF = LAST_ROW + 2 * VIEWS  # by span, and for APART and STUCK: the column's highest score
OTHER = WORST_OF + VIEWS  # the partner's value
OWN = OTHER + 1  # the column's score in this row
HEADS = OWN + 1  # in lane s, where the rings of signal s take their next entry
RINGS = HEADS + 1  # for each signal, one of its values, one of means and one of medians
BLOCK = LANES * (RINGS + SIGNALS * 3 * RING)

VALUES_KEPT, OTHERS_KEPT = 3, 12  # of a ring: no older entry is ever read


def new_room(width: int) -> Floats:
    return np.zeros(-(-width // LANES) * BLOCK + LANES)


@subkernel
def turn_in(table: Floats, width: int, work: Floats, row: int) -> None:
    for j in range(width):
        own, facts = work[j // LANES * BLOCK + row * LANES + j % LANES :], table[j]
        for fact in range(len(facts)):
            own[fact * LANES] = facts[fact]


@subkernel
def turn_out(table: Floats, width: int, work: Floats, row: int) -> None:
    for j in range(width):
        own, facts = work[j // LANES * BLOCK + row * LANES + j % LANES :], table[j]
        for fact in range(len(facts)):
            facts[fact] = own[fact * LANES]


@subkernel
def turn_rings(rings: Floats, carried: Floats, work: Floats, outwards: bool) -> None:
    """A column's rings go by its own count of values, and a block's by one head for all."""
    for j in range(len(rings)):
        block = work[j // LANES * BLOCK :]
        for s in range(SIGNALS):
            count, head = int(carried[j, FILLED + s]), int(block[HEADS * LANES + s])
            for kind in range(3):
                own = block[(RINGS + (3 * s + kind) * RING) * LANES + j % LANES :]
                kept = min(count, OTHERS_KEPT if kind else VALUES_KEPT)
                for age in range(1, (RING if outwards else kept) + 1):
                    ours, theirs = (head - age & RING - 1) * LANES, count - age & RING - 1
                    if outwards:
                        rings[j, s, theirs, kind] = own[ours] if age <= kept else 0.0
                    else:
                        own[ours] = rings[j, s, theirs, kind]
