"""Sums up a source's rows by key and by column, in the values that `inspect --json` prints."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfm_stream.blocks import ANGLE, COUNTER, SECOND, Membership
from rfm_stream.cli.inspect.pinning import as_flags, as_toml, pinned
from rfm_stream.cli.inspect.reading import Inspection
from rfm_stream.settings import Settings
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.times import rfc3339

_EXAMPLE_ROWS = 3
_EXAMPLE_KEYS = 2
_GAP_TICKS = 1.5  # a longer step between two rows is a gap


@dataclass
class _KeySummary:
    """What the rows of one key have shown so far. Times are in microseconds."""

    first: int
    last: int
    every: int
    rows: int = 0
    filled_cells: int = 0
    gaps: int = 0
    longest_step: int = 0
    columns: tuple[str, ...] = ()
    examples: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=_EXAMPLE_ROWS))

    def add(self, rows: KeyRows) -> None:
        steps = np.diff(rows.times, prepend=self.last)
        self.gaps += int(np.count_nonzero(steps > _GAP_TICKS * rows.every))
        self.longest_step = max(self.longest_step, int(steps.max()))
        self.last = int(rows.times[-1])
        self.columns = rows.columns

        # One more is taken than is kept, which pushes out the first: a counter has no rate in it.
        wanted = max(_EXAMPLE_ROWS + 1 - self.rows, 0)
        self.examples.extend(row_objects(rows, slice(wanted)))
        self.rows += len(rows.times)
        self.filled_cells += int(np.count_nonzero(~np.isnan(rows.values)))

    def as_fields(self, key: str, membership: Membership) -> dict[str, Any]:
        return {
            "key": key or None,
            "group": membership.group or None,
            "labels": dict(membership.labels),
            "rows": self.rows,
            "columns": len(self.columns),
            "every": self.every / SECOND,
            "from": rfc3339(self.first),
            "to": rfc3339(self.last),
            "gaps": self.gaps,
            "longest_gap": self.longest_step / SECOND if self.gaps else None,
            "empty": 1 - self.filled_cells / (self.rows * len(self.columns)),
        }


@dataclass
class _ColumnSummary:
    """What one column has shown so far, over all the keys that have it."""

    kind: str
    keys: set[str] = field(default_factory=set)
    filled_cells: int = 0
    low: float = math.inf
    high: float = -math.inf

    def as_fields(self, name: str, keys: Mapping[str, _KeySummary]) -> dict[str, Any]:
        cells = sum(keys[key].rows for key in self.keys)
        return {
            "name": name,
            "kind": self.kind,
            "keys": len(self.keys),
            "empty": 1 - self.filled_cells / cells,
            "low": self.low if self.filled_cells else None,
            "high": self.high if self.filled_cells else None,
        }


def row_objects(rows: KeyRows, chosen: slice = slice(None)) -> Iterator[dict[str, Any]]:
    """Yield each of the chosen rows in plain values, with None for an empty cell."""
    for time, values in zip(rows.times[chosen].tolist(), rows.values[chosen].tolist(), strict=True):
        cells = [None if math.isnan(value) else value for value in values]
        named = dict(zip(rows.columns, cells, strict=True))
        yield {"time": rfc3339(time), "key": rows.key or None, "values": named}


def findings(inspection: Inspection, settings: Settings) -> dict[str, Any]:
    """Read the inspection's rows, and return all that they show."""
    keys, columns = _summarise(inspection)
    layout = inspection.layout
    shape = layout.shape
    assert shape is not None
    producer = PRODUCERS[shape.producer]

    counters = [name for name, column in columns.items() if column.kind == COUNTER]
    angles = [name for name, column in columns.items() if column.kind == ANGLE]
    cadences = {summary.every for summary in keys.values()}
    shared_cadence = cadences.pop() if len(cadences) == 1 and shape.timed else None
    options = pinned(layout, settings.reading, shared_cadence, counters, angles)

    not_left_out = {*producer.ignored, *shape.labels}
    examples: list[dict[str, Any]] = []
    for key in sorted(keys)[:_EXAMPLE_KEYS]:
        examples += keys[key].examples

    return {
        "source": settings.source,
        "format": layout.format,
        "shape": producer.title,
        "whole": inspection.is_whole,
        **inspection.counts,
        "rejected": [
            {"reason": reason, "count": count, "first": inspection.examples[reason]}
            for reason, count in inspection.rejected.items()
        ],
        "time": [list(choice.fields) for choice in shape.time],
        "key": list(shape.key),
        "names": list(shape.names),
        "labels": [name for name in shape.labels if name not in shape.key],
        "group": list(shape.group),
        "groups": _groups(inspection.memberships),
        "left_out": [name for name in shape.ignored if name and name not in not_left_out],
        "quality": list(shape.quality),
        "keys": [keys[key].as_fields(key, inspection.memberships[key]) for key in sorted(keys)],
        "columns": [column.as_fields(name, keys) for name, column in columns.items()],
        "counters": counters,
        "rows": examples,
        "options": as_flags(options),
        "toml": as_toml(options),
    }


def _groups(memberships: Mapping[str, Membership]) -> list[dict[str, Any]]:
    sizes = Counter(membership.group for membership in memberships.values() if membership.group)
    return [{"group": group, "keys": size} for group, size in sorted(sizes.items())]


def _summarise(inspection: Inspection) -> tuple[dict[str, _KeySummary], dict[str, _ColumnSummary]]:
    keys: dict[str, _KeySummary] = {}
    columns: dict[str, _ColumnSummary] = {}
    for rows in inspection.rows():
        if not len(rows.times):
            continue
        if rows.key not in keys:
            first = int(rows.times[0])
            keys[rows.key] = _KeySummary(first=first, last=first, every=rows.every)
        keys[rows.key].add(rows)
        _add_to_columns(rows, columns)
    return keys, columns


def _add_to_columns(rows: KeyRows, columns: dict[str, _ColumnSummary]) -> None:
    filled_cells = np.count_nonzero(~np.isnan(rows.values), axis=0).tolist()
    lows = np.fmin.reduce(rows.values, initial=math.inf).tolist()
    highs = np.fmax.reduce(rows.values, initial=-math.inf).tolist()
    for index, name in enumerate(rows.columns):
        column = columns.setdefault(name, _ColumnSummary(rows.kinds[index]))
        column.keys.add(rows.key)
        if rows.kinds[index] == COUNTER:  # it may be known as one only after its first rows
            column.kind = COUNTER
        column.filled_cells += filled_cells[index]
        column.low = min(column.low, lows[index])
        column.high = max(column.high, highs[index])
