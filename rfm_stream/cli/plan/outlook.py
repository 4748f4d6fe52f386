"""Works out what a window and a store cost and resist, before a job runs.

The chance of breakdown is exact for the paper's model, where each row is an outlier independently
of the others: a binomial tail for the window, inside a binomial tail for the store.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import bdtrc

from rfm_stream.errors import SettingsError
from rfm_stream.estimators.registry import estimators_of
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW, Settings
from rfm_stream.tasks.base import Task
from rfm_stream.tuning import SHIFT_WINDOWS

_ROUND_SIZES = [lead * 10**power for power in range(1, 6) for lead in (2, 5, 10)]
_LARGEST = 10**9
_MOST_COLUMNS = 100_000
_SMALLEST_WINDOW = 100
_SMALLEST_STORE = 20
_FILL_SECONDS = 10.0  # a suggested window should fill in this time
_RARE_WINDOW = 0.01  # the chances of breakdown that a suggestion should stay under
_RARE_RESULT = 1e-9
_ROUNDING = 1e-9  # so that a share of a count that is whole on paper counts as whole
_MEMORY_SHARE = 0.8  # of --max-memory, that stores and waiting rows may take
_MEGABYTE = 2**20
_SLACK = 1.125  # a store's buffer is an eighth larger than the store
_KEY_BYTES = 2000


@dataclass(frozen=True, kw_only=True)
class Load:
    """The stream to plan for. `rate` is rows a second, over all keys."""

    dimension: int
    rate: float
    outliers: float
    bursts: float = 0.0
    keys: int = 1
    follow: float = 3600.0  # seconds within which the result should follow a lasting change

    def __post_init__(self) -> None:
        _check_count("--dimension", self.dimension, _MOST_COLUMNS)
        _check_count("--keys", self.keys, _LARGEST)
        for flag, share in (("--outliers", self.outliers), ("--bursts", self.bursts)):
            if not 0 <= share <= 1:
                raise SettingsError(f"{flag} is a share from 0 to 1, such as 0.2, not {share}")
        for flag, value in (("--rate", self.rate), ("--follow", self.follow)):
            if not 1e-12 <= value <= 1e12:
                raise SettingsError(f"{flag} must be from 1e-12 to 1e12, such as 1000, not {value}")

    def seconds(self, rows: int) -> float:
        """Return the time in which one key gets so many rows."""
        return rows * self.keys / self.rate


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """What one choice of window and store gives. A breakdown is given as its chance."""

    window: int
    store: int
    window_breakdown: float
    breakdown: float
    memory_bytes: int
    window_seconds: float
    shift_seconds: float | None  # None if the store is too small to tell a shift from a burst
    change_seconds: float
    store_seconds: float


@dataclass(frozen=True)
class Plan:
    """The user's choice beside ours, with notes on what neither achieves."""

    chosen: Outlook  # the suggestion, where no window or store was given
    suggested: Outlook
    notes: list[str]


