"""Rows to the lines that give their scores."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from rfm_stream.blocks import Block
from rfm_stream.cli.score.saved import Models
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.bad_cells import NamedCells
from rfm_stream.library.result import Result
from rfm_stream.shaping.ticks import KeyRows
from rfm_stream.shaping.times import rfc3339
from rfm_stream.shaping.windows import Windower, groups, with_holes
from rfm_stream.tasks.shapes import point_names

_NAMED_KEYS = 5


class ScoreLines:
    """`row` counts from 1, and a rejected row or spoiled curve keeps its number."""

    def __init__(self, models: Models, keeps_missing: bool) -> None:
        self._models, self._keeps_missing = models, keeps_missing
        self._length = next(iter(models.values())).fields.get("curve_length")
        self._windowers = defaultdict[str, Windower](
            lambda: Windower(1, 1, self._length, keeps_missing)
        )
        self._ticks: Counter[str] = Counter()
        self._last: dict[str, int] = {}
        self._records = 0
        self.unknown_keys: dict[str, None] = {}
        self.counts = Counter({"rows scored": 0, "outliers": 0})

    def check_columns(self, columns: tuple[str, ...]) -> None:
        own = {tuple(each.columns) for each in self._models.values()}
        if len(own) > 1:
            raise InputError(
                "the model's results differ in their columns: give the shaping options of its run"
            )
        if len(columns) != (count := len(own.pop())):
            raise SettingsError(
                f"the model has {count} columns, and --columns gives {len(columns)}"
            )

    def of_ticks(self, rows: KeyRows) -> list[dict[str, Any]]:
        """`row` counts the key's own."""
        key, before = rows.key or None, self._ticks[rows.key]
        self._ticks[rows.key] += len(rows.times)
        values = rows.in_columns(self._models[key].columns if key in self._models else rows.columns)
        if self._length:
            windower, filled = (
                self._windowers[""],
                rows.on_every_tick(values, self._length, self._last.get(rows.key)),
            )
            self._last[rows.key] = rows.times.item(-1)
            values, kept, _ = windower.fold(rows.key, *filled)
        else:
            is_missing = np.isnan(values)
            kept = np.flatnonzero(
                ~(is_missing.all(1) if self._keeps_missing else is_missing.any(1))
            )
            self.counts["rejected"] += len(values) - len(kept)
            values = values[kept]
        lines = self._score(key, values, before + 1 + kept, rows.positions[kept])
        for line, time in zip(lines, rows.times[kept].tolist(), strict=False):
            line["time"] = rfc3339(time)
        return lines

    def of(self, partition: str, block: Block) -> list[dict[str, Any]]:
        holes = np.sort([each.row for each in block.rejections])
        index = np.arange(len(block.rows))
        numbers = self._records + 1 + index + np.searchsorted(holes, index, side="right")
        self._records += len(block.rows) + len(holes)
        if self._length:
            block, index = with_holes(block), np.arange(len(block.rows) + len(holes))
        # Indices stand in for positions, to find each row's place again after grouping.
        indexed = Block(block.rows, index[: len(block.rows)], block.key_codes, block.keys)
        found: list[tuple[int, dict[str, Any]]] = []
        for key, rows, places in groups(indexed):
            if self._length:
                windower = self._windowers[partition]
                before = windower.points.seen(key)
                rows, ends, _ = windower.fold(key, rows, np.arange(len(rows)))
                places, own = places[ends], (before + ends + 1) // self._length
            else:
                own = numbers[places]
            lines = self._score(
                None if block.key_codes is None else key, rows, own, block.positions[places]
            )
            found += zip(places.tolist(), lines, strict=False)
        return [line for _, line in sorted(found, key=lambda pair: pair[0])]

    def _score(
        self, key: str | None, rows: Any, numbers: Any, positions: Any
    ) -> list[dict[str, Any]]:
        if key not in self._models:
            if len(self.unknown_keys) < _NAMED_KEYS:
                self.unknown_keys[str(key)] = None
            self.counts["skipped, as the model lacks their key"] += len(rows)
            return []
        if not len(rows):
            return []
        scores = self._models[key].score(rows, "keep" if self._keeps_missing else "reject")
        self.counts.update({"rows scored": len(rows), "outliers": int(scores.outlier.sum())})
        lines = [
            {"row": row, "distance": distance, "outlier": outlier}
            for row, distance, outlier in zip(
                numbers.tolist(), scores.distance.tolist(), scores.outlier.tolist(), strict=True
            )
        ]
        if self._keeps_missing and scores.outlier.any():
            self._name_bad_cells(
                self._models[key], rows[scores.outlier], compress(lines, scores.outlier)
            )
        if scores.cluster is not None:
            for line, cluster in zip(lines, scores.cluster.tolist(), strict=True):
                line["cluster"] = None if cluster < 0 else cluster
        for line, position in zip(lines, positions.tolist(), strict=True):
            line["position"] = position
            if key is not None:
                line["key"] = key
        return lines

    def _name_bad_cells(self, model: Result, rows: Any, lines: Iterator[dict[str, Any]]) -> None:
        scorer, names = model.cell_scorer, point_names(tuple(model.columns), self._length)
        found = NamedCells.of(scorer, rows, scorer.shares(rows)).documents(names)
        for line, cells in zip(lines, found, strict=True):
            line["cells"] = cells
