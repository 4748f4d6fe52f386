"""All that is known of a group, declared field by field. It is stored as it is declared here.

Times are microseconds. Ticks are counted by the group, and only while it has rows, so an outage of
the collector ends no key. `tuning` says what a distance is.
"""

import numpy as np

from rfm_stream.detection.state import NEVER, Record, declared
from rfm_stream.fleet import tuning

# How a member stands to its peers in one column.
AMONG, PARTED, APART = range(3)

GROUP = declared(
    every="<i8",  # the length of a tick
    ticks="<i8",
    likeness="<f8",  # the usual share of the ticks in which the members are alike in most columns
    compared="<i8",  # ticks that this rests on
    has_rows="<i8",  # 1 while it is watched as a whole
    last_birth="<i8",  # tick
    replaced="<i8",  # how many keys were
    coldness="<f8",  # the members' usual mean, as `coldness` gives it
    sizes=("<f8", tuning.SIZES),  # a ring of the latest ticks'
    steady="<f8",  # their median
    slot="<i8",  # of the day, counted from the epoch
    least_sizes=("<f8", (tuning.DAYS + 1) * tuning.SLOTS),  # a ring, by that count
    short_ticks="<i8",  # for which half of the members have been missing
    lost_from="<f8",  # the size before a loss that is still open, or 0
    lost_at="<i8",
    lost_until="<i8",
)

RASH = declared(  # of errors on many members
    ticks="<i8",
    usual="<f8",  # onsets a tick
    recent="<f8",  # their fading sum
    score="<f8",  # as last reported, or 0 if there is no rash
    began="<i8",
    last="<i8",
    calm="<i8",
)

COLUMN = declared(
    compared="<i8",  # ticks
    typical="<f8",  # size of its values, near which distances turn from ratios to differences
    noise="<f8",  # the variance of a row's distance about its member's level
    offsets="<f8",  # the variance of the members' levels, beyond what noise explains
    likeness="<f8",  # the usual share of the ticks in which that is small
    variance="<f8",  # that, or the same at the last tick if it was more
    spreads="<f8",  # how many of its roots are the half width of the band
    lead="<f8",  # by how much the highest value is usually above the next
    outings=("<f8", 2),  # the two farthest of members that came back, the lesser first
    rises="<i8",  # of its members' values
    falls="<i8",  # or moves to a fraction, which a count does not make either
    counts_mishaps="<i8",  # 1 if its name says so
    onsets="<i8",  # at the last tick: the members that went from 0 to more
    rash=RASH,
    was_alike="<i8",  # 1 once it has had series of its own
)

MEMBER = declared(
    is_alive="<i8",
    is_generated="<i8",  # its name, so it will not be back once it has gone
    last="<i8",  # the tick of its last row
    learnt="<i8",  # rows, with those that it inherited
    inherited="<i8",  # the time at which it began on the group's baseline, or NEVER
)

CELL = declared(  # a column of a member
    rows="<i8",
    last="<f8",  # value
    level="<f8",
    standing="<i8",
    outside="<i8",  # rises with each row outside the band, and falls faster with each inside
    calm="<i8",  # ticks since its level was outside
    peak="<f8",  # the farthest level since it parted
    score="<f8",  # of that
    parted_at="<i8",
    last_outside="<i8",
)

# What the kernel finds. None of it is stored.
BORN, ENDED, HAS_PARTED, HAS_REJOINED, IS_ACCEPTED = range(5)
NOBODY = -1  # as a donor, or as the member of what befalls the whole group
SIZE = -1  # as the column of that

EVENT = declared(
    kind="<i8",
    time="<i8",
    member="<i8",
    other="<i8",  # a birth's donor, or a column
    last_outside="<i8",
    peers="<i8",
    score="<f8",
    previous_score="<f8",
    value="<f8",
    expected="<f8",
    low="<f8",
    high="<f8",
)

SUMMARY = declared(  # of one column at one tick
    median="<f8",
    mean="<f8",
    band="<f8",  # the distance that a new member may be from its donor
    doubt="<f8",  # and that by which the choice of members alone may move the median or the mean
)


def new_group(every: int) -> Record:
    group = np.zeros(1, GROUP)
    group["every"] = every
    group["last_birth"] = NEVER
    group["slot"] = NEVER
    group["least_sizes"] = np.nan
    return group
