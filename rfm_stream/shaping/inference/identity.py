"""Which texts tell one series from another, and which of them are the key.

Two kinds of evidence count. A field's name says what it is for. And the values show it: rows that
mix several series are irregular in time and jump in value, and the field that parts them mends
that. A status, which parts nothing, does not.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.reasons import shown
from rfm_stream.shaping.inference.paths import key_in_paths
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField, refined
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.producers import KnownProducer
from rfm_stream.shaping.records import words
from rfm_stream.shaping.records.fields import matcher, split_parts

log = logging.getLogger(__name__)

_MOST_ROWS = 0.9
_HEX = re.compile(r"[0-9a-fA-F-]{16,}")


@dataclass
class Identity:
    key: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    restless: list[str] = field(default_factory=list)  # labels that are new in every record


class IdentityFinder:
    """`values` are the fields that may hold measurements, and `spent` those with another role."""

    def __init__(
        self,
        survey: FieldSurvey,
        producer: KnownProducer,
        times: Floats,
        values: Sequence[SurveyedField],
        spent: set[str],
    ) -> None:
        self._survey, self._producer, self._times, self._values = survey, producer, times, values
        self._rows = owning(survey, values)
        self._long = owning(survey, [each for each in values if _is_nameless(each, values)])
        # Rows with other fields are other series already.
        self._start = np.zeros(len(survey.rows), dtype=np.int64)
        for each in values[:64]:
            self._start = refined(self._start, owning(survey, [each]).astype(np.int64))
        self._pool = [
            each
            for each in survey.filled()
            if each.name not in spent and (each.present & self._rows).any() and _may_identify(each)
        ]
        self._found = Identity()

    def find(self, key: list[str] | None, names: list[str] | None) -> Identity:
        """`key` and `names` are settled already, unless they are None."""
        found = self._found = Identity(list(key or ()), list(names or ()))
        if key is None:
            found.key = self._preferred_key()
        if names is None:
            found.names = self._label_holders() + self._names_by_word()
        if key is None and not found.key:
            found.key = self._key_by_word()
        if names is None:
            found.names += self._weak_name() + self._parts()
        self._drop_restless()
        self._add_separators(finds_key=key is None, finds_names=names is None)
        if key is None:
            self._split_path()
            found.key = found.key or self._lone_id()
        if names is None and self._long.any() and not self._is_named():
            found.names += [each.name for each in self._free() if _may_be_lone_name(each)][:1]
        found.names.sort(key=lambda name: "*" in name)
        return found

    def groups(self) -> Ints:
        return refined(self._start, self._survey.grouped(self._used()))

    def _used(self) -> list[SurveyedField]:
        found = self._found
        used = matcher(tuple(split_parts(each)[0] for each in (*found.key, *found.names)))
        fields = (each for each in self._survey.filled() if each.name not in found.restless)
        return [each for each in fields if used.fullmatch(each.name)]

    def _free(self) -> list[SurveyedField]:
        used = self._used()
        return [x for x in self._pool if x not in used and x.name not in self._found.restless]

    def _share(self, each: SurveyedField, rows: Flags | None = None) -> float:
        rows = self._rows if rows is None else rows
        return float(each.present[rows].mean()) if rows.any() else 0.0

    def _is_named(self) -> bool:
        named = [
            x for x in self._used() if x.name in self._found.names or words.name_rank(x.name) == 2
        ]
        return any(self._share(each, self._long) > 0.5 for each in named)

    def _preferred_key(self) -> list[str]:
        fields = self._survey.fields
        for names in self._producer.keys:
            if names[0] in fields and self._share(fields[names[0]]) > 0.5:
                return list(names)
        return []

    def _label_holders(self) -> list[str]:
        """Objects such as `tags`: whatever stands in them names a series, even if it is new."""
        members: dict[str, list[SurveyedField]] = {}
        for each in self._survey.filled():
            holder = each.name.partition(".")[0]
            for part in each.name.split(".")[1:]:
                if words.holds_labels(holder) and holder != each.array:
                    members.setdefault(holder, []).append(each)
                    break
                holder += "." + part
        return [
            holder + ".*"
            for holder, fields in members.items()
            if not any(each in self._values for each in fields)
        ]

    def _names_by_word(self) -> list[str]:
        """Beside a field that is only called the value, the one that is called the name."""
        return [
            each.name
            for each in self._pool
            if words.name_rank(each.name) == 2
            and (each.present & self._long).any()
            and not (each.is_numeric and each in self._values and not self._separates(each))
            and not self._is_outer_name(each)
        ]

    def _is_outer_name(self, outer: SurveyedField) -> bool:
        """The `name` around an array of named values is that of the thing that they belong to."""
        return words.words_of(outer.name) == ("name",) and any(
            words.name_rank(each.name) and len(each.array) > len(outer.array) for each in self._pool
        )

    def _key_by_word(self) -> list[str]:
        ranked = [each for each in self._pool if self._rank(each)[0] > 0]
        ranked.sort(key=self._rank, reverse=True)
        key: list[str] = []
        left = self._rows.copy()
        for each in ranked:  # records of another kind may call their key something else
            is_apart = not (each.present & self._rows & ~left).any()
            if is_apart and (not key or self._rank(each)[0] >= 2):
                key.append(each.name)
                left &= ~each.present
        return key

    def _rank(self, each: SurveyedField) -> tuple[float, ...]:
        tier, place = words.key_rank(each.name)
        varies = len(each.texts) > 1
        is_wide = not self._long.any()
        if each.name == KAFKA_KEY:
            tier = 1.5 * (not each.is_unique and not each.texts[0].startswith(("{", "0x")))
        elif words.words_of(each.name) == ("name",) and (is_wide or self._is_outer_name(each)):
            tier = max(tier, 0.5) if each.name.count(".") == 0 else tier
        is_ordinary_number = each in self._values and not (varies and self._separates(each))
        is_unit = words.is_description(each.name) and all(map(words.looks_like_unit, each.texts))
        is_restless = each.is_unique and (tier < 2 or words.is_message_id(each.name))
        if each.name in self._found.names or is_ordinary_number or is_restless:
            return (0,)
        if (is_unit and not self._separates(each)) or self._names_values(each):
            return (0,)
        share = self._share(each)
        tier = tier if tier >= 2 or share > 0.5 else 0
        return (
            tier and tier + 3 * (share >= _MOST_ROWS) + 1.25 * (varies and tier > 2),
            varies,
            place,
        )

    def _names_values(self, each: SurveyedField) -> bool:
        """Whether it is what a value is called, as `sensor` and `id` can be."""
        if not (each.present & self._long).any():
            return False
        for name in self._used():
            if name.name in self._found.names and len(name.texts) > 1:
                both = refined(name.codes, each.codes)[self._rows]
                if len(np.unique(both)) == len(name.texts) == len(each.texts):
                    return True
        if self._is_named() or not words.name_rank(each.name):
            return False
        is_item = bool(each.array) and any(x.array == each.array for x in self._values)
        return is_item or not _are_ids(each.texts)

    def _weak_name(self) -> list[str]:
        if not self._long.any() or self._is_named():
            return []
        fitting = [
            each
            for each in self._free()
            if (words.name_rank(each.name) or words.key_rank(each.name)[0] == 2)
            and self._share(each, self._long) > 0.5
            and not words.is_description(each.name)
            and each not in self._values
            and not (each.is_unique and (each.is_numeric or _HEX.fullmatch(each.texts[0])))
        ]
        best = max(
            fitting,
            key=lambda x: (len(x.texts) > 1, len(x.array), words.name_rank(x.name)),
            default=None,
        )
        return [] if best is None else [best.name]

    def _parts(self) -> list[str]:
        parts = (each for each in self._free() if words.is_part_name(each.name))
        return [each.name for each in parts if not each.is_numeric]

    def _drop_restless(self) -> None:
        """A label is restless if it never repeats, while the series without it do."""
        found = self._found
        for each in self._used():
            if each.name in found.names or each.name in found.key or not each.is_unique:
                continue
            others = self._survey.grouped([x for x in self._used() if not x.is_unique])[each.own]
            moments = np.unique(self._times[each.own], return_inverse=True)[1]
            if len(np.unique(refined(others, moments))) >= 5 * len(np.unique(others)):
                found.restless.append(each.name)
                log.warning(
                    "%s is new in nearly every record, so it is left out of the columns' names; "
                    "list it in --names to keep it",
                    shown(each.name),
                )

    def _add_separators(self, finds_key: bool, finds_names: bool) -> None:
        found, added = self._found, []
        while len(added) < 4:
            groups = self.groups()
            gains = {x: self._gain(x, groups) for x in self._free() if self._may_separate(x)}
            best = max(
                gains,
                key=lambda x: (round(gains[x], 1), not x.is_numeric, -len(x.texts)),
                default=None,
            )
            if best is None or gains[best] <= 0:
                break
            added.append(best)
            found.names.append(best.name)
        del found.names[len(found.names) - len(added) :]
        if finds_names and added and self._long.any() and not self._is_named():
            name = max(added, key=lambda x: (len(x.array), not _are_ids(x.texts), self._spread(x)))
            if found.key or len(added) > 1 or not finds_key or not _are_ids(name.texts):
                found.names.append(name.name)
                added.remove(name)
        has_key = any(len(x.texts) > 1 for x in self._used() if x.name in found.key)
        for each in added:
            is_common = finds_key and self._share(each) >= _MOST_ROWS
            is_weak = all(words.key_rank(name)[0] < 2 for name in found.key)
            if (
                is_common
                and not has_key
                and is_weak
                and not (each.array and self._long.any() and not self._is_named())
            ):
                found.key, has_key = [each.name], True
            elif is_common and words.is_place(each.name):
                found.key.insert(0, each.name)
            elif is_common and all(map(words.is_place, found.key)) and _are_ids(each.texts):
                found.key.append(each.name)
            elif finds_names:
                found.names.append(each.name)

    def _may_separate(self, each: SurveyedField) -> bool:
        if len(each.texts) < 2 or words.is_message_id(each.name) or each.name == KAFKA_KEY:
            return False
        is_one_round = len(np.unique(self._times[each.own])) <= 3
        return not words.is_description(each.name) and (is_one_round or not each.is_unique)

    def _separates(self, each: SurveyedField) -> bool:
        others = [x for x in self._used() if x is not each]
        return self._gain(each, refined(self._start, self._survey.grouped(others))) > 0

    def _gain(self, each: SurveyedField, groups: Ints) -> float:
        """Above 0 if parting the groups by this field gives cleaner series."""
        rows = np.flatnonzero(each.present & self._rows & np.isfinite(self._times))
        parted = refined(groups, each.codes)
        is_guess = each in self._values and not (
            words.key_rank(each.name)[0] or words.name_rank(each.name)
        )
        if len(rows) >= 4:
            before, after = (_disorder(x[rows], self._times[rows]) for x in (groups, parted))
            repeats = len(rows) >= 3 * len(np.unique(parted[rows]))
            # A number must prove more, or any that is rounded enough would pass.
            if is_guess:
                return before - after if before > 0.3 and after < 0.02 and repeats else 0
            if before - after > 0.1 and after < 0.6 * before:
                return before - after
        if is_guess or len(each.own) < 3 * len(each.texts):
            return 0
        for value in self._values[:8]:
            is_beside = value is not each and each.present[value.own].all()
            if is_beside and _roughness(parted, value) < _roughness(groups, value) / 4:
                return 0.1
        return 0

    def _spread(self, each: SurveyedField) -> float:
        """Quantities differ in size by more than things of one kind do."""
        value = max(self._values, key=lambda x: len(x.own))
        sizes = np.nan_to_num(np.log1p(np.abs(value.numbers)))
        codes = each.codes[value.own] + 1
        means = np.bincount(codes, sizes) / np.maximum(np.bincount(codes), 1)
        return float(np.var(means[codes]))

    def _split_path(self) -> None:
        """A text such as plant/kiln-a/temp holds both a key and a name."""
        found, fields = self._found, self._survey.fields
        if not self._producer.has_paths:
            return
        is_path = [name for name in found.key if words.is_path(name)]
        is_weak = all(
            words.key_rank(name)[0] < 2 and len(fields[name].texts) == 1
            for name in found.key
            if name in fields
        )
        for name in is_path or ([x for x in found.names if x in fields] if is_weak else []):
            is_name = name in found.names or (self._long.any() and not self._is_named())
            if parts := key_in_paths(fields[name].texts, is_name):
                found.key = [name + parts]
                if name not in found.names and not parts.endswith(":]"):
                    found.names.append(name)
                return

    def _lone_id(self) -> list[str]:
        """A sample may hold one key only. Should that text ever change, it is another thing's."""
        return [
            each.name
            for each in self._free()
            if len(each.texts) == 1
            and not each.is_numeric
            and self._share(each) >= _MOST_ROWS
            and words.looks_like_id(each.texts[0])
            and not (words.is_description(each.name) or words.is_metadata(each.name))
            and not words.is_message_id(each.name)
        ][:1]


