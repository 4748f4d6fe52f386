"""What the detector is given: a key's rows, and what the key's group has to say of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.detection.state import Records


class RowsOfKey(Protocol):
    """Rows that have the same columns. Times are microseconds, and rise but for a setback."""

    @property
    def key(self) -> str: ...
    @property
    def columns(self) -> tuple[str, ...]: ...
    @property
    def kinds(self) -> tuple[str, ...]: ...
    @property
    def every(self) -> int: ...
    @property
    def times(self) -> Ints: ...
    @property
    def values(self) -> Floats: ...


class Parting(NamedTuple):
    """A column has parted from the key's peers, or moved further off, or that is over."""

    time: int  # of a row
    column: str  # as the peers know it
    described: dict[str, Any] | None  # as a message does; None once it is over
    score: float
    last_abnormal: int
    accepted: bool = False
    rows: int = 0  # for which it has lasted
    previous_score: float = 0.0


class Company(NamedTuple):
    """What a key's group has to say of some of its rows."""

    partings: Sequence[Parting]
    # By cell: the logarithm of the ratio to what is expected, within which nothing is raised. It is
    # told which values are lower than that.
    leeway: Callable[[RowsOfKey, Flags], Floats]
    shared_name: Callable[[str], str]  # what the peers call a column
    # Whether a column is still parted, or is among `partings`. If not, the group has lost track.
    follows: Callable[[str], bool]


def excuse(verdicts: Records, values: Floats, leeway: Floats) -> None:
    """Take the score from each value whose ratio to what was expected is within its leeway."""
    expected = verdicts["expected"]
    with np.errstate(all="ignore"):
        room = np.expm1(leeway) * np.minimum(abs(values), abs(expected))
        is_beyond = abs(values - expected) >= room
    verdicts["score"][(leeway > 0) & ~is_beyond] = 0
