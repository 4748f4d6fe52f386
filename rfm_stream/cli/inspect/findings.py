"""What a source's rows show, as plain values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfm_stream.blocks import ANGLE, COUNTER, SECOND
from rfm_stream.cli.inspect.pinning import as_flags, as_toml, pinned
from rfm_stream.cli.inspect.reading import Inspection
from rfm_stream.settings import Settings
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.ticks import KeyRows
from rfm_stream.shaping.times import rfc3339

_SAMPLE_ROWS, _SAMPLE_KEYS = 3, 2


@dataclass
class _Key:
    first: int
    last: int
    every: int
    rows: int = 0
    cells: int = 0
    gaps: int = 0
    longest: int = 0
    columns: tuple[str, ...] = ()
    examples: list[dict[str, Any]] = field(default_factory=list)

    def add(self, rows: KeyRows) -> None:
        steps = np.diff(rows.times, prepend=self.last)
        self.gaps += int(np.count_nonzero(steps > 1.5 * rows.every))
        self.longest = max(self.longest, int(steps.max()))
        self.last, self.columns = int(rows.times[-1]), rows.columns
        # Not the first row, in which a counter has no rate yet.
        for row in row_objects(rows, slice(_SAMPLE_ROWS + 1 - min(self.rows, _SAMPLE_ROWS + 1))):
            self.examples = [*self.examples, row][-_SAMPLE_ROWS:]
        self.rows += len(rows.times)
        self.cells += int(np.count_nonzero(~np.isnan(rows.values)))


@dataclass
class _Column:
    kind: str
    keys: set[str] = field(default_factory=set)
    count: int = 0
    low: float = math.inf
    high: float = -math.inf


def row_objects(rows: KeyRows, chosen: slice = slice(None)) -> Iterator[dict[str, Any]]:
    for time, values in zip(rows.times[chosen].tolist(), rows.values[chosen].tolist(), strict=True):
        cells = (None if value != value else value for value in values)
        named = dict(zip(rows.columns, cells, strict=True))
        yield {"time": rfc3339(time), "key": rows.key or None, "values": named}


def findings(inspection: Inspection, settings: Settings) -> dict[str, Any]:
    keys, columns = _summarise(inspection)
    layout, shape = inspection.layout, inspection.layout.shape
    assert shape is not None
    producer = PRODUCERS[shape.producer]
    named = {kind: [x for x in columns if columns[x].kind == kind] for kind in (COUNTER, ANGLE)}
    cadences = {each.every for each in keys.values()}
    every = cadences.pop() if len(cadences) == 1 and shape.timed else None
    options = pinned(layout, settings.reading, every, named[COUNTER], named[ANGLE])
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
        "time": [list(each.fields) for each in shape.time],
        "key": list(shape.key),
        "names": list(shape.names),
        "left_out": [name for name in shape.ignored if name and name not in producer.ignored],
        "quality": list(shape.quality),
        "keys": [_key_fields(name, each) for name, each in sorted(keys.items())],
        "columns": [_column_fields(name, each, keys) for name, each in columns.items()],
        "counters": named[COUNTER],
        "rows": [row for name in sorted(keys)[:_SAMPLE_KEYS] for row in keys[name].examples],
        "options": as_flags(options),
        "toml": as_toml(options),
    }


def _summarise(inspection: Inspection) -> tuple[dict[str, _Key], dict[str, _Column]]:
    keys: dict[str, _Key] = {}
    columns: dict[str, _Column] = {}
    for rows in inspection.rows():
        if not len(rows.times):
            continue
        first = int(rows.times[0])
        keys.setdefault(rows.key, _Key(first, first, rows.every)).add(rows)
        counts = np.count_nonzero(~np.isnan(rows.values), axis=0).tolist()
        lows = np.fmin.reduce(rows.values, initial=math.inf).tolist()
        highs = np.fmax.reduce(rows.values, initial=-math.inf).tolist()
        for at, name in enumerate(rows.columns):
            column = columns.setdefault(name, _Column(rows.kinds[at]))
            column.keys.add(rows.key)
            column.kind = COUNTER if rows.kinds[at] == COUNTER else column.kind
            column.count += counts[at]
            column.low, column.high = min(column.low, lows[at]), max(column.high, highs[at])
    return keys, columns


def _key_fields(name: str, key: _Key) -> dict[str, Any]:
    return {
        "key": name or None,
        "rows": key.rows,
        "columns": len(key.columns),
        "every": key.every / SECOND,
        "from": rfc3339(key.first),
        "to": rfc3339(key.last),
        "gaps": key.gaps,
        "longest_gap": key.longest / SECOND if key.gaps else None,
        "empty": 1 - key.cells / (key.rows * len(key.columns)),
    }


def _column_fields(name: str, column: _Column, keys: dict[str, _Key]) -> dict[str, Any]:
    return {
        "name": name,
        "kind": column.kind,
        "keys": len(column.keys),
        "empty": 1 - column.count / sum(keys[each].rows for each in column.keys),
        "low": column.low if column.count else None,
        "high": column.high if column.count else None,
    }
