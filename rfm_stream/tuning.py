"""Every number in consensus and scoring that is a choice, with its reason.

Guards against overflow and rounding, and sizes that only suit a cache, are no choices: they stay
beside their code. A change here changes results, so measure the tables of docs/methods again.

Import the module, never a name from it: only then does the kernels' cache see a change.
"sd" is a standard deviation, and a sampling error is what a window's size alone would explain.
"""

# Consensus: which windows agree with the majority.
CLING = 3.0  # sd: a value this near joins the majority, which so takes in 99.7% of normal ones
FAR_IN_ONE = 5.5  # sd in one coordinate: not reached by chance in 1,000 windows of 1,000 of them
SMALL_STORE = 4.0  # limits widen by 1 + this / windows, since a scale from few is uncertain
# A window is kept within RADII + RADII_SPREAD / sqrt(coordinates) radii: a chi's far tail.
RADII = 1.5
RADII_SPREAD = 4.0
# These floors keep a few equal windows from shrinking the radius to 0.
LEAST_PART = 0.1  # that one coordinate adds to the radius that sampling explains
LEAST_RADIUS = 0.5  # as a share of that radius
# The tightest half is only a start, so it need not converge.
HALF_STEPS = 6
HALF_SETTLED = 0.95  # a step that leaves this share of the radius is the last

# Consensus: two humps in one coordinate, which is how a small lasting change looks.
SPLIT_WINDOWS = 40  # fewer values show no shape
SPLIT_FROM = 1.4  # sampling errors: a narrower majority is one hump
SPLIT_UP_TO = 6.0  # sampling errors: a wider one is drift
SPLIT_FRINGE = 20  # one value in so many just outside the majority may be a second hump too
SPLIT_REACH = 2.0  # times FAR_IN_ONE: values further out are outliers, and no hump
HUMP_WIDTH = 1.3  # sampling errors: the larger hump is about as tight as sampling
HUMP_SHARE = 0.48  # and it is about a majority
HALVES_APART = 2.7  # the halves of one normal hump lie so many of their own sd apart
GAP_CHANCE = 8.0  # chance adds this / sqrt(windows) to that gap
GAP_CHANCE_FEW = 80.0  # and this / windows, which counts in a small store
GAP_DRIFT_FROM = 1.7  # a steady drift's halves are further apart, but also wider than this
GAP_DRIFT = 0.5  # the most that their width adds to the gap
AMPLE_STORE = 100  # in fewer windows, a skewed tail looks like a small hump
SKEWED_SHARE = 0.7  # so there, a larger majority than this is not split off
CLEAR_SHARE = 0.6  # in an ample store, a majority of this share is clear
CLEAR_GAP = 4.0  # and needs no wider gap than this
BORDER = 0.12  # of the way between the humps: how near to a place the counted values lie
THINNING = 1.5  # sd of those counts: by so much a tail thins out from the border

# Verdicts on the latest windows.
SHIFT_WINDOWS = 8  # a longer run is no burst
LEAST_SHIFT = 3  # a small store settles for fewer, down to this
ASIDE = 2.5  # sd: a window lies this far to one side 6 times in 1,000, and a run of them never
INTERRUPTION = 3  # what an ordinary window costs a run, so that scattered bursts make none
MOST_MISSES = 3  # so many ordinary windows in a row end a run
MOST_SETBACKS = 4  # and so do more than these, on balance
NAMED_FROM = 4.5  # sd: a column is named if it is beyond chance
NAMED_SHARE = 0.7  # or if it is this near to the worst one

