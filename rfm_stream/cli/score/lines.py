"""Scores rows against saved results, and makes the line of output for each."""

from collections import Counter
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import SECOND, Block
from rfm_stream.cli.score.saved import Models, model_phase
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.bad_cells import NamedCells
from rfm_stream.library.result import Result
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.times import rfc3339
from rfm_stream.shaping.windowing.phase import Phase, Reached, lay_out
from rfm_stream.shaping.windowing.windows import Windower, groups, with_holes
from rfm_stream.tasks.shapes import point_names

Line = dict[str, Any]
_NAMED_KEYS = 5


class _Chosen(NamedTuple):
    """The rows or curves that can be scored, and the index of each in what they were made from."""

    rows: Floats
    indices: Ints  # for a curve, that of its last value


class ScoreLines:
    """Makes the lines of one source, and counts what it has scored and what it has not.

    A line's `row` counts from 1. A rejected row or a spoiled curve has no line, but uses up its
    number, so that the numbers match the input.
    """

    def __init__(self, models: Models, keeps_missing: bool) -> None:
        self._models = models
        self._keeps_missing = keeps_missing
        any_model = next(iter(models.values()))
        self._curve_length = any_model.fields.get("curve_length")
        self._windowers: dict[str, Windower] = {}  # by partition; they hold unfinished curves
        self._records = 0
        self._rows_of_key: Counter[str] = Counter()
        self._phases: dict[str, Phase] = {}  # by key
        self._reached: dict[str, Reached] = {}
        self.is_timed = False  # whether the source's rows have times
        self.unknown_keys: list[str] = []  # the first few that the models lack
        self.counts = Counter({"rows scored": 0, "outliers": 0})

    def check_columns(self, columns: tuple[str, ...]) -> None:
        """Refuse a source whose rows cannot be those of the models."""
        column_sets = {tuple(model.columns) for model in self._models.values()}
        if len(column_sets) > 1:
            raise InputError(
                "the model's results differ in their columns: give the shaping options of its run"
            )
        count = len(column_sets.pop())
        if len(columns) != count:
            raise SettingsError(
                f"the model has {count} columns, and --columns gives {len(columns)}"
            )

    def fields(self, *, of_samples: bool) -> list[str]:
        """Name all that a line may have."""
        applies = {
            "cluster": any("centres" in model for model in self._models.values()),
            "position": True,
            "key": None not in self._models,
            "time": of_samples,
            "cells": self._keeps_missing,
        }
        return ["row", "distance", "outlier", *compress(applies, applies.values())]

    def of_ticks(self, rows: KeyRows) -> list[Line]:
        """Score one key's rows that were made of samples. Here `row` counts the key's own."""
        key = rows.key or None
        rows_before = self._rows_of_key[rows.key]
        self._rows_of_key[rows.key] += len(rows.times)

        columns = self._models[key].columns if key in self._models else rows.columns
        values = rows.in_columns(columns)
        if self._curve_length:
            chosen = self._curves_of_ticks(rows, values, self._curve_length)
        else:
            chosen = self._usable_rows(values)

        numbers = rows_before + 1 + chosen.indices
        lines = self._score(key, chosen.rows, numbers, rows.positions[chosen.indices])
        # A key that the models lack has no lines.
        for line, time in zip(lines, rows.times[chosen.indices].tolist(), strict=False):
            line["time"] = rfc3339(time)
        return lines

    def of_block(self, partition: str, block: Block) -> list[Line]:
        """Score a block whose records are rows as they stand. The lines keep their order."""
        holes = np.sort([rejection.row for rejection in block.rejections])
        indices = np.arange(len(block.rows))
        holes_before = np.searchsorted(holes, indices, side="right")
        record_numbers = self._records + 1 + indices + holes_before
        self._records += len(block.rows) + len(holes)

        if self._curve_length:
            block = with_holes(block)  # so that a rejected value does not shift the later curves

        # Indices stand in for positions, so that each row's place is known again after grouping.
        indexed = Block(block.rows, np.arange(len(block.rows)), block.key_codes, block.keys)
        lines_by_index: dict[int, Line] = {}
        for key, rows, indices in groups(indexed):
            if self._curve_length:
                windower = self._windower(partition)
                values_before = windower.points.seen(key)
                rows, last_values, _ = windower.fold(key, rows, np.arange(len(rows)))
                indices = indices[last_values]
                numbers = (values_before + last_values + 1) // self._curve_length
            else:
                numbers = record_numbers[indices]

            model_key = None if block.key_codes is None else key
            lines = self._score(model_key, rows, numbers, block.positions[indices])
            lines_by_index.update(zip(indices.tolist(), lines, strict=False))
        return [lines_by_index[index] for index in sorted(lines_by_index)]

    def _windower(self, partition: str) -> Windower:
        if partition not in self._windowers:
            # It only folds values into curves, so its windows do not matter.
            self._windowers[partition] = Windower(1, 1, self._curve_length, self._keeps_missing)
        return self._windowers[partition]

    def _curves_of_ticks(self, rows: KeyRows, values: Floats, length: int) -> _Chosen:
        if rows.key not in self._phases:
            self._phases[rows.key] = self._phase_of(rows)
        phase = self._phases[rows.key]
        laid = lay_out(phase, length, rows.times, values, self._reached.get(rows.key))
        self._reached[rows.key] = laid.reached

        # All of a key's rows come through here, whatever their partition.
        folded = self._windower("").fold(rows.key, laid.values, laid.rows)
        if len(folded.spoiled):
            self.counts["skipped, as incomplete curves"] += len(folded.spoiled)
        return _Chosen(folded.rows, folded.positions)

    def _phase_of(self, rows: KeyRows) -> Phase:
        """Return where the model's curves began, or if it cannot tell, where this source does."""
        model = self._models.get(rows.key or None)
        phase = model_phase(model, rows.every) if model and self.is_timed else None
        if phase is None:
            return Phase.beginning_at(rows.times.item(0), rows.every)
        if phase.every != rows.every:
            seconds = phase.field()["every"]
            raise SettingsError(
                f"the model's curves have a point every {seconds:g} s, and this source has a row "
                f"every {rows.every / SECOND:g} s: give --every {seconds:g}s"
            )
        return phase

    def _usable_rows(self, values: Floats) -> _Chosen:
        is_missing = np.isnan(values)
        is_unusable = is_missing.all(axis=1) if self._keeps_missing else is_missing.any(axis=1)
        usable = np.flatnonzero(~is_unusable)
        self.counts["rejected"] += len(values) - len(usable)
        return _Chosen(values[usable], usable)

    def _score(self, key: str | None, rows: Floats, numbers: Ints, positions: Ints) -> list[Line]:
        """Make a line for each of one key's rows, or none if the models lack that key."""
        if key not in self._models:
            self._note_unknown_key(str(key), len(rows))
            return []
        if not len(rows):
            return []

        model = self._models[key]
        scores = model.score(rows, "keep" if self._keeps_missing else "reject")
        self.counts["rows scored"] += len(rows)
        self.counts["outliers"] += int(scores.outlier.sum())
        lines: list[Line] = [
            {"row": number, "distance": distance, "outlier": outlier}
            for number, distance, outlier in zip(
                numbers.tolist(), scores.distance.tolist(), scores.outlier.tolist(), strict=True
            )
        ]

        if self._keeps_missing and scores.outlier.any():
            outlier_lines = list(compress(lines, scores.outlier))
            self._name_bad_cells(model, rows[scores.outlier], outlier_lines)
        if scores.cluster is not None:
            for line, cluster in zip(lines, scores.cluster.tolist(), strict=True):
                line["cluster"] = None if cluster < 0 else cluster
        for line, position in zip(lines, positions.tolist(), strict=True):
            line["position"] = position
            if key is not None:
                line["key"] = key
        return lines

    def _note_unknown_key(self, key: str, rows: int) -> None:
        if key not in self.unknown_keys and len(self.unknown_keys) < _NAMED_KEYS:
            self.unknown_keys.append(key)
        self.counts["skipped, as the model lacks their key"] += rows

    def _name_bad_cells(self, model: Result, outliers: Floats, lines: list[Line]) -> None:
        scorer = model.cell_scorer
        names = point_names(tuple(model.columns), self._curve_length)
        bad_cells = NamedCells.of(scorer, outliers, scorer.shares(outliers)).documents(names)
        for line, cells in zip(lines, bad_cells, strict=True):
            line["cells"] = cells
