"""Converts what the first detector stored of a key, so that a job goes on without learning anew.

Its pieces are msgpack pairs of the version and a content. `state` holds a head with the columns and
the open incident, plain numbers, arrays, and the names of the other pieces, each a window or a day.
Arrays by column end with a row for the key as a whole. A window has the highest, lowest, total and
count of 14 views: value, season and jump, each over 1, 4 and 16 rows and held, and two more.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection import state, tuning
from rfm_stream.detection.announcing import Announced
from rfm_stream.detection.kernels.windows import fuse, fuse_unrest, window_rows
from rfm_stream.detection.limits import limit_of
from rfm_stream.detection.state import ABOVE, BELOW, HELD, HELD_JUMP, JUMP, MEAN, ROW, WAYS, Record
from rfm_stream.detection.stored import KeyState
from rfm_stream.errors import Foreign

_HIGHEST, _LOWEST, _TOTAL, _COUNT = range(4)
_LAST, _SMALLEST_STEP, _CHANGES, _LEAST, _LEVEL = 0, 2, 3, 4, 5  # of what a column carried
_PEAK = 1
_LAST_ROW, _LAST_ABNORMAL = range(2)
_VALUE_VIEWS = 4
# The old view that stands for each new one. What held for 4 rows went about as far as their mean.
_OLD_VIEWS = {
    **{ROW: 0, HELD: 1, MEAN: 2, JUMP: 8, HELD_JUMP: 9},
    **{WAYS + ROW: 4, WAYS + HELD: 5, WAYS + MEAN: 6, WAYS + JUMP: 4, WAYS + HELD_JUMP: 5},
    state.RUN: 13,
}


class Converted(NamedTuple):
    learnt: KeyState | None  # None for a key that had no row yet
    announced: list[Announced]


def convert(pieces: Mapping[str, bytes], cycle: int, patience: int) -> Converted:
    """`cycle` is that of --season, and `patience` that of --accept-after, or 0."""
    try:
        head, old = _unpacked(pieces)
        if not old:
            return Converted(None, [])
        with np.errstate(all="ignore"):
            learnt = _learnt(tuple(head["columns"]), old, cycle)
        return Converted(learnt, _announced(head, old, learnt, patience))
    except (KeyError, IndexError, TypeError, ValueError, msgspec.DecodeError) as error:
        raise Foreign(f"a stored series is damaged or incomplete: {error!r}") from None


def _unpacked(pieces: Mapping[str, bytes]) -> tuple[dict[str, Any], dict[str, Any]]:
    def content(name: str) -> Any:
        version, content = msgspec.msgpack.decode(pieces[name])
        if version != 1:
            raise Foreign(f"a stored series has version {version}, which is not known here")
        return content

    def array(packed: list[Any]) -> Any:
        dtype, shape, data = packed
        return np.frombuffer(data, dtype).reshape(shape)

    head, old, arrays, stacks = content("state")
    old |= {name: array(packed) for name, packed in arrays.items()}
    for name, (shape, parts) in stacks.items():
        old[name] = np.array([array(content(part)) for part in parts]).reshape(shape)
    return head, old


def _learnt(columns: tuple[str, ...], old: dict[str, Any], cycle: int) -> KeyState:
    keys = np.array([_key(old, cycle)], state.KEY)
    all_series = np.array([state.new_series()] * len(columns), state.SERIES)
    scratch = np.empty(tuning.STORE)
    for column, (name, series) in enumerate(zip(columns, all_series, strict=True)):
        series["limit"], series["approach"] = limit_of(name)
        _set_grain(series, old["baseline.carried"][column], old["windows.store"][:, :, column])
        _set_windows(series, old["windows.store"][:, :, column], old["windows.open"][:, column])
        _set_season(series, keys[0], old, column)
        _keep_accepted(series, old["windows.accepted"][:, column], old["windows.settling"][column])
        fuse(series, scratch)

    ratios = (all_series["store"] / all_series["usual"][:, None])[:, :, : state.DRIFT]
    unrest = np.fmax.reduce(ratios, axis=(0, 2, 3))
    keys[0]["unrest"] = np.where(unrest > 0, unrest, np.nan)
    fuse_unrest(keys[0], scratch)
    return KeyState(columns, keys, all_series)


def _key(old: dict[str, Any], cycle: int) -> Record:
    key = state.new_key(old["baseline.every"], cycle)
    old_window = old["windows.full"] / 2 ** old["windows.halvings"]
    key["halvings"] = np.clip(round(np.log2(key["full_window"] / old_window)), 0, key["halvings"])
    key["stored"] = len(old["windows.store"])
    if key["stored"] >= 2 * tuning.FEWEST_WINDOWS:
        key["halvings"] = 0
    key["sequence"] = old["windows.sequence"]
    key["filled"] = min(old["windows.filled"], window_rows(key) - 1)
    key["rows"] = old["baseline.rows"]
    key["is_judged"] = key["rows"] >= tuning.LEARNING_ROWS
    key["last"] = old["baseline.clock"][_LAST_ROW]
    key["first"] = key["last"] - key["rows"] * key["every"]
    return key


def _set_grain(series: Record, carried: Floats, windows: Floats) -> None:
    """A typical move is about a third of the usual extreme jump, and at least the smallest step."""
    series["last"] = carried[_LAST]
    series["is_signed"] = carried[_LEAST] < 0
    series["signals"]["level"][state.VALUE] = carried[_LEVEL]
    series["signals"]["blocks"][state.VALUE] = carried[_LEVEL]
    series["signals"]["level"][state.SEASON] = np.nan
    if np.isfinite(carried[_SMALLEST_STEP]):
        jumps = windows[:, _HIGHEST, _OLD_VIEWS[JUMP]]
        series["unit"] = np.fmax(_median(jumps) / 3, carried[_SMALLEST_STEP])
        series["move"] = 1
        series["moves"] = max(carried[_CHANGES], 1)


def _set_windows(series: Record, windows: Floats, open_window: Floats) -> None:
    levels = windows[:, _TOTAL, 0] / windows[:, _COUNT, 0]
    kept = levels[-len(series["centres"]) :]
    series["centres"][len(series["centres"]) - len(kept) :] = kept
    centre = _median(levels[-tuning.RECENT :])

    # Each window's values were held against the centre of the windows before it.
    for number, window in enumerate(windows):
        before = levels[max(number - tuning.RECENT, 0) : max(number, 1)]
        series["store"][tuning.STORE - len(windows) + number] = _extremes(
            series, window[_HIGHEST], -window[_LOWEST], _median(before)
        )
    series["open"] = _extremes(series, open_window[_HIGHEST], -open_window[_LOWEST], centre)


def _extremes(series: Record, highs: Floats, negated_lows: Floats, centre: float) -> Floats:
    """One window's, by new view and side. An old view that was never seen has infinite ones."""
    extremes = np.full((state.VIEWS, state.SIDES), np.nan)
    for view, old_view in _OLD_VIEWS.items():
        base = centre if old_view < _VALUE_VIEWS else 0.0
        unit = 1.0 if view == state.RUN else series["unit"] or np.inf
        extremes[view, ABOVE] = (highs[old_view] - base) / unit
        extremes[view, BELOW] = (negated_lows[old_view] + base) / unit
    return np.where(np.isfinite(extremes), extremes.clip(0, 1e30), np.nan)


