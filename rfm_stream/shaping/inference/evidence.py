"""What a sample's values say of which fields tell one series from another.

Rows that mix several series share their times, or come off the beat, or jump in value. The fields
that part them mend that. A status, which parts nothing, does not.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField, refined

_MOST_TOGETHER, _MOST_COMBINED = 3, 7  # fields that may only help together, and among how many
_TELLING_VALUES = 64


class Evidence:
    """`values` are the fields that may hold measurements, and `times` are the rows'."""

    def __init__(self, survey: FieldSurvey, times: Floats, values: Sequence[SurveyedField]) -> None:
        self._survey, self._times, self.values = survey, times, values
        self.rows = owning(survey, values)
        # Rows with other fields are other series already.
        self._layouts = np.zeros(len(survey.rows), dtype=np.int64)
        for each in values[:_TELLING_VALUES]:
            self._layouts = refined(self._layouts, owning(survey, [each]).astype(np.int64))

    def share(self, field: SurveyedField, rows: Flags | None = None) -> float:
        """Of the rows with values, or of these, that have the field."""
        rows = self.rows if rows is None else rows
        return float(field.present[rows].mean()) if rows.any() else 0.0

    def groups(self, fields: Sequence[SurveyedField]) -> Ints:
        return refined(self._layouts, self._survey.grouped(fields))

    def separators(
        self, candidates: Sequence[SurveyedField], used: Sequence[SurveyedField]
    ) -> list[SurveyedField]:
        """The fewest candidates that part the series which the fields in use still mix."""
        found: list[SurveyedField] = []
        left = sorted(candidates, key=lambda each: (each.is_numeric, len(each.texts)))
        size = 1
        while size <= _MOST_TOGETHER and len(found) <= _MOST_TOGETHER:
            groups = self.groups([*used, *found])
            sets = list(combinations(left if size == 1 else left[:_MOST_COMBINED], size))
            gains = [round(self.gain(each, groups), 1) for each in sets]
            if max(gains, default=0) > 0:
                found += sets[gains.index(max(gains))]
                left, size = [each for each in left if each not in found], 0
            size += 1
        return found

    def gain(self, fields: Sequence[SurveyedField], groups: Ints) -> float:
        """Above 0 if parting the groups by these fields gives cleaner series."""
        has_all, parted = self.rows & np.isfinite(self._times), groups
        for each in fields:
            has_all, parted = has_all & each.present, refined(parted, each.codes)
        rows = np.flatnonzero(has_all)
        # A number must prove more, or any that is rounded enough would pass.
        is_guess = any(each in self.values and not _is_called_id(each) for each in fields)
        if len(rows) >= 2:
            has_beat = len(rows) >= 3 * len(np.unique(parted[rows]))
            before, after = (
                _disorder(x[rows], self._times[rows], has_beat) for x in (groups, parted)
            )
            if is_guess:
                return (
                    before if before > 0.3 and after < 0.02 and has_beat and len(fields) == 1 else 0
                )
            if before - after > 0.1 and after < 0.4 * before:
                return before - after
        if is_guess or len(fields) > 1 or len(fields[0].own) < 3 * len(fields[0].texts):
            return 0
        beside = (x for x in self.values[:8] if x not in fields and fields[0].present[x.own].all())
        return 0.1 * any(_roughness(parted, x) < _roughness(groups, x) / 4 for x in beside)

    def spread(self, field: SurveyedField) -> float:
        """Quantities differ in size by more than things of one kind do."""
        value = max(self.values, key=lambda each: (len(each.own), len(each.texts)))
        sizes = np.nan_to_num(np.log1p(np.abs(value.numbers)))
        codes = field.codes[value.own] + 1
        means = np.bincount(codes, sizes) / np.maximum(np.bincount(codes), 1)
        return float(np.std(means[codes]))

    def is_one_round(self, field: SurveyedField) -> bool:
        """Whether the sample is too short for a series to have come twice."""
        return len(np.unique(self._times[field.own])) <= 3

    def is_restless(self, label: SurveyedField, used: Sequence[SurveyedField]) -> bool:
        """Whether it never repeats, while the series without it do."""
        if not label.is_unique:
            return False
        others = self._survey.grouped([each for each in used if not each.is_unique])[label.own]
        moments = np.unique(self._times[label.own], return_inverse=True, equal_nan=False)[1]
        return len(np.unique(refined(others, moments))) >= 5 * len(np.unique(others))


def owning(survey: FieldSurvey, fields: Sequence[SurveyedField]) -> Flags:
    """The rows that have one of these fields as their own."""
    rows = np.zeros(len(survey.rows), dtype=np.bool_)
    for each in fields:
        rows[each.own] = True
    return rows


def _is_called_id(field: SurveyedField) -> bool:
    name = field.name
    return bool(words.key_rank(name)[0] or words.name_rank(name) or words.is_part_name(name))


def _disorder(groups: Ints, times: Floats, has_beat: bool) -> float:
    """The share of rows that come at another row's time, or else off their group's beat."""
    order = np.lexsort((times, groups))
    gaps, within = np.diff(times[order]), np.diff(groups[order]) == 0
    gaps, owners = gaps[within], groups[order][1:][within]
    if not len(gaps) or not has_beat:
        return np.count_nonzero(gaps == 0) / len(times)
    ranked = np.lexsort((gaps, owners))
    _, starts, counts = np.unique(owners[ranked], return_index=True, return_counts=True)
    gaps = gaps[ranked]
    usual = np.repeat(gaps[starts + counts // 2], counts)
    return float(np.mean((gaps == 0) | (np.abs(gaps - usual) > 0.25 * usual)))


def _roughness(groups: Ints, value: SurveyedField) -> float:
    """How far a value moves between a group's rows, leaving out the largest steps."""
    own = groups[value.own]
    order = np.argsort(own, kind="stable")
    steps = np.abs(np.diff(value.numbers[order]))[np.diff(own[order]) == 0]
    steps = steps[np.isfinite(steps)]
    return float(np.percentile(steps, 70)) if len(steps) >= 10 else np.nan