# Changes of the baseline, and standard errors.
FALSE_CHANGES = 2e-5  # a window, in theory: far below the 1 in 10,000 that real rows should keep to
RARE = 0.2  # of a reference's blocks: a run of values that are rarer comes once in 10,000 windows
RUN = SHIFT_WINDOWS  # blocks: a longer run is no burst
BLOCKS = (1, 4, 16)  # windows: each size finds a change half as large as the last
REFERENCE_SIZES = (8, 12, 16, 24, 32, 48, 64)  # blocks: more would hardly lower the limits
LEAST_STORE = RUN + REFERENCE_SIZES[0]  # windows: a smaller one cannot show a change
DATED_WITHIN = 4  # runs: a change that is found at all began no longer ago
MOST_ALIKE = 0.95  # the correlation of neighbouring windows: beyond it they have no usual level
LEAST_ALIKE = -0.1  # a floor of 0 would make the errors of independent windows too large on average
FEW_FOR_LIKENESS = 8  # windows: fewer say nothing of that correlation

# Drift: outlying windows whose rows still look ordinary.
ORDINARY = 3.0  # sd of a row: how far drift may lead
JUMP = 2.0  # sd of a row: a larger step is no drift
DRIFT_SLACK = 2  # times the kept windows' mean squared distance, as that of a difference of two
MOST_WIDENINGS = 8  # bounds the cost; each one reaches several times further than the last

# The scatter of a window.
HEAVIEST_KEPT = 4  # degrees of freedom: the fit takes in a longer tail than the threshold passes
WIDER_BY_CHANCE = 5.0  # over sqrt(rows): three standard errors of the distances' width, as a share
TIE = 1e-9  # distances so near to each other are equal, since a change of unit rounds them anew
LEAST_FLAGGED = 2  # rows of a window: a value that recurs is a state, and not a glitch
LEAST_DEPARTURES = 5  # of many sizes: so many make a column sparse
DEPARTING_SHARE = 0.01  # and they must be this share of the rows
FAR_CELL = 6.0  # sd: no normal value lies so far
ABSURD_CELL = 100.0  # sd: no flag has so large an effect

# The threshold.
SENSITIVITY = 0.001  # the default: about one clean row in a default window
SAMPLED = 32  # a tenth of a window's rows is sampled, up to what a store can afford
LEAST_SAMPLED = 12  # and no fewer than these
MOST_SAMPLED = 8192  # rows behind one threshold: its error is then about 2%
UPPER = 0.9  # the last quantile that is fitted
COUNTED = 0.99  # the quantile that counts the clean rows
HEAVIEST = 5  # degrees of freedom of the heaviest clean tail: the fewest with a finite kurtosis
FEW_DISTANCES = 100  # with fewer, theory also steadies the count of clean rows
DOUBT = 1.6  # over sqrt(rows): about twice the standard error of a fitted log quantile
DOUBT_BY_REACH = 4.0  # how that error grows as the quantile lies further out
USUAL_WIDTH = 0.37  # log(0.9 quantile / median) of normal rows in 5 columns, where DOUBT holds
SETTLED = 0.002  # of the sample: a smaller change in the count of clean rows moves no quantile
TIED = 0.1  # if this quantile equals the median, most rows are equal and have no shape to fit
LEAST_SPARE = 5  # degrees of freedom of Hotelling's limit, which explodes with fewer
CLEARLY_HEAVIER = 0.08  # in log(0.9 quantile / median): three standard errors at 1,600 rows

# Ranked samples.
RANKED_WINDOWS = 64  # whose samples set a threshold: its error is then under 1%
KEPT_OF_CLEAN = 0.98  # the share of clean rows that a window keeps, between normal and long tails
ALIKE = 0.8  # the least correlation of log distances from a window and from the fused result

# Allowances.
SPARSE_ROWS = 512  # so many sampled rows tell whether one value fills most of a column
EMPHASIS = 2.0  # times the threshold: where a hidden group is put, since that threshold then rises
KEPT_REACH = 0.7  # of the way to such a group: kept rows that reach further are part of its tail
CLEAN_REACH = 0.65  # of that way: so far may a clean row lie, with no other cause for a flag
LEAST_APART = 3  # sampled rows: fewer show no direction