def _keep_accepted(series: Record, accepted: Floats, settling: float) -> None:
    """A change that was the new normal stays so, also one that was still being learnt."""
    centre = _median(series["centres"][-tuning.RECENT :])
    extremes = _extremes(series, accepted[0], accepted[1], centre)
    if settling and series["unit"]:
        shift = (series["last"] - centre) / series["unit"]
        recent = np.fmax(series["open"], series["store"][-1])
        extremes = np.fmax(extremes, recent)
        views = [first + way for first in (0, WAYS) for way in (ROW, HELD, MEAN)]
        side = ABOVE if shift > 0 else BELOW
        extremes[views, side] = np.fmax(extremes[views, side], abs(shift))
    series["accepted"] = np.nan_to_num(extremes)


def _set_season(series: Record, key: Record, old: dict[str, Any], column: int) -> None:
    """The old days had up to twice the slots. With --season none there were none."""
    totals, counts = old["season.slots"][:, :, column]
    days = [*old["season.days"][:, :, column], totals / counts]
    numbers = [*old["season.numbers"].astype(int), old["season.today"]]
    if not old["season.wanted"]:
        return

    slots = int(key["slots"])
    slot_of_old = np.arange(len(totals)) * slots // len(totals)
    for number, day in zip(numbers, days, strict=True):
        if old["season.today"] - number < state.KEPT_CYCLES:
            is_known = ~np.isnan(day)
            sums = np.bincount(slot_of_old[is_known], day[is_known], slots)
            first = number % state.KEPT_CYCLES * slots
            series["slot_means"][first : first + slots] = sums / np.bincount(
                slot_of_old[is_known], minlength=slots
            )
    # As if the last row lay in the slot before, so that the next works out what is expected.
    series["slot"] = (key["last"] - old["season.origin"]) * slots // key["cycle"] - 1


def _announced(
    head: dict[str, Any], old: dict[str, Any], learnt: KeyState, patience: int
) -> list[Announced]:
    """Put the columns of an open incident in a spell, so that it goes on for as long as they do."""
    opened = head["opened"]
    if opened is None:
        return []
    key = learnt.key[0]
    last_abnormal = max(int(old["baseline.clock"][_LAST_ABNORMAL]), opened)
    patience = patience or max(window_rows(key) // 2, tuning.PATIENCE_ROWS) * key["every"]

    held = [column["name"] for column in head["culprits"] if column["name"] in learnt.columns]
    for name in held:
        series = learnt.series[learnt.columns.index(name)]
        series["verdict"]["began"] = opened
        series["verdict"]["last_abnormal"] = last_abnormal
        series["calm"] = (key["last"] - last_abnormal) // key["every"]
        series["direction"] = 1 if series["last"] > series["centre"] else -1
        series["size"] = 0
        series["has_alarmed"] = True
        series["review"] = opened + patience // 2
    peak = float(old["baseline.episode"][_PEAK])
    return [Announced(opened, peak, head["culprits"], held, last_abnormal)]


def _median(numbers: Floats) -> float:
    known = numbers[np.isfinite(numbers)]
    return float(np.median(known)) if len(known) else np.nan
