"""Holds a row's views against the yardsticks, and asks the fitted rule for a score."""

import math

from rfm_stream.arrays import Floats
from rfm_stream.detection.kernels.season import noise_of_hour
from rfm_stream.detection.kernels.small import higher
from rfm_stream.detection.rule import (
    EVIDENCE,
    HIGH_UNREST,
    NOISY_HOUR,
    OUT_OF_RANGE,
    OVER_RECORD,
    RARITY,
    SPIKINESS,
    USUAL_UNREST,
    Rule,
)
from rfm_stream.detection.state import (
    ABOVE,
    BELOW,
    DRIFT,
    HELD,
    HELD_JUMP,
    JUMP,
    MEAN,
    ROW,
    RUN,
    WAYS,
    Record,
)
from rfm_stream.detection.tuning import (
    BEYOND_RECORD,
    LEARNING_ROWS,
    LONG_RUN,
    NOTABLE,
    RECENT,
    SUDDEN,
)
from rfm_stream.jit import BORROWS, REORDER_SUMS, borrower, inlined, subkernel

_EVIDENCE = len(EVIDENCE)
_SPAN_OF_WAY = (ROW, HELD, MEAN, ROW, HELD)
# The rule sees ratios within these bounds. Less says nothing, and more says no more.
_LEAST_RATIO = 0.5
_MOST_RATIO = 1e4


@borrower
def side_of(view: float) -> int:
    return ABOVE if view > 0 else BELOW


@inlined
def times_usual(series: Record, views: Floats, view: int) -> float:
    """NaN for a view that could not be had, and 0 for one that cannot be judged yet."""
    return abs(views[view]) / series.usual[view, side_of(views[view])]


@inlined
def times_record(series: Record, views: Floats, view: int) -> float:
    return abs(views[view]) / series.record[view, side_of(views[view])]


@inlined
def reach(series: Record, views: Floats) -> float:
    """The highest ratio of any fitted view to its usual extreme."""
    highest = 0.0
    for view in range(DRIFT):
        ratio = times_usual(series, views, view)
        highest = ratio if ratio > highest else highest
    return highest


@borrower
def gather(key: Record, series: Record, views: Floats, evidence: Floats) -> None:
    """Fill in what the rule is given, as `rule.EVIDENCE` lists it."""
    for at in range(OUT_OF_RANGE):
        evidence[at] = 0.0
    for view in range(DRIFT):
        over_usual = times_usual(series, views, view)
        over_record = times_record(series, views, view)
        _raise(evidence, _SPAN_OF_WAY[view % WAYS], over_usual, over_record)
        if view % WAYS >= JUMP:
            _raise(evidence, JUMP, over_usual, over_record)
    evidence[OUT_OF_RANGE] = higher(times_usual(series, views, MEAN), 0.0)
    if key.last - key.first < key.cycle:
        _allow_for_a_morning(evidence, key.last - key.first > key.cycle / 24)
    # At a row a day, a key is judged before it has had all its rows of learning.
    maturity = math.sqrt(min(key.rows / LEARNING_ROWS, 1.0))
    for at in range(OUT_OF_RANGE + 1):
        evidence[at] = _log_of(evidence[at] * maturity)

    evidence[USUAL_UNREST] = _log_of(key.usual_unrest)
    evidence[HIGH_UNREST] = _log_of(key.high_unrest)
    evidence[RARITY] = series.rarity
    evidence[SPIKINESS] = series.spikiness
    evidence[NOISY_HOUR] = math.log(min(max(noise_of_hour(key, series), 1 / 4), 4.0))


@borrower
def _allow_for_a_morning(evidence: Floats, may_be_morning: bool) -> None:
    """Until a whole cycle has been seen, only what is sudden counts, and that for less.

    Within a key's first hour, no morning can have come.
    """
    for first in (0, OVER_RECORD):
        jump = evidence[first + JUMP]
        for at in range(first, first + OVER_RECORD):
            evidence[at] = min(evidence[at], jump) / (BEYOND_RECORD if may_be_morning else 1)
    evidence[OUT_OF_RANGE] = min(evidence[OUT_OF_RANGE], 1.0)


