"""The kernel that judges the new rows of many keys, and learns from them.

What is learnt does not depend on how rows are split between calls. A missing cell changes nothing
of its series, so a slow column is like any other.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.kernels.evidence import (
    drift_score,
    fitted_score,
    gather,
    leading_view,
    reach,
    run_score,
    side_of,
    sudden_step,
)
from rfm_stream.detection.kernels.forecast import forecast_score, time_by_spell, time_by_trend
from rfm_stream.detection.kernels.season import DAY, enter_slot, nearest_expected, slot_at
from rfm_stream.detection.kernels.spells import (
    begin_spell,
    end_spell,
    goes_on,
    is_expected,
    note_abnormal,
    note_calm,
    review,
)
from rfm_stream.detection.kernels.views import forget_level, measure, note_extremes, note_move
from rfm_stream.detection.kernels.windows import close_window, fuse, window_rows
from rfm_stream.detection.rule import EVIDENCE, Rule
from rfm_stream.detection.state import (
    ABOVE,
    BELOW,
    DRIFT,
    FORECAST,
    NEVER,
    ROW,
    RUN,
    SEASON,
    VALUE,
    VIEWS,
    WAYS,
    Record,
    Records,
)
from rfm_stream.detection.tuning import LEARNING_ROWS, NOTABLE, PATIENCE_ROWS, SLOTS, STAY, STORE
from rfm_stream.jit import BORROWS, inlined, kernel

_EVIDENCE = len(EVIDENCE)
_LARGEST = 1e290  # values are cut to this, so that a window's total stays finite


class Policy(NamedTuple):
    """The settings that the kernel heeds."""

    has_season: bool
    stay: float  # the score from which a row is abnormal
    patience: int  # how long a spell lasts before it may be accepted, or 0 for the default


class Runs(NamedTuple):
    """Runs of rows, each of one key, laid end to end."""

    keys: Ints  # by run: its key's place
    row_counts: Ints
    widths: Ints
    places: Ints  # of each run's series
    times: Ints
    local_times: Ints
    values: Floats  # row by row


class Findings(NamedTuple):
    """What the kernel writes."""

    verdicts: Records  # by cell
    peaks: Floats  # by row: NaN while learning, else the peak of the spells that ended there, or 0
    top_scores: Floats  # by run
    steps: Floats  # by cell with a score: see `sudden_step`
    evidence: Floats  # by cell, for fitting the rule. It has no rows if it is not wanted.


class Room(NamedTuple):
    """Working space for one cell."""

    views: Floats
    evidence: Floats
    scratch: Floats


def new_room(rule: Rule) -> Room:
    return Room(np.empty(VIEWS), np.empty(_EVIDENCE), np.empty(max(SLOTS, STORE, len(rule.biases))))


@kernel(**BORROWS)
def judge(
    keys: Records,
    all_series: Records,
    batch: Runs,
    rule: Rule,
    policy: Policy,
    room: Room,
    found: Findings,
) -> None:
    row = 0
    cell = 0
    first_place = 0
    for run in range(len(batch.keys)):
        key = keys[batch.keys[run]]
        places = batch.places[first_place : first_place + batch.widths[run]]
        first_place += len(places)
        found.top_scores[run] = 0.0
        for _ in range(batch.row_counts[run]):
            _begin_row(key, all_series, places, batch.times[row])
            score = _judge_row(key, all_series, places, batch, row, cell, rule, policy, room, found)
            found.top_scores[run] = max(found.top_scores[run], score)
            found.peaks[row] = _follow_peak(key, all_series, places, score)

            key.rows += 1
            key.filled += 1
            if key.filled >= window_rows(key):
                close_window(key, all_series, places, room.scratch)
            row += 1
            cell += len(places)


@inlined
def _begin_row(key: Record, all_series: Records, places: Ints, time: int) -> None:
    if not key.rows:
        key.first = time
    elif time < key.last:  # its clock was set back
        key.first += time - key.last
        for place in places:
            forget_level(all_series[place])
            if all_series[place].verdict.began != NEVER:
                end_spell(all_series[place])
    elif time - key.last > PATIENCE_ROWS * key.every:
        for place in places:
            forget_level(all_series[place])
    key.last = time
    # At a row a day, the rows of learning would take too long.
    key.is_judged = key.rows >= LEARNING_ROWS or time - key.first >= 2 * STORE * DAY


@inlined
def _judge_row(
    key: Record,
    all_series: Records,
    places: Ints,
    batch: Runs,
    row: int,
    cell: int,
    rule: Rule,
    policy: Policy,
    room: Room,
    found: Findings,
) -> float:
    """Give each cell its verdict, and return the highest score."""
    slot, off_middle = slot_at(key, batch.local_times[row])
    patience = policy.patience
    if not patience:
        patience = max(window_rows(key) // 2, PATIENCE_ROWS) * key.every
    highest = 0.0

    for column in range(len(places)):
        series = all_series[places[column]]
        value = batch.values[cell + column]
        verdict = series.verdict
        verdict.score = 0.0
        verdict.cause = ROW
        if math.isnan(value):
            if verdict.began != NEVER and key.last - verdict.last_abnormal > patience:
                end_spell(series)  # the column has gone
        else:
            if slot != series.slot:
                enter_slot(key, series, slot, room.scratch)
            level = series.signals[VALUE].level
            is_notable = _take_value(key, series, value, off_middle, policy, room)
            if key.is_judged and is_notable:
                gather(key, series, room.views, room.evidence)
                for at in range(_EVIDENCE if len(found.evidence) else 0):
                    found.evidence[cell + column, at] = room.evidence[at]
                verdict.score = fitted_score(rule, room.evidence, room.scratch)
                verdict.cause = leading_view(series, room.views)
            if key.is_judged:
                _add_plain_scores(key, series, room.views)
                _follow_spell(key, series, room.views, policy.stay, patience, room.scratch)
            if verdict.score > 0:
                step = sudden_step(key, series, room.views, level)
                found.steps[cell + column] = step if policy.has_season else math.inf

        found.verdicts[cell + column] = verdict
        highest = max(highest, verdict.score)
    return highest


@inlined
def _take_value(
    key: Record, series: Record, value: float, off_middle: float, policy: Policy, room: Room
) -> bool:
    """Measure the value's views and add them to the open window. Return whether it is notable."""
    value = min(max(value, -_LARGEST), _LARGEST)
    series.slot_total += value
    series.slot_count += 1
    seasonal = math.nan
    if policy.has_season:
        seasonal = nearest_expected(series, off_middle, value)

    had_moved = series.unit > 0
    note_move(series, value)
    if series.unit > 0 and not had_moved:
        fuse(series, room.scratch)

    measure(series, value, seasonal, room.views, room.scratch)
    note_extremes(series, room.views)
    _set_band(series, seasonal)
    ratio = reach(series, room.views)
    unrest = ratio * (1 - series.rarity)  # or one column's rare blips would hide another's fault
    if unrest > 0 and not key.open_unrest >= unrest:
        key.open_unrest = unrest
    return ratio > NOTABLE


