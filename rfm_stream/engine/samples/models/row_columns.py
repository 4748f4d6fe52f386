"""Fits a key's rows, whose columns may come and go, to a task that needs the same ones always."""

from collections.abc import Sequence

import msgspec
import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import Rejection
from rfm_stream.reasons import MISSING_FIELD, NULL, listed
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.times import rfc3339


def usual_columns(early: Sequence[KeyRows], count: int, keeps_missing: bool) -> tuple[str, ...]:
    """The columns that half of the first `count` rows fill, or any, if missing cells are kept."""
    filled: dict[str, int] = {}
    seen = 0
    for rows in early:
        first = rows.values[: max(count - seen, 0)]
        seen += len(first)
        cell_counts = np.count_nonzero(~np.isnan(first), axis=0).tolist()
        for name, cells in zip(rows.columns, cell_counts, strict=True):
            filled[name] = filled.get(name, 0) + cells

    least = 1 if keeps_missing else max(seen / 2, 1)
    return tuple(name for name, cells in filled.items() if cells >= least)


def take_rows(rows: KeyRows, chosen: slice | Ints) -> KeyRows:
    return rows._replace(
        times=rows.times[chosen], values=rows.values[chosen], positions=rows.positions[chosen]
    )


def row_rejection(rows: KeyRows, row: int, lacking: list[str], fault: str | None) -> Rejection:
    """Reject a row for the columns that it lacks, or else for the fault of its whole key."""
    time = rfc3339(rows.times.item(row))
    cells = dict(zip(rows.columns, rows.values[row].tolist(), strict=True))
    raw = msgspec.json.encode({"time": time, "values": cells})
    position = rows.positions.item(row)
    key = rows.key or None
    if fault:
        return Rejection(position, MISSING_FIELD, fault, raw, key=key)
    return Rejection(position, NULL, f"no {listed(lacking)} at {time}", raw, key=key)
