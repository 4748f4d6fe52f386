"""Says which columns raised an incident, and why."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection.incidents import rfc3339
from rfm_stream.detection.limits import limit_of
from rfm_stream.detection.state import Record, Records

_MOST_NAMED = 8
_LONGEST_FORECAST = 366 * 86_400e6
_SPANS = ("", " and stayed", " over 16 rows")
# By a verdict's cause, and then by its side.
_REASONS = (
    *[(f"above its range{span}", f"below its range{span}") for span in _SPANS],
    ("rose", "fell"),
    ("rose and stayed", "fell and stayed"),
    *[(f"high for this time{span}", f"low for this time{span}") for span in _SPANS],
    ("rose for this time", "fell for this time"),
    ("rose for this time and stayed", "fell for this time and stayed"),
    ("keeps rising", "keeps falling"),
    ("stuck", "stuck"),
    ("nears its limit", "nears its limit"),
)


def culprits(
    columns: Sequence[str], chosen: Sequence[int], time: int, values: Floats, verdicts: Records
) -> list[dict[str, Any]]:
    """Describe the chosen columns of one row, the highest score first."""
    order = np.argsort(-verdicts["score"][chosen], kind="stable")[:_MOST_NAMED]
    described = []
    for column in np.take(chosen, order).tolist():
        verdict = verdicts[column]
        numbers = {name: verdict[name] for name in ("expected", "low", "high")}
        fields: dict[str, Any] = {"name": columns[column]}
        for name, number in {"value": values[column], **numbers}.items():
            fields[name] = float(number) if math.isfinite(number) else None
        fields["reason"] = _REASONS[verdict["cause"]][verdict["side"]]
        described.append(fields | forecast_fields(columns[column], time, verdict))
    return described


def forecast_fields(column: str, time: int, verdict: Record) -> dict[str, Any]:
    """Say when a column will reach its limit, if it is on its way there."""
    if not verdict["to_limit"] < _LONGEST_FORECAST:
        return {}
    seconds = round((time + verdict["to_limit"]) / 1e6)
    return {"limit": limit_of(column).value, "reaches_limit": rfc3339(seconds * 1_000_000)}
