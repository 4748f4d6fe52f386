"""All that the detector learns, declared field by field. It is stored as it is declared here.

A *series* is one column of one key. Times are microseconds, and NaN is a number not yet known.

A series has two *signals*: its distance from its centre, and from its season. Each is looked at in
five ways, and drift and runs of equal values make twelve *views*. A view has two *sides*, above and
below. Views are in the series' own `unit`, so that 32 bits can hold their extremes.
"""

from typing import Any

import numpy as np

from rfm_stream.detection import tuning

Record = Any  # one item of a structured array, as a kernel sees it
Records = np.ndarray

VALUE, SEASON = range(2)
SIGNALS = 2
ROW, HELD, MEAN, JUMP, HELD_JUMP = range(5)
WAYS = 5  # the view of a signal in one of these ways is `signal * WAYS + way`
DRIFT = SIGNALS * WAYS
RUN = DRIFT + 1
VIEWS = RUN + 1
FORECAST = VIEWS  # no view, but one more cause of a score
ABOVE, BELOW = range(2)
SIDES = 2

KEPT_CYCLES = 15  # so that the same weekday of two weeks is there, beside today
NEVER = -(2**62)


def declared(**fields: Any) -> np.dtype:
    """The fields fill their record, so that no stray byte is stored."""
    return np.dtype(list(fields.items()), align=True)


VERDICT = declared(
    score="<f8",  # 1 at the threshold, 0 for a row that is not notable
    expected="<f8",
    low="<f8",
    high="<f8",
    last_abnormal="<i8",  # the time of the latest abnormal row, also of an earlier spell
    began="<i8",  # the time at which the spell began, or NEVER outside one
    to_limit="<f8",  # how long until the limit is reached, while it is being approached
    cause="<i2",  # the view that stands out most, or FORECAST
    side="<i2",
    accepted="<i4",  # 1 if the latest spell ended by becoming the new normal
)

SIGNAL = declared(
    errors=("<f8", tuning.MEAN_ROWS),  # a ring of the latest
    jumps=("<f8", tuning.HELD_ROWS),  # a ring of the latest distances from `level`
    count="<i8",  # how many have gone into those rings
    blocks=("<f8", tuning.BLOCKS),  # a ring of the latest blocks' medians
    block=("<f8", tuning.BLOCK_ROWS),  # the values of the open one, in order of size
    level="<f8",  # the median of the blocks
)

SPELL = declared(
    began="<i8",
    ended="<i8",
    size="<f8",  # the farthest that it was from the centre
)

SERIES = declared(
    # The column's grain.
    last="<f8",  # value
    unit="<f8",  # its first move, or 0 until it has moved
    move="<f8",  # a running median of its moves, in units
    moves="<i8",
    rarity="<f8",  # near 1 if it had hardly ever moved when the yardsticks were fused, else near 0
    spikiness="<f8",  # then, the logarithm of how much further rows went than what held
    run="<f8",  # how often `last` has been repeated. It is NaN once that was accepted.
    highest=("<f8", 2),  # value, in the open window and in the one before
    lowest=("<f8", 2),
    resting="<f8",  # the latest value at the end of its range at which it stood still
    is_signed="<i8",  # 1 if it has been negative
    limit="<f8",  # that its name implies
    approach="<f8",  # 1 if that limit is reached by rising, -1 by falling
    # What is expected.
    signals=(SIGNAL, SIGNALS),
    level_total="<f8",  # of the recent level, over the open window
    level_count="<i8",
    centres=("<f8", 2 * tuning.FEWEST_WINDOWS),  # the latest windows' mean levels, newest last
    centre="<f8",
    trend="<f8",  # from one of those to the next, or 0 unless it is steady
    slot="<i8",  # of the season, counted from the epoch by the local clock
    slot_total="<f8",
    slot_count="<i8",
    slot_means=("<f8", KEPT_CYCLES * tuning.SLOTS),  # a ring, by that count
    slot_moves="<f8",  # their total in the open slot, in units
    slot_noise=("<f8", tuning.SLOTS),  # each slot's mean move, over the recent days
    usual_noise="<f8",  # the median of those
    profiles=("<f8", (2, 3)),  # daily and weekly, for the slot before, this one and the next
    drift="<f8",  # over a cycle
    # The windows' extremes, and the yardsticks that are fused from them.
    open=("<f4", (VIEWS, SIDES)),
    store=("<f4", (tuning.STORE, VIEWS, SIDES)),  # newest last
    accepted=("<f4", (VIEWS, SIDES)),  # the extremes of a change that is the new normal
    usual=("<f4", (VIEWS, SIDES)),  # infinite while a view cannot be judged
    record=("<f4", (VIEWS, SIDES)),
    # The present spell of abnormal rows, and earlier ones.
    calm="<i8",  # rows since its last abnormal one
    size="<f8",
    has_alarmed="<i8",  # 1 once its score has reached the threshold
    direction="<f8",  # 1 if it began above what was expected, -1 if below
    review="<i8",  # the time at which its growth is next looked at
    reviewed="<f8",  # its departure at the last such time
    spells=(SPELL, tuning.SPELLS),
    verdict=VERDICT,  # on the last row
)

KEY = declared(
    every="<i8",  # the length of a tick
    cycle="<i8",  # a day, unless --season gives another length
    slots="<i8",  # of a cycle
    rows="<i8",
    first="<i8",  # row's time
    last="<i8",
    is_judged="<i8",  # 1 once its learning has ended
    full_window="<i8",  # rows
    halvings="<i8",  # how much shorter than that windows still are
    filled="<i8",  # rows in the open window
    sequence="<i8",  # windows closed
    stored="<i8",
    # Each window's highest ratio of any series to its usual extreme, and their quantiles.
    open_unrest="<f8",
    unrest=("<f8", tuning.STORE),
    usual_unrest="<f8",
    high_unrest="<f8",
    peak="<f8",  # the highest score since no series was in a spell
)


def new_series() -> Record:
    series = _blank(SERIES)
    for name in (
        "unit",
        "move",
        "run",
        "level_total",
        "slot_total",
        "slot_moves",
        "slot_noise",
        "usual_noise",
        "trend",
        "accepted",
    ):
        series[name] = 0
    series["signals"]["errors"] = 0
    series["usual"] = np.inf
    series["record"] = np.inf
    series["slot"] = NEVER
    series["verdict"]["score"] = 0
    series["verdict"]["began"] = NEVER
    series["verdict"]["last_abnormal"] = NEVER
    return series


def new_key(every: int, cycle: int) -> Record:
    """A full window holds whole cycles, and the first ones are that halved down to a few rows."""
    cycle_rows = max(cycle / every, 1)
    full_window = round(cycle_rows * np.ceil(tuning.FIRST_WINDOW / cycle_rows))
    key = _blank(KEY)
    key["every"] = every
    key["cycle"] = cycle
    key["slots"] = min(int(cycle_rows), tuning.SLOTS)
    key["full_window"] = full_window
    key["halvings"] = int(np.log2(full_window / tuning.FIRST_WINDOW))
    key["usual_unrest"] = 1
    key["high_unrest"] = 1
    key["peak"] = 0
    return key


def _blank(dtype: np.dtype) -> Record:
    """A record whose floats are NaN, and whose other fields are 0."""

    def clear(array: Records) -> None:
        for name in array.dtype.names or ():
            clear(array[name])
        if array.dtype.kind == "f":
            array[...] = np.nan

    records = np.zeros(1, dtype)
    clear(records)
    return records[0]
