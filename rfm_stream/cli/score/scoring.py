"""Scores rows against saved results, a block at a time."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfm_stream.arrays import Flags, Floats, Ints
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

_NAMED_KEYS = 5


class Verdicts(NamedTuple):
    """What is said of some rows, by column."""

    fields: dict[str, NDArray[Any]]  # a `cluster` of -1 is none, and so are `cells` of None
    carried: Sequence[Any] = ()  # as in a block


class _Chosen(NamedTuple):
    """The rows or curves that can be scored, and the index of each in what they were made from."""

    rows: Floats
    indices: Ints  # for a curve, that of its last value


class SourceScorer:
    """Scores the rows of one source, and counts what it has scored and what it has not.

    A verdict's `row` counts from 1. A rejected row or a spoiled curve has no verdict, but uses up
    its number, so that the numbers match the input.
    """

    def __init__(self, models: Models, keeps_missing: bool) -> None:
        self._models = models
        self._keeps_missing = keeps_missing
        any_model = next(iter(models.values()))
        self._curve_length = any_model.fields.get("curve_length")
        self._has_clusters = any("centres" in model for model in models.values())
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
        """Name all that a verdict may have."""
        applies = {
            "cluster": self._has_clusters,
            "position": True,
            "key": None not in self._models,
            "time": of_samples,
            "cells": self._keeps_missing,
        }
        return ["row", "distance", "outlier", *compress(applies, applies.values())]

    def of_ticks(self, rows: KeyRows) -> Verdicts | None:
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
        fields = self._score(key, chosen.rows, numbers, rows.positions[chosen.indices])
        if fields is None:
            return None
        fields["time"] = np.array([rfc3339(time) for time in rows.times[chosen.indices].tolist()])
        return Verdicts(fields)

    def of_block(self, partition: str, block: Block) -> Verdicts | None:
        """Score a block whose records are rows as they stand. The verdicts keep their order."""
        holes = np.sort([rejection.row for rejection in block.rejections])
        indices = np.arange(len(block.rows))
        holes_before = np.searchsorted(holes, indices, side="right")
        record_numbers = self._records + 1 + indices + holes_before
        self._records += len(block.rows) + len(holes)

        if self._curve_length:
            block = with_holes(block)  # so that a rejected value does not shift the later curves

        # Indices stand in for positions, so that each row's place is known again after grouping.
        indexed = Block(block.rows, np.arange(len(block.rows)), block.key_codes, block.keys)
        parts = []
        indices_of_parts = []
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
            fields = self._score(model_key, rows, numbers, block.positions[indices])
            if fields is not None:
                parts.append(fields)
                indices_of_parts.append(indices)
        if not parts:
            return None

        scored = np.concatenate(indices_of_parts)
        order = np.argsort(scored, kind="stable")
        fields = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        return Verdicts(fields, [_taken(values, scored[order]) for values in block.carried])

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

    def _score(
        self, key: str | None, rows: Floats, numbers: Ints, positions: Ints
    ) -> dict[str, NDArray[Any]] | None:
        """Score one key's rows. None if there are none, or if the models lack that key."""
        if key not in self._models:
            self._note_unknown_key(str(key), len(rows))
            return None
        if not len(rows):
            return None

        model = self._models[key]
        scores = model.score(rows, "keep" if self._keeps_missing else "reject")
        self.counts["rows scored"] += len(rows)
        self.counts["outliers"] += int(scores.outlier.sum())

        fields: dict[str, NDArray[Any]] = {
            "row": numbers,
            "distance": scores.distance,
            "outlier": scores.outlier,
        }
        if self._keeps_missing:
            fields["cells"] = self._bad_cells(model, rows, scores.outlier)
        if self._has_clusters:
            fields["cluster"] = np.full(len(rows), -1) if scores.cluster is None else scores.cluster
        fields["position"] = positions
        if key is not None:
            fields["key"] = np.full(len(rows), key, object)
        return fields

    def _note_unknown_key(self, key: str, rows: int) -> None:
        if key not in self.unknown_keys and len(self.unknown_keys) < _NAMED_KEYS:
            self.unknown_keys.append(key)
        self.counts["skipped, as the model lacks their key"] += rows

    def _bad_cells(self, model: Result, rows: Floats, is_outlier: Flags) -> NDArray[Any]:
        """Name the bad cells of each outlier. The other rows get None."""
        cells = np.full(len(rows), None)
        if is_outlier.any():
            scorer = model.cell_scorer
            outliers = rows[is_outlier]
            names = point_names(tuple(model.columns), self._curve_length)
            documents = NamedCells.of(scorer, outliers, scorer.shares(outliers)).documents(names)
            cells[is_outlier] = np.fromiter(documents, object)
        return cells


def _taken(values: Any, indices: Ints) -> Any:
    if isinstance(values, list):
        return [values[index] for index in indices.tolist()]
    return values.take(indices)