def owning(survey: FieldSurvey, fields: Sequence[SurveyedField]) -> Flags:
    """The rows that have one of these fields as their own."""
    rows = np.zeros(len(survey.rows), dtype=np.bool_)
    for each in fields:
        rows[each.own] = True
    return rows


def _is_nameless(value: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether its field's name leaves open what it measures."""
    parts = words.without_wrappers(value.name.removeprefix(value.array + "."))
    is_alone = sum(each.array == value.array for each in values[:50]) == 1
    if len(parts) > 1:
        return all(map(words.is_value, parts))
    is_statistic = words.is_statistic(value.name) and len(values) < 12
    return words.is_value(value.name) or is_statistic or (is_alone and bool(value.array))


def _may_identify(each: SurveyedField) -> bool:
    if isinstance(each.values[0], bool) or words.is_sequence(each.name):
        return False
    if words.is_metadata(each.name):
        return words.key_rank(each.name)[0] > 2 and not each.is_numeric
    return bool(each.texts) and (not each.is_numeric or (each.is_whole and _may_be_id(each)))


def _may_be_id(each: SurveyedField) -> bool:
    if words.is_id(each.name) or words.key_rank(each.name)[0] >= 2:
        return True
    return not words.is_quality(each.name) and len(each.texts) <= len(each.own) / 3


def _may_be_lone_name(each: SurveyedField) -> bool:
    is_plain = not (each.is_numeric or words.is_description(each.name) or words.is_id(each.name))
    return is_plain and len(each.texts) == 1 and not words.is_metadata(each.name)


def _are_ids(texts: Sequence[str]) -> bool:
    """Whether they number things of one kind, as kiln-a and kiln-b do."""
    have_stem = len({text[:1] for text in texts}) == 1 or texts[0][:1].isdigit()
    return have_stem and all(map(words.looks_like_id, texts[:50]))


def _disorder(groups: Ints, times: Floats) -> float:
    """The share of rows that come at another row's time, or off their group's beat."""
    order = np.lexsort((times, groups))
    gaps, within = np.diff(times[order]), np.diff(groups[order]) == 0
    gaps, owners = gaps[within], groups[order][1:][within]
    if not len(gaps):
        return 0.0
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