@borrower
def sudden_step(key: Record, series: Record, views: Floats, level: float) -> float:
    """How far a value has jumped from the recent level, as the logarithm of a ratio.

    It is 0 for a gradual change, which a morning or a weekend may explain until the key has seen
    each day of the week. From then on it is infinite.
    """
    age = key.last - key.first
    if age > (RECENT + 1) * key.cycle or series.verdict.cause == RUN:
        return math.inf
    step = abs(math.log(series.last / level)) if series.last * level > 0 else math.inf
    jump = higher(times_record(series, views, JUMP), times_record(series, views, HELD_JUMP))
    # Before two cycles, it has seen too little of the jumps of this hour.
    is_plain = age > 2 * key.cycle and jump > NOTABLE * NOTABLE
    return step if is_plain or (jump > NOTABLE and step > math.log(SUDDEN)) else 0.0


@inlined
def _raise(evidence: Floats, at: int, over_usual: float, over_record: float) -> None:
    evidence[at] = higher(evidence[at], over_usual)
    evidence[OVER_RECORD + at] = higher(evidence[OVER_RECORD + at], over_record)


@borrower
def _log_of(ratio: float) -> float:
    return math.log(min(ratio, _MOST_RATIO)) if ratio > _LEAST_RATIO else math.log(_LEAST_RATIO)


@subkernel(fastmath=REORDER_SUMS, **BORROWS)
def fitted_score(rule: Rule, evidence: Floats, scratch: Floats) -> float:
    units = len(rule.biases)
    for unit in range(units):
        weighed = rule.biases[unit]
        for at in range(_EVIDENCE):
            weighed += rule.hidden[unit, at] * evidence[at]
        scratch[unit] = weighed

    total = rule.offset
    for at in range(_EVIDENCE):
        total += rule.direct[at] * evidence[at]
    for unit in range(units):
        weighed = scratch[unit]
        total += rule.outputs[unit] * weighed / math.sqrt(1 + weighed * weighed)
    if total > 0:  # the rule levels off above the threshold, so size spreads the scores there
        total *= 1 + max(evidence[ROW], evidence[HELD], evidence[MEAN], 0.0) / 2
    return math.exp(total)


@inlined
def run_score(key: Record, series: Record, views: Floats) -> float:
    """The score of a value that is stuck. It is 0 unless that is notable."""
    ratio = times_usual(series, views, RUN)
    if not ratio > NOTABLE:
        return 0.0
    beyond_usual = ratio / LONG_RUN / _restlessness(key)
    return min(beyond_usual, times_record(series, views, RUN) / BEYOND_RECORD)


@inlined
def drift_score(key: Record, series: Record, views: Floats) -> float:
    """The score of a day's growth that has also carried the series out of its range."""
    growth = times_usual(series, views, DRIFT)
    if not (growth > NOTABLE and views[DRIFT] * views[MEAN] > 0):
        return 0.0
    out_of_range = min(times_usual(series, views, MEAN), times_usual(series, views, HELD))
    beyond_usual = min(growth / BEYOND_RECORD, out_of_range / NOTABLE)
    return min(beyond_usual / _restlessness(key), NOTABLE * times_record(series, views, DRIFT))


@borrower
def _restlessness(key: Record) -> float:
    """1, or more if most of the key's windows have something notable."""
    return max(key.usual_unrest / NOTABLE, 1.0)


@borrower
def leading_view(series: Record, views: Floats) -> int:
    """The fitted view that stands out most. One that is simpler to explain wins a close call."""
    leader = 0
    to_beat = 0.0
    for view in range(DRIFT):
        standing = times_usual(series, views, view) * times_record(series, views, view)
        if standing > to_beat:
            leader = view
            to_beat = BEYOND_RECORD * standing
    return leader
