"""Every tuned constant of the incident method, with its reason.

They were chosen together, on three quarters of four labelled sets and on synthetic series.
`python -m benchmarks.accuracy ablation` shows what each rule earns. A change to the first group
changes the stored state, and so needs a new version in `pieces`.
"""

from typing import NamedTuple

FIRST_WINDOW = 24  # rows, at least: a new key has several windows to vote by the end of learning
FULL_WINDOW = 48  # rows, at least: at slow cadences a window takes as many cycles as this needs
FEWEST_WINDOWS = 4  # after a merge. Fewer cannot outvote one; more stay shorter than a day too long
STORE = 28  # windows, and days of the season: four of each weekday
SLOTS = 96  # of a day. Half-hours blur the morning's edge; finer ones cost memory
SAMPLE = 32  # rows that a window keeps for finding partners
SAMPLED_WINDOWS = 12  # 384 rows fix a correlation to about 0.05
RELINK = 4  # windows between searches for partners, which are costly; twice as many later


class Tuning(NamedTuple):
    # A bound lies at the farthest of three distances from the centre. Each tuple has an entry for
    # one row, the mean of 4, the mean of 16, and the held value.
    # 1. The usual extreme, plus this many spreads of the windows' extremes: for long tails.
    spreads: tuple[float, ...] = (3.2, 3.2, 3.2, 4.1)
    # 2. This many times the usual extreme: for short tails, whose extremes hardly vary.
    margin: tuple[float, ...] = (1.8, 1.9, 2.1, 2.0)
    # 3. This far beyond the window of this rank. Something brief has to beat nearly all windows.
    # Something that holds has to beat only those inside the first two distances, so the same fault
    # may have been in up to half of them.
    rank: tuple[float, ...] = (1.0, 0.93, 0.93)
    beyond: tuple[float, ...] = (2.0, 1.13, 1.13, 1.6)
    freak: float = 30.0  # a window this many times as far out as all others is a glitch, not a tail
    # A column whose louder windows span over `tame` times its quieter ones will be louder still.
    # Its scores are divided by the excess, up to `wildest`, to the power of wild * log(columns):
    # a key of many such columns always has one in a burst.
    tame: float = 1.25
    wild: float = 1.25
    wildest: float = 100.0
    even: float = 8.0  # the ratio counts up to this power of that of its flatter half

    # Floors under the usual extreme.
    steps: tuple[float, ...] = (1.0, 0.5, 0.25, 0.35)  # of the column's smallest step
    side: float = 0.29  # of both sides together, since a skewed column's short side is unsure
    held: float = 0.24  # of one row's: the held value of noise hardly leaves the centre
    held_of_mean: float = 4.0  # caps that floor; high enough to bind only under lone spikes
    # A mean's bound is at least this share of one row's, so that one spike counts only once.
    of_row: tuple[float, ...] = (0.0, 0.25, 0.07, 0.0)
    rare: float = 20.0  # changes that a nearly constant column makes before its blips are known

    # Scores are divided by 1 + young_windows / windows + young_rows / rows, since little history
    # shows little of the tail, and by 1 + many * sqrt(log(columns)), as more take more chances.
    young_windows: float = 0.3
    young_rows: float = 50.0
    many: float = 0.35
    learning_rows: int = 200  # of the key, before any incident
    fewest_cells: int = 100  # of a view, before it is scored

    # The weights of value, season, jump and partner. The last three rest on a fit that can lag.
    weights: tuple[float, ...] = (1.0, 0.85, 0.5, 0.9)
    helps: float = 0.75  # season and jump count only where they narrow the range to this share
    # In the first cycle, once this share of it has passed, a slow climb may be only the morning.
    # So jumps count for more, in every column, and the value for less.
    still: float = 1 / 24
    first_weights: tuple[float, ...] = (0.3, 0.0, 0.5, 0.5)
    level_rows: float = 32.0  # the recent level's memory: longer ones lag a warming machine
    shift_windows: float = 1.5  # the season follows a trend over this many full windows
    gap_ticks: float = 64.0  # after a longer gap the recent level is no longer recent

    # A key whose worst column comes near its bound in most windows has all its bounds moved out.
    # That is, by worst_beyond times its score in the window of this rank, or in the median one
    # times their spread; to a power, so that a key of plain noise is hardly eased.
    worst_power: float = 1.5
    worst_spreads: float = 1.0
    worst_rank: tuple[float, ...] = (0.85, 0.85, 0.85, 0.5)
    worst_beyond: tuple[float, ...] = (2.5, 2.5, 2.5, 2.6)

    days: int = 14  # in the daily profile: a fault at one hour of three days in a week is outvoted
    swing: float = 2.0  # a cycle counts if it is this many times a usual day's distance from it
    weekly: float = 2.0  # a weekday has its own profile if it differs this many times the usual
    slack: float = 0.5  # of the way to the neighbouring slots: an edge may come a little early
    related: float = 0.7  # the least correlation of partners; below it the line adds little
    bulk: float = 0.85  # of the rows set that line and its scale: office hours are a quarter
    farthest: float = 8.0  # cap on one row's distance from that line, so a spike is no parting
    stuck_beyond: float = 3.0  # times the longest sound run: the tail of runs is geometric
    stuck_rows: float = 10.0  # equal values in a row, for a column that usually never repeats

    stay: float = 0.62  # an incident lasts while above this share of the threshold,
    calm_rows: int = 36  # and closes after this many rows below: one fault, one incident
    # The default of accept_after: this share of a window, which grows to a day, or these ticks.
    accept_windows: float = 0.5
    accept_rows: int = 64
    lately: int = 7  # windows: an accepted change is forgotten after a whole week without it
    settle_windows: int = 2  # an accepted column is learnt anew for the open window and one more


TUNING = Tuning()
