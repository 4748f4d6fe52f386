"""Every tuned number of groups and situations, with its reason.

A *distance* is the logarithm of a ratio, so 0.1 is about a tenth more or less. Ticks are a group's
own: those in which it has a row.
"""

import math

# Peers.
FEWEST_PEERS = 3  # of whom two can outvote one
LEVEL_ROWS = 32  # a member's level is its mean distance over about so many, so noise counts less
FARTHEST = 3.0  # a row counts as no further off, so that one glitch is soon forgotten
USUAL_ROWS = 256  # over which a group's habits are averaged, so that one outage does not move them
ALIKE = 0.35  # members whose levels spread by more than this are not doing the same job
LEAST_BAND = math.log(1.5)  # a share of the load that is less uneven than this is no fault
SPREADS = 5.0  # the half width of the band, in a large group
USUAL_SPREAD = 0.1  # of the levels of pods, which a small group is taken to have in part,
MADE_UP_PEERS = 4  # as if it had so many more members
LASTING_ROWS = 8  # outside the band, before a member has parted: longer than a start-up or a pause
SURE_SCORE = 2.0  # of a member at the band's edge. It is 1 at 0.7 of that, where one parts.
SETTLING_TICKS = 40  # before a group compares anything. A key's cadence shows in fewer.
RASH_TIMES = 3.0  # the usual rate of errors, which a busy hour may bring,
RASH_ONSETS = 4.0  # and so many more, or so many standard deviations, are a rash

# Churn. These also shape the stored arrays, and so need a new version in `stored`.
SIZES = 128  # ticks, whose median size is the steady one: longer than a deploy's overlap
SLOTS = 48  # of a day, for each of which the least size is kept
DAYS = 7

END_TICKS = 30  # without a row, after which a key has ended: longer than a restart
CHURNING = 3  # keys that were replaced, after which any key of the group may end quietly
YOUTH = 2 * 86_400_000_000  # microseconds, in which a new key closes a whole window of its own
COLD = 1.2  # the distance that a new key may be off in its first row, with its caches empty
WARMING_ROWS = 6  # halve that. It is a tenth after an hour of minutes.
HALF = 0.55  # of the steady size: half, also of an odd number
MOSTLY = 0.75  # of a size is near enough to it
LOSS_TICKS = 5  # for which members must be missing, as for a silence

# Situations.
TOGETHER_TICKS = 16  # within which incidents began together: a weak change takes so long to show
RARE = 0.1  # of the keys have a label that links them, as a node does and a zone does not
WIDE = 3  # open incidents, with which a situation also takes late ones of the same trouble
EVIDENCE_A_DECADE = (
    0.42  # of keys: a weight of 2.3 opens a situation among 100, and 3.5 among 1,000
)
CERTAIN = 100.0  # the weight of a silence, which is enough for any job
