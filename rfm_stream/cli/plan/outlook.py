"""What a window and a store cost and resist, worked out before a job runs.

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
_FILL_SECONDS = 10.0
_RARE_WINDOW = 0.01
_RARE_RESULT = 1e-9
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
        """Until one key has that many."""
        return rows * self.keys / self.rate


@dataclass(frozen=True, kw_only=True)
class Outlook:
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
    chosen: Outlook  # the suggestion, where no window or store was given
    suggested: Outlook
    notes: list[str]


def _check_count(flag: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise SettingsError(f"{flag} is a whole number from 1 to {most:,}, not {count}")


def at_least(count: int, trials: int, chance: float) -> float:
    """The binomial tail.

    >>> at_least(2, 3, 0.5)
    0.5
    """
    return float(bdtrc(count - 1, trials, chance)) if count <= trials else 0.0


def _fatal_rows(task: Task, window: int) -> int:
    """The fewest outliers that break a window."""
    own = estimators_of(task.name)
    stated = own[getattr(task, "estimator", next(iter(own)))].breakdown
    trim = vars(task)["trim"] if isinstance(stated, str) else stated
    if task.name == "clusters":
        return int(trim * window + 1e-9) + 1
    return max(1, math.ceil(trim * window - 1e-9))


def _fatal_windows(task: Task, store: int) -> int:
    """The fewest broken windows that break the result."""
    trim = getattr(task, "fusion_trim", None)
    return math.ceil(store / 2) if trim is None else int(trim * store + 1e-9) + 1


def _window_breakdown(task: Task, load: Load, window: int) -> float:
    return at_least(_fatal_rows(task, window), window, load.outliers)


def outlook(task: Task, load: Load, window: int, store: int) -> Outlook:
    _check_count("--window", window, _LARGEST)
    _check_count("--store", store, _LARGEST)
    method = task.bind(tuple(map(str, range(load.dimension))), window)
    broken = load.bursts + (1 - load.bursts) * _window_breakdown(task, load, window)
    fatal = _fatal_windows(task, store)
    floats = _SLACK * store * method.size + window * load.dimension
    return Outlook(
        window=window,
        store=store,
        window_breakdown=broken,
        breakdown=at_least(fatal, store, min(broken, 1.0)),
        memory_bytes=load.keys * (int(8 * floats) + _KEY_BYTES),
        window_seconds=load.seconds(window),
        shift_seconds=load.seconds(SHIFT_WINDOWS * window) if store > 2 * SHIFT_WINDOWS else None,
        change_seconds=load.seconds((store - fatal + 1) * window),
        store_seconds=load.seconds(store * window),
    )


def _round_size(
    enough: Callable[[int], bool], affordable: Callable[[int], bool], least: int
) -> int:
    """The largest round size that is affordable, but at least `least`, and enough if any is."""
    sizes = [size for size in _ROUND_SIZES if size >= least] or [least]
    start = max(filter(affordable, sizes), default=sizes[0])
    return next((size for size in sizes if size >= start and enough(size)), start)


def _suggest_window(task: Task, load: Load) -> int:
    accurate = {"scatter": 20 * load.dimension, "clusters": 50 * getattr(task, "k", 1)}
    return _round_size(
        lambda size: _window_breakdown(task, load, size) <= _RARE_WINDOW,
        lambda size: size <= DEFAULT_WINDOW and load.seconds(size) <= _FILL_SECONDS,
        max(100, accurate.get(task.name, 0)),
    )


def _suggest_store(task: Task, load: Load, window: int) -> int:
    def affordable(size: int) -> bool:
        then = outlook(task, load, window, size)
        return size <= DEFAULT_STORE and then.change_seconds <= load.follow and _fits(then)

    return _round_size(
        lambda size: outlook(task, load, window, size).breakdown <= _RARE_RESULT, affordable, 20
    )


def _fits(outcome: Outlook) -> bool:
    return outcome.memory_bytes <= 0.8 * Settings().max_memory * 2**20


def make_plan(task: Task, load: Load, window: int | None = None, store: int | None = None) -> Plan:
    """
    >>> from rfm_stream import Scatter
    >>> load = Load(dimension=5, rate=1000, outliers=0.49)
    >>> round(make_plan(Scatter(), load, window=200, store=150).chosen.breakdown, 4)
    0.0229
    """
    best = _suggest_window(task, load)
    suggested = outlook(task, load, best, _suggest_store(task, load, best))
    window = best if window is None else window
    store = _suggest_store(task, load, window) if store is None else store
    chosen = outlook(task, load, window, store)
    return Plan(chosen, suggested, _notes(task, load, chosen))


def _notes(task: Task, load: Load, chosen: Outlook) -> list[str]:
    notes = []
    for flag, share, fatal, setting in (
        ("--outliers", load.outliers, _fatal_rows, "trim"),
        ("--bursts", load.bursts, _fatal_windows, "fusion_trim"),
    ):
        limit = round(fatal(task, _LARGEST) / _LARGEST, 6)
        if share and share >= limit:
            can_rise = getattr(task, setting, 0.5) < 0.5 and share < 0.5
            mend = f": raise --{setting.replace('_', '-')} above {share:g}" if can_rise else ""
            notes.append(f"no window or store resists {flag} of {limit:g} or more{mend}")
    if chosen.change_seconds > load.follow:
        notes.append(
            f"the result follows a change more slowly than --follow {load.follow:g}: "
            "only a smaller window or store, or more rows a key, would be quicker"
        )
    if not _fits(chosen):
        megabytes = math.ceil(chosen.memory_bytes / 0.8 / 2**20)
        notes.append(f"run with --max-memory {megabytes} or more, or share the keys among daemons")
    if load.keys > Settings().max_keys:
        notes.append(f"run with --max-keys {load.keys} or more")
    return notes
