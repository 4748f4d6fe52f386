"""Says what became of the records that a stage took in: windows, rejections and dropped values.

The stages of rows and those of samples both hand this to the outbox, which sends the dead letters.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Rejection

# The reasons for which the engine rejects a record that was read well.
KEY_LIMIT = "key_limit"
EXPIRED = "expired"
BROKEN_CURVE = "broken_curve"
REASONS = (KEY_LIMIT, EXPIRED, BROKEN_CURVE)

NO_POSITION = -1
_DETAILS = {
    EXPIRED: "its key expired before its window was full",
    BROKEN_CURVE: "another value of this curve was rejected, or never came",
}


@dataclass(slots=True)
class Group:
    """One key's share of a block."""

    key: str
    rows: Floats
    positions: Ints
    first_window: int  # this partition's count of the key's earlier windows
    windows: int  # how many these rows complete
    first_end: int  # how many of `rows` complete the first of them


class Dropped(NamedTuple):
    """Values that were read and later dropped. One dead letter may stand for several records."""

    letter: Rejection
    records: int


@dataclass(slots=True)
class Intake:
    """What became of one block."""

    records: int = 0
    tombstones: int = 0
    skipped: int = 0
    groups: list[Group] = field(default_factory=list)
    windows: list[Floats] = field(default_factory=list)  # in stacks, in the order of the groups
    rejections: list[Rejection] = field(default_factory=list)
    dropped: list[Dropped] = field(default_factory=list)


def dropped_letter(key: str, values: Floats, reason: str, is_folded: bool = True) -> Dropped:
    """Make the letter of one row, or of one curve, which was folded from a record a value."""
    raw = msgspec.json.encode(values.tolist())
    letter = Rejection(NO_POSITION, reason, _DETAILS[reason], raw, key=key)
    if is_folded:
        return Dropped(letter, int(np.isfinite(values).sum()))
    return Dropped(letter, min(len(values), 1))