def _check_count(flag: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise SettingsError(f"{flag} is a whole number from 1 to {most:,}, not {count}")


def at_least(count: int, trials: int, chance: float) -> float:
    """Return the binomial tail: the chance of `count` or more hits in so many trials.

    >>> at_least(2, 3, 0.5)
    0.5
    """
    return float(bdtrc(count - 1, trials, chance)) if count <= trials else 0.0


def _breakdown_point(task: Task) -> float:
    """Return the share of outliers at which the task's estimator breaks down."""
    estimators = estimators_of(task.name)
    default = next(iter(estimators))
    stated = estimators[getattr(task, "estimator", default)].breakdown
    if isinstance(stated, str):  # it is stated in words where it is the user's own --trim
        return vars(task)["trim"]
    return stated


def _fatal_rows(task: Task, window: int) -> int:
    """Count the fewest outliers that break a window."""
    resisted = _breakdown_point(task) * window
    if task.name == "clusters":  # which resists as many as it trims, and breaks with one more
        return int(resisted + _ROUNDING) + 1
    return max(1, math.ceil(resisted - _ROUNDING))


def _fatal_windows(store: int) -> int:
    """Count the fewest broken windows that break the result."""
    return math.ceil(store / 2)


def _window_breakdown(task: Task, load: Load, window: int) -> float:
    return at_least(_fatal_rows(task, window), window, load.outliers)


def outlook(task: Task, load: Load, window: int, store: int) -> Outlook:
    _check_count("--window", window, _LARGEST)
    _check_count("--store", store, _LARGEST)
    columns = tuple(str(index) for index in range(load.dimension))
    estimate_size = task.bind(columns, window).size
    floats_per_key = _SLACK * store * estimate_size + window * load.dimension

    window_breakdown = load.bursts + (1 - load.bursts) * _window_breakdown(task, load, window)
    fatal_windows = _fatal_windows(store)
    # The result follows a change once the old windows are too few to break the new result.
    windows_to_follow = store - fatal_windows + 1
    can_tell_shift = store > 2 * SHIFT_WINDOWS
    return Outlook(
        window=window,
        store=store,
        window_breakdown=window_breakdown,
        breakdown=at_least(fatal_windows, store, min(window_breakdown, 1.0)),
        memory_bytes=load.keys * (int(8 * floats_per_key) + _KEY_BYTES),
        window_seconds=load.seconds(window),
        shift_seconds=load.seconds(SHIFT_WINDOWS * window) if can_tell_shift else None,
        change_seconds=load.seconds(windows_to_follow * window),
        store_seconds=load.seconds(store * window),
    )


def _round_size(
    is_safe: Callable[[int], bool], is_affordable: Callable[[int], bool], least: int
) -> int:
    """Choose the largest round size that is affordable, or a larger one if only that is safe."""
    sizes = [size for size in _ROUND_SIZES if size >= least]
    if not sizes:
        return least
    affordable = max(filter(is_affordable, sizes), default=sizes[0])
    for size in sizes:
        if size >= affordable and is_safe(size):
            return size
    return affordable


def _suggest_window(task: Task, load: Load) -> int:
    def is_safe(window: int) -> bool:
        return _window_breakdown(task, load, window) <= _RARE_WINDOW

    def is_affordable(window: int) -> bool:
        return window <= DEFAULT_WINDOW and load.seconds(window) <= _FILL_SECONDS

    # An accurate estimate takes some rows for each column, or for each cluster.
    least = _SMALLEST_WINDOW
    if task.name == "scatter":
        least = max(least, 20 * load.dimension)
    elif task.name == "clusters":
        least = max(least, 50 * getattr(task, "k", 1))
    return _round_size(is_safe, is_affordable, least)


def _suggest_store(task: Task, load: Load, window: int) -> int:
    def is_safe(store: int) -> bool:
        return outlook(task, load, window, store).breakdown <= _RARE_RESULT

    def is_affordable(store: int) -> bool:
        outcome = outlook(task, load, window, store)
        is_quick = outcome.change_seconds <= load.follow
        return store <= DEFAULT_STORE and is_quick and _fits_in_memory(outcome)

    return _round_size(is_safe, is_affordable, _SMALLEST_STORE)


def _fits_in_memory(outcome: Outlook) -> bool:
    return outcome.memory_bytes <= _MEMORY_SHARE * Settings().max_memory * _MEGABYTE


def make_plan(task: Task, load: Load, window: int | None = None, store: int | None = None) -> Plan:
    """Suggest a window and a store, and judge those that were given.

    >>> from rfm_stream import Scatter
    >>> load = Load(dimension=5, rate=1000, outliers=0.49)
    >>> round(make_plan(Scatter(), load, window=200, store=150).chosen.breakdown, 4)
    0.0229
    """
    best_window = _suggest_window(task, load)
    suggested = outlook(task, load, best_window, _suggest_store(task, load, best_window))

    if window is None:
        window = best_window
    if store is None:
        store = _suggest_store(task, load, window)
    chosen = outlook(task, load, window, store)
    return Plan(chosen, suggested, _notes(task, load, chosen))


def _notes(task: Task, load: Load, chosen: Outlook) -> list[str]:
    notes = []
    # The shares that break even the largest window, and even the largest store.
    most_outliers = round(_fatal_rows(task, _LARGEST) / _LARGEST, 6)
    most_bursts = round(_fatal_windows(_LARGEST) / _LARGEST, 6)
    if load.outliers and load.outliers >= most_outliers:
        advice = _advice_to_trim(task, load.outliers)
        notes.append(f"no window or store resists --outliers of {most_outliers:g} or more{advice}")
    if load.bursts and load.bursts >= most_bursts:
        notes.append(f"no window or store resists --bursts of {most_bursts:g} or more")

    if chosen.change_seconds > load.follow:
        notes.append(
            f"the result follows a change more slowly than --follow {load.follow:g}: "
            "only a smaller window or store, or more rows a key, would be quicker"
        )
    if not _fits_in_memory(chosen):
        megabytes = math.ceil(chosen.memory_bytes / _MEMORY_SHARE / _MEGABYTE)
        notes.append(f"run with --max-memory {megabytes} or more, or share the keys among daemons")
    if load.keys > Settings().max_keys:
        notes.append(f"run with --max-keys {load.keys} or more")
    return notes


def _advice_to_trim(task: Task, share: float) -> str:
    """Name --trim if that would resist this share. No trim resists a half."""
    if getattr(task, "trim", 0.5) < 0.5 and share < 0.5:
        return f": raise --trim above {share:g}"
    return ""