# Counts and rounded values.
FINE = 0.25  # sd: a finer step leaves no lumps
COARSE = 2.5  # sd: a coarser step parts two states
GRID_ROWS = 256  # so many rows are searched for a grid
GRID_TIES = 16  # one neighbour in so many is equal on any such grid
LUMPY_ROWS = 500  # from so many on, the 0.99 quantile itself can bound a tail that lumps inflate
STEP_CLEARED = 0.5  # the threshold clears this share of a step
WHOLE_STEP = 4.0  # or, of a fine one, the share step / this
THIN = 0.05  # sd: in a thinner direction, rounding may be all the spread there is
ROUNDING_ROWS = 2048  # enough to meet the least gap between values
ROUNDING_FAR = 3  # sd beyond a typical distance: from here on a row is far
ROUNDING_SHARE = 0.02  # of all rows: so many far ones must the allowance make ordinary
FLAT = 1e-9  # of its value: the sd of a column without spread, so that only a real change counts

# Long tails in single columns.
LONG_TAIL = 1.5  # times the normal threshold, or the shortest tail: from here on it hides others
TAIL_ROWS = 800  # fewer rows do not show a tail
TAIL_BY_CHANCE = 1.25  # the 0.99 quantiles of so few rows differ by this factor
TAIL_LEVEL = 0.99  # the quantile at which tails are compared
NORMAL_TAIL = 2.576  # sd: the normal tail's size there

# Curves and clusters.
COMPONENTS = 20  # the most axes of a curve's distance
CURVES_AN_AXIS = 10  # so many curves are needed to trust each
FEW_IN_CLUSTER = 20  # sampled rows, or pairs of them: fewer say nothing of a cluster's shape
NEIGHBOURS = 6  # each row is paired with so many others
ROUND_WITHIN = 4.0  # this / sqrt(pairs) is two standard errors

# Fused centres.
REFITS = 8  # times in a store: no centre drifts past another in an eighth of it
LEAST_FOR_A_TIE = 4  # windows: of two, neither is a majority
STRIP = 0.125  # of the way between two centres: how near to a place the counted rows lie
VALLEY = 0.8  # of the rows at two centres: halfway between the pieces of one cluster there are more

# Missing and bad cells.
LEAST_OF_USUAL = 0.25  # of a column's usual cells: a window with fewer is over twice as noisy
TIGHT = 0.02  # of a column's variance: what is left below this would drown in the windows' noise
MOST_EXPLAINED = 0.9  # of a column's variance, where its pairs contradict each other
TAIL_ROUNDS = 4  # the most times that the tail is fitted
TAIL_SETTLED = 0.05  # a smaller change of the tail moves a threshold by 3% at most
CELL_ROUNDS = 12  # the most times that a row is searched for further bad cells
NEAR_WORST = 0.6  # cells this near a row's worst are bad with it, to save rounds
SAMPLE_CUT = 3.7  # sd: `cellwise` calibrates without such cells, of which clean rows have few

# Notes.
NOTE_WINDOWS = 32  # their 1,000 sampled rows tell a share to about 1%
FLOOD_TIMES = 10  # a flood has so many times the outliers that were promised
FLOOD_SHARE = 0.05  # and at least this share of the rows
FLOOD_WINDOWS = 3  # it must recur in so many windows
FLOOD_PART = 0.25  # and in this share of them, which is more than bursts usually take
FLOOD_RUN = 8  # or last as long as a shift, up to the newest window
LAG_FROM = 1.3  # times the spread within a window: a smaller drift takes no row far
FLOOD_CAUSE = 0.4  # of the first cause's share: a column with less is a bystander
SENTINEL_OTHERS = 5  # a value that stands for "missing" needs so many other readings beside it
SENTINEL_GAP = 0.5  # of their quartile range: so far must they lie from it
SENTINEL_COLUMNS = 32  # bounds the cost in an image, where most pixels are flat
