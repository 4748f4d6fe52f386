"""Saying which columns raised an incident, and why."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.scoring.series import views
from rfm_stream.scoring.series.baseline import Baseline
from rfm_stream.scoring.series.partners import PARTNER
from rfm_stream.scoring.series.season import DAY
from rfm_stream.scoring.series.views import APART, POOLED, SPANS

_MOST_NAMED = 8
_SIGNALS = (
    ("below its range", "above its range"),
    ("low for this time", "high for this time"),
    ("fell", "rose"),
)
_SPANS = ("", " over 4 rows", " over 16 rows", " and stayed")


def culprits(baseline: Baseline, columns: Sequence[str], row: Floats) -> list[dict[str, Any]]:
    """The columns that stand out in the row just scored, the farthest first."""
    scores = baseline.column_scores()
    apart = scores[:, APART].copy()
    scores[:, APART] = 0
    own = scores.max(1)
    # Both of a pair are apart when one is at fault, so that counts for no more than the threshold.
    rank = np.where(row == row, own + np.minimum(np.maximum(own, apart), 1), -1)
    order = np.argsort(-rank, kind="stable")[:_MOST_NAMED]
    expected, low, high = baseline.band(baseline.carried[:, views.BASE])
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
    if view > APART:
        return "stuck" if view == views.STUCK else "unsteady"
    above = baseline.scratch[views.SEEN, column, view] > baseline.bounds[views.CENTRE, column, view]
    return _SIGNALS[view // SPANS][int(above)] + _SPANS[view % SPANS]


def season_name(baseline: Baseline) -> str | None:
    """The cycle that some column is judged by, if any is yet."""
    season = baseline.season
    if not baseline.bounds[views.TRUST, :POOLED, views.SEASON * SPANS].any():
        return None
    if season.period != DAY:
        return f"{season.period / 1e6:g}s"
    return "daily and weekly" if len(season.days) >= 7 else "daily"
