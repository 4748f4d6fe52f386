"""Where things lie in the arrays that the kernels share.

A column gives three signals: its value, its departure from the season, and its jump from the recent
level. Each is seen over four spans, which makes twelve views. Two more watch its partner and its
runs of equal values. Arrays by column and view end with one more row, WORST, for the key as a
whole: the highest score of any column in each span, and in APART and STUCK.
"""

VALUE, SEASON, JUMP = range(3)
ROW, MEAN4, MEAN16, HELD = range(4)
SIGNALS, SPANS = 3, 4
APART, STUCK = SIGNALS * SPANS, SIGNALS * SPANS + 1  # both count as held
VIEWS = STUCK + 1
WORST = -1

# A window's estimate of a view.
HIGHEST, LOWEST, TOTAL, COUNT = range(4)

# A view's fused bounds. UP and DOWN are 1 over the distance to the bound, or 0 if none is known.
# Its score is its reach times TRUST. USUAL is the range shown to people.
CENTRE, UP, DOWN, TRUST, USUAL_UP, USUAL_DOWN = range(6)
BOUNDS = 6

# The last row: each view, and how far it reached towards its bound.
SEEN, REACH = range(2)

# What a column carries from row to row. FILLED has an entry for each signal's ring.
LAST, RUN, STEP, CHANGES, LEAST, LEVEL, SHIFT, BASE, MISS, RECENT, FILLED = range(11)
CARRIED = FILLED + SIGNALS
RING = 16

# A column's line to its partner, and 1 over the usual distance from it.
PARTNER, INTERCEPT, SLOPE, PRECISION = range(4)

# A slot of the season's profile.
EXPECTED, SLACK_BELOW, SLACK_ABOVE = range(3)

# What the key carries: of its episode, and two times.
SCORE, PEAK, CALM = range(3)
PREVIOUS, LAST_ABNORMAL = range(2)
