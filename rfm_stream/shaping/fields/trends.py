"""How a field's numbers move from one record to the next: as a clock, a counter, or neither."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints

_FEWEST_VALUES = 10  # for a rise to be no chance
_MOST_SOURCES = 12  # that may take turns in one column


class _Pace(NamedTuple):
    """Steps are even if this share of them lies within this tolerance of their median."""

    share: float
    tolerance: float


# A column's steps are taken from row to row, and carry the jitter of each.
_COLUMN_PACE = _Pace(share=0.8, tolerance=0.05)
# A clock's are taken between its distinct times, once the jitter has been left out.
_CLOCK_PACE = _Pace(share=0.7, tolerance=0.03)


def column_rises(numbers: Sequence[float]) -> bool:
    """Whether nearly every step goes up, also where several sources take turns."""
    return any(map(_go_up, _steps_by_turn(numbers)))


def column_rises_evenly(numbers: Sequence[float]) -> bool:
    return any(
        _go_up(steps) and _are_even(steps, _COLUMN_PACE) for steps in _steps_by_turn(numbers)
    )


def column_always_rises(numbers: Sequence[float]) -> bool:
    if len(numbers) < _FEWEST_VALUES:
        return False
    return all(earlier < later for earlier, later in pairwise(numbers))


def never_fall(runs: Iterable[Sequence[float]]) -> bool:
    """Whether the runs often rise and do not fall, but for a reset now and then."""
    steps = [later - earlier for run in runs for earlier, later in pairwise(run)]
    rises = sum(step > 0 for step in steps)
    falls = sum(step < 0 for step in steps)
    return rises >= max(_FEWEST_VALUES - 1, len(steps) / 4) and falls <= rises / 50


def runs_forward(numbers: Floats) -> bool:
    """Whether they change, and seldom go back by more than a clock's jitter."""
    if numbers.min() == numbers.max():
        return False
    steps = np.diff(numbers)
    large_step = np.percentile(np.abs(steps), 99, method="lower")
    return bool(np.mean(steps > -0.1 * large_step) >= 0.95)


def ticks_evenly(numbers: Floats) -> bool:
    """Whether they are spaced as a clock's times are, and not as a count of bytes is."""
    steps = np.diff(np.unique(numbers))
    if not len(steps):
        return False
    jitter = 0.2 * np.percentile(steps, 90, method="higher")
    return _are_even(steps[steps >= jitter].tolist(), _CLOCK_PACE)


def steps_within(numbers: Floats, groups: Ints, order: Ints) -> Floats:
    """The steps between neighbours of one group. `order` puts each group's numbers together."""
    is_same_group = np.diff(groups[order]) == 0
    return np.diff(numbers[order])[is_same_group]


def _steps_by_turn(numbers: Sequence[float]) -> Iterator[list[float]]:
    """The steps that are not zero: to the next number, then to the next but one, and so on."""
    most_sources = min(len(numbers) // _FEWEST_VALUES, _MOST_SOURCES)
    for sources in range(1, most_sources + 1):
        pairs = zip(numbers, numbers[sources:], strict=False)
        yield [later - earlier for earlier, later in pairs if earlier != later]


def _go_up(steps: Sequence[float]) -> bool:
    rises = sum(step > 0 for step in steps)
    return len(steps) >= _FEWEST_VALUES - 1 and rises >= 0.9 * len(steps)


def _are_even(steps: Sequence[float], pace: _Pace) -> bool:
    usual = median(steps)
    close = sum(abs(step - usual) <= pace.tolerance * usual for step in steps)
    return close / len(steps) >= pace.share
