"""Every tuned number outside the fitted rule, with its reason.

The rule was fitted with these, so fit it again after a change. Those of the first group also shape
the stored arrays, and so need a new version in `stored`.
"""

STORE = 28  # windows: four of each weekday, once a window holds a day
RECENT = 7  # windows and days that say where a column lies now: a week, so 3 bad ones are outvoted
SLOTS = 48  # of a day. Finer ones cost memory, and interpolation makes up for them.
HELD_ROWS = 4  # enough that lone spikes do not hold, and few enough to be prompt
MEAN_ROWS = 16  # brings out a shift of a quarter of the size that one row shows
BLOCK_ROWS = 6  # the recent level is the median of BLOCKS such blocks' medians,
BLOCKS = 5  # so a burst of two blocks leaves it alone, and it follows a step in 18 rows
SPELLS = 12  # remembered of each column: two months of a weekly job, and a monthly one beside it

FIRST_WINDOW = 2 * RECENT  # rows, at least, so that a window of daily rows holds whole weeks
FEWEST_WINDOWS = 4  # after a merge. With more, windows stay shorter than a day for too long.
LEARNING_ROWS = 200  # with fewer, a key has seen too little of its tails
FIRST_MOVE = 0.05  # of a column's first move counts as typical, so a constant's step stands out
LEAST_SIDE = 0.15  # of both sides together is the least yardstick, since a short side is unsure
GLITCH = 30.0  # times the next highest extreme is no reading, and sets no record
NOTABLE = 1.25  # times the usual extreme. The rule is not asked about less, which saves time.

STAY = 0.6  # of the threshold: a spell goes on while its score is this high,
CALM_ROWS = 24  # and ends after so many rows below it, so that one fault is one incident
PATIENCE_ROWS = 64  # the least before a change is accepted; also a gap that outdates a level
LONG_RUN = 5.0  # times the usual one is a stuck value. The labelled sets hold too few to fit that.
BEYOND_RECORD = 2.0  # is plainly more than before: for a run, a drift, and a spell that recurs
HORIZON = 3  # windows within which a limit is worth a page: days, once windows are full
GROWTH = 1.1  # of a score, after which the situation that may come of it is told again
SEASON_DOUBT = 3.0  # divides a score there, if a cycle that is not yet known could explain it
WEIGHT_A_ROW = 1.3  # is the most that each abnormal row multiplies its weight there
SUDDEN = 1.5  # times the recent level is a jump that no morning brings