@inlined
def _set_band(series: Record, seasonal: float) -> None:
    """Show the usual range about the season, or about the centre if that is narrower."""
    view = SEASON * WAYS + ROW
    expected = seasonal
    width = series.usual[view, ABOVE] + series.usual[view, BELOW]
    if math.isnan(seasonal) or not width < series.usual[ROW, ABOVE] + series.usual[ROW, BELOW]:
        view = ROW
        expected = series.centre

    verdict = series.verdict
    is_known = series.usual[view, ABOVE] < math.inf
    verdict.expected = expected
    verdict.low = expected - series.usual[view, BELOW] * series.unit if is_known else math.nan
    verdict.high = expected + series.usual[view, ABOVE] * series.unit if is_known else math.nan
    if not series.unit:  # it has never moved
        verdict.low = expected
        verdict.high = expected
    if verdict.low < 0 and not series.is_signed:
        verdict.low = 0.0


@inlined
def _add_plain_scores(key: Record, series: Record, own_views: Floats) -> None:
    verdict = series.verdict
    score = run_score(key, series, own_views)
    if score > verdict.score:
        verdict.score = score
        verdict.cause = RUN
    score = drift_score(key, series, own_views)
    if score > verdict.score:
        verdict.score = score
        verdict.cause = DRIFT
    if verdict.score > 0:
        verdict.side = side_of(own_views[verdict.cause])

    verdict.to_limit = time_by_trend(key, series)
    score = forecast_score(key, verdict.to_limit)
    if score > verdict.score:
        verdict.score = score
        verdict.cause = FORECAST
        verdict.side = side_of(series.approach)


@inlined
def _follow_spell(
    key: Record, series: Record, own_views: Floats, stay: float, patience: int, scratch: Floats
) -> None:
    verdict = series.verdict
    is_in_spell = verdict.began != NEVER
    if not (verdict.score >= stay or (is_in_spell and goes_on(series, own_views))):
        if is_in_spell:
            note_calm(series)
        return

    if not is_in_spell:
        begin_spell(series, key.last, patience)
    note_abnormal(series, own_views, key.last)
    if forecast_score(key, verdict.to_limit) >= stay:
        return  # what is heading for its limit is neither expected nor accepted
    if not math.isnan(series.limit):
        verdict.to_limit = time_by_spell(key, series)
    if is_expected(series, key.every):
        verdict.score = 0.0
    series.has_alarmed |= verdict.score >= stay / STAY
    if key.last >= series.review and verdict.last_abnormal == key.last:
        review(series, own_views, key.last, patience, scratch)


@inlined
def _follow_peak(key: Record, all_series: Records, places: Ints, score: float) -> float:
    """Return the row's entry in `Findings.peaks`."""
    if not key.is_judged:
        return math.nan
    for place in places:
        if all_series[place].verdict.began != NEVER:
            key.peak = max(key.peak, score)
            return 0.0
    peak = key.peak
    key.peak = 0.0
    return peak
