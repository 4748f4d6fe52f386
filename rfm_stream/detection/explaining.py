"""Saying what was expected, and which columns raised an incident and why."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection import layout
from rfm_stream.detection.baseline import Baseline
from rfm_stream.detection.layout import (
    APART,
    CENTRE,
    JUMP,
    PARTNER,
    SEASON,
    SPANS,
    TRUST,
    USUAL_DOWN,
    USUAL_UP,
    VALUE,
    WORST,
)
from rfm_stream.detection.season import DAY
from rfm_stream.jit import kernel

_MOST_NAMED = 8
_SIGNALS = (
    ("below its range", "above its range"),
    ("low for this time", "high for this time"),
    ("fell", "rose"),
)
_SPANS = ("", " over 4 rows", " over 16 rows", " and stayed")
_SPAN_OF = [*range(SPANS)] * layout.SIGNALS + [APART, layout.STUCK]


def band(baseline: Baseline, bases: Floats, levels: Floats) -> Floats:
    """Expected, low and high: the usual range of the season, else of the level, else of the value.

    `bases` and `levels` are (rows, columns).
    """
    bands = np.empty((3, *bases.shape))
    bases, levels = np.ascontiguousarray(bases), np.ascontiguousarray(levels)
    _bands(baseline.bounds, baseline.signed, bases, levels, bands)
    return bands


@kernel
def _bands(bounds: Floats, signed: Floats, bases: Floats, levels: Floats, bands: Floats) -> None:
    for i in range(len(bases)):
        for j in range(len(signed)):
            view, start = VALUE * SPANS, 0.0
            if bounds[TRUST, j, SEASON * SPANS] > 0 and bases[i, j] == bases[i, j]:
                view, start = SEASON * SPANS, bases[i, j]
            elif bounds[TRUST, j, JUMP * SPANS] > 0 and levels[i, j] == levels[i, j]:
                view, start = JUMP * SPANS, levels[i, j]
            expected = start + bounds[CENTRE, j, view]
            sides = expected - bounds[USUAL_DOWN, j, view], expected + bounds[USUAL_UP, j, view]
            for part in range(3):
                edge = sides[part - 1] if part else expected
                edge = 0.0 if edge <= 0 and not signed[j] else edge
                is_known = bounds[TRUST, j, VALUE * SPANS] > 0 and abs(edge) < math.inf
                bands[part, i, j] = edge if is_known else math.nan


def band_now(baseline: Baseline) -> Floats:
    carried = baseline.carried.T[:, None]
    return band(baseline, carried[layout.BASE], carried[layout.LEVEL])[:, 0]


def culprits(baseline: Baseline, columns: Sequence[str], row: Floats) -> list[dict[str, Any]]:
    """The columns that stand out in the row just scored, the farthest first."""
    bounds = baseline.bounds
    eased = bounds[layout.UP, WORST, _SPAN_OF]
    scores = baseline.last_row[layout.REACH, :WORST] * bounds[TRUST, :WORST] * eased
    apart = scores[:, APART].copy()
    scores[:, APART] = 0
    own = scores.max(1)
    # Both of a pair are apart when one is at fault, so that counts for no more than the threshold.
    rank = np.where(row == row, own + np.minimum(np.maximum(own, apart), 1), -1)
    order = np.argsort(-rank, kind="stable")[:_MOST_NAMED]
    expected, low, high = band_now(baseline)
    named = []
    for j in order[rank[order] >= min(rank.max() / 2, 1)]:
        view = APART if own[j] < min(apart[j], 1) else int(scores[j].argmax())
        numbers = {"value": row[j], "expected": expected[j], "low": low[j], "high": high[j]}
        named.append(
            {"name": columns[j]}
            | {name: float(x) if math.isfinite(x) else None for name, x in numbers.items()}
            | {"reason": _reason(baseline, columns, j, view)}
        )
    return named


def _reason(baseline: Baseline, columns: Sequence[str], column: int, view: int) -> str:
    if view == APART:
        return f"apart from {columns[int(baseline.partners.links[column, PARTNER])]}"
    if view == layout.STUCK:
        return "stuck"
    above = baseline.last_row[layout.SEEN, column, view] > baseline.bounds[CENTRE, column, view]
    return _SIGNALS[view // SPANS][int(above)] + _SPANS[view % SPANS]


def season_name(baseline: Baseline) -> str | None:
    """The cycle that some column is judged by, if any is yet."""
    season = baseline.season
    if not baseline.bounds[TRUST, :WORST, SEASON * SPANS].any():
        return None
    if season.period != DAY:
        return f"{season.period / 1e6:g}s"
    return "daily and weekly" if len(season.days) >= 7 else "daily"
