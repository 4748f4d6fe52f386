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
RADII, RADII_SPREAD = 1.5, 4.0  # kept within 1.5 + 4 / sqrt(coordinates) radii: a chi's far tail
LEAST_PART, LEAST_RADIUS = 0.1, 0.5  # so that a few equal windows cannot shrink the radius to 0
HALF_STEPS, HALF_SETTLED = 6, 0.95  # the tightest half is only a start, so it need not converge

# Consensus: two humps in one coordinate, which is how a small lasting change looks.
SPLIT_WINDOWS = 40  # fewer values show no shape
SPLIT_FROM, SPLIT_UP_TO = 1.4, 6.0  # sampling errors: narrower is one hump, and wider is drift
SPLIT_FRINGE = 20  # one value in so many just outside the majority may be a second hump too
SPLIT_REACH = 2.0  # times FAR_IN_ONE: values further out are outliers, and no hump
HUMP_WIDTH, HUMP_SHARE = 1.3, 0.48  # the larger hump is as tight as sampling, and about a majority
HALVES_APART = 2.7  # the halves of one normal hump lie so many of their own sd apart
GAP_CHANCE, GAP_CHANCE_FEW = 8.0, 80.0  # chance adds 8 / sqrt(windows) + 80 / windows to that
GAP_DRIFT_FROM, GAP_DRIFT = 1.7, 0.5  # a steady drift's halves are further apart, but also wider
AMPLE_STORE, SKEWED_SHARE = 100, 0.7  # in fewer windows, a skewed tail looks like a small hump
CLEAR_SHARE, CLEAR_GAP = 0.6, 4.0  # in an ample store, such a majority needs no wider gap
BORDER, THINNING = 0.12, 1.5  # a tail thins out from the border, by 1.5 sd of the counts near it

# Verdicts on the latest windows.
SHIFT_WINDOWS, LEAST_SHIFT = 8, 3  # a longer run is no burst; a small store settles for fewer
ASIDE = 2.5  # sd: a window lies this far to one side 6 times in 1,000, and a run of them never
INTERRUPTION = 3  # what an ordinary window costs a run, so that scattered bursts make none
MOST_MISSES, MOST_SETBACKS = 3, 4  # ordinary windows that end a run: in a row, and on balance
NAMED_FROM, NAMED_SHARE = 4.5, 0.7  # a column is named beyond chance, or if near the worst one

# Drift: outlying windows whose rows still look ordinary.
ORDINARY, JUMP = 3.0, 2.0  # sd of a row: how far drift may lead, and the step that is no drift
DRIFT_SLACK = 2  # times the kept windows' mean squared distance, as that of a difference of two
MOST_WIDENINGS = 8  # bounds the cost; each one reaches several times further than the last

# The threshold.
SENSITIVITY = 0.001  # the default: about one clean row in a default window
SAMPLED, LEAST_SAMPLED = 32, 12  # rows a window: a tenth of it, within what a store can afford
MOST_SAMPLED = 8192  # rows behind one threshold: its error is then about 2%
UPPER, COUNTED = 0.9, 0.99  # quantiles: the last that is fitted, and the one that counts rows
HEAVIEST = 5  # degrees of freedom of the heaviest clean tail: the fewest with a finite kurtosis
FEW_DISTANCES = 100  # with fewer, theory also steadies the count of clean rows
DOUBT, DOUBT_BY_REACH = 1.6, 4.0  # give about twice the standard error of a fitted log quantile
USUAL_WIDTH = 0.37  # log(0.9 quantile / median) of normal rows in 5 columns, where DOUBT holds
SETTLED = 0.002  # of the sample: a smaller change in the count of clean rows moves no quantile
TIED = 0.1  # if this quantile equals the median, most rows are equal and have no shape to fit
LEAST_SPARE = 5  # degrees of freedom of Hotelling's limit, which explodes with fewer
CLEARLY_HEAVIER = 0.08  # in log(0.9 quantile / median): three standard errors at 1,600 rows

# Counts and rounded values.
FINE, COARSE = 0.25, 2.5  # sd: a finer step leaves no lumps, and a coarser one is two states
GRID_ROWS, GRID_TIES = 256, 16  # of so many neighbours, one in 16 is equal on any such grid
LUMPY_ROWS = 500  # from so many on, the 0.99 quantile itself can bound a tail that lumps inflate
STEP_CLEARED, WHOLE_STEP = 0.5, 4.0  # the threshold clears half a step, or step / 4 of a fine one
THIN = 0.05  # sd: in a thinner direction, rounding may be all the spread there is
ROUNDING_ROWS = 2048  # enough to meet the least gap between values
ROUNDING_FAR, ROUNDING_SHARE = 3, 0.02  # the allowance must make 2% of rows this far ordinary
FLAT = 1e-9  # of its value: the sd of a column without spread, so that only a real change counts

# Long tails in single columns.
LONG_TAIL = 1.5  # times the normal threshold, or the shortest tail: from here on it hides others
TAIL_BY_CHANCE, TAIL_ROWS = 1.25, 200  # the 0.99 quantiles of so few rows differ by this much
TAIL_LEVEL, NORMAL_TAIL = 0.99, 2.576  # where tails are compared, and the normal one's size there

# Curves and clusters.
COMPONENTS, CURVES_AN_AXIS = 20, 10  # axes of a curve's distance, and the curves to trust each
FEW_IN_CLUSTER = 20  # sampled rows, or pairs of them: fewer say nothing of a cluster's shape
NEIGHBOURS, ROUND_WITHIN = 6, 4.0  # pairs a row; 4 / sqrt(pairs) is two standard errors

# Missing and bad cells.
LEAST_OF_USUAL = 0.25  # of a column's usual cells: a window with fewer is over twice as noisy
TIGHT = 0.02  # of a column's variance: what is left below this would drown in the windows' noise
MOST_EXPLAINED = 0.9  # of a column's variance, where its pairs contradict each other
TAIL_ROUNDS, TAIL_SETTLED = 4, 0.05  # a smaller change of the tail moves a threshold by 3% at most
CELL_ROUNDS, NEAR_WORST = 12, 0.6  # cells this near a row's worst are bad with it, to save rounds
SAMPLE_CUT = 3.7  # sd: `cellwise` calibrates without such cells, of which clean rows have few

# Notes.
NOTE_WINDOWS = 32  # their 1,000 sampled rows tell a share to about 1%
FLOOD_TIMES, FLOOD_SHARE = 10, 0.05  # far too many: ten times the promise, and one row in 20
FLOOD_WINDOWS, FLOOD_PART = 3, 0.25  # it must recur, in more windows than bursts usually take
FLOOD_RUN = 8  # or last as long as a shift, up to the newest window
LAG_FROM = 1.3  # times the spread within a window: a smaller drift takes no row far
FLOOD_CAUSE = 0.4  # of the first cause's share: a column with less is a bystander
SENTINEL_OTHERS, SENTINEL_GAP = 5, 0.5  # so many readings, half their quartile range from the value
SENTINEL_COLUMNS = 32  # bounds the cost in an image, where most pixels are flat
