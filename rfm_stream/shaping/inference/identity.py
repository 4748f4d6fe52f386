"""Which fields tell one series from another, and which of them are the key.

Fields are taken first for their names, and then for the `Evidence` of their values. Where in doubt
a field is kept: a needless name is only ugly, while a missing one would average two series.
"""

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from rfm_stream.reasons import shown
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import matcher, split_parts
from rfm_stream.shaping.inference.evidence import Evidence, owning
from rfm_stream.shaping.inference.paths import key_in_paths
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField, refined
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.producers import KnownProducer

log = logging.getLogger(__name__)

_MOST_ROWS = 0.9
_OTHER_QUANTITY = 0.35  # a spread of logarithms from which series measure different things
_AMOUNT = re.compile(r"\W?-?[\d.,]+ ?\D{0,5}")  # a number with a unit, or a version
_RANDOM_ID = re.compile(r"[0-9a-fA-F-]{16,}")


class Identity:
    """Fills `key`, `names` and `restless`. `spent` are the fields that have another role."""

    def __init__(
        self, survey: FieldSurvey, producer: KnownProducer, evidence: Evidence, spent: set[str]
    ) -> None:
        self._survey, self._producer, self._evidence = survey, producer, evidence
        self._values = values = evidence.values
        # Rows in which another field must say what the value measures.
        self._long = owning(survey, [each for each in values if _is_nameless(each, values)])
        self._has_one_value = (
            sum(len(each.texts) > 1 for each in values[:3]) <= 1 and len(values) < 4
        )
        self._pool = [
            each
            for each in survey.filled()
            if each.name not in spent and evidence.share(each) and _may_identify(each)
        ]
        self.key: list[str] = []
        self.names: list[str] = []
        self.restless: list[str] = []  # labels that are new in every record

    def find(self, key: list[str] | None, names: list[str] | None) -> None:
        """`key` and `names` are settled already, unless they are None."""
        self.key = self._preferred_key() if key is None else list(key)
        self.names = self._label_holders() + self._names_by_word() if names is None else list(names)
        if key is None and not self.key:
            self.key = self._key_by_word()
        if names is None:
            self.names += self._weak_name() + self._parts()
        self._drop_restless()
        self._add_separators(finds_key=key is None, finds_names=names is None)
        if key is None:
            self._split_path()
            self.key = self.key or self._lone(words.looks_like_id)
        if names is None and (self._long.any() or self._has_one_value) and not self._is_named():
            self.names += self._lone(bool)
        self.names.sort(key=lambda name: "*" in name)

    def used(self) -> list[SurveyedField]:
        used = matcher(tuple(split_parts(each)[0] for each in (*self.key, *self.names)))
        fields = (each for each in self._survey.filled() if each.name not in self.restless)
        return [each for each in fields if used.fullmatch(each.name)]

    def _free(self) -> list[SurveyedField]:
        used = self.used()
        return [each for each in self._pool if each not in used and each.name not in self.restless]

    def _is_named(self) -> bool:
        rows = self._long if self._long.any() else None
        return any(
            (each.name in self.names or words.name_rank(each.name) == 2)
            and not words.is_part_name(each.name)
            and self._evidence.share(each, rows) > 0.5
            for each in self.used()
        )

    def _separates(self, field: SurveyedField) -> bool:
        others = [each for each in self.used() if each is not field]
        return (
            len(field.texts) > 1 and self._evidence.gain([field], self._evidence.groups(others)) > 0
        )

    def _preferred_key(self) -> list[str]:
        fields = self._survey.fields
        present = (names for names in self._producer.keys if names[0] in fields)
        common = (names for names in present if self._evidence.share(fields[names[0]]) > 0.5)
        return [name for name in next(common, ()) if name in fields]

    def _label_holders(self) -> list[str]:
        """Objects such as `tags`: whatever stands in them names a series, even if it is new."""
        members: dict[str, list[SurveyedField]] = {}
        for each in self._survey.filled():
            holders = (each.name[: dot.start()] for dot in re.finditer(r"\.", each.name))
            holder = next((x for x in holders if words.holds_labels(x) and x != each.array), None)
            if holder and not words.is_metadata(each.name):
                members.setdefault(holder, []).append(each)
        return [f"{x}.*" for x in members if not any(each in self._values for each in members[x])]

    def _names_by_word(self) -> list[str]:
        return [
            each.name
            for each in self._pool
            if words.name_rank(each.name) == 2
            and self._evidence.share(each, self._long)
            and (each not in self._values or self._separates(each))
            and not self._is_outer_name(each)
        ]

    def _is_outer_name(self, outer: SurveyedField) -> bool:
        """The `name` around an array of named values is that of the thing that they belong to."""
        return words.words_of(outer.name) == ("name",) and any(
            words.name_rank(each.name) and len(each.array) > len(outer.array) for each in self._pool
        )

    def _key_by_word(self) -> list[str]:
        ranks = {each: rank for each in self._pool if (rank := self._key_rank(each))}
        key: list[SurveyedField] = []
        for each in sorted(ranks, key=ranks.__getitem__, reverse=True):
            # Records of another kind may call their key something else.
            is_apart = not any(
                self._evidence.share(each, x.present & self._evidence.rows) for x in key
            )
            if not key or (is_apart and ranks[each][0] >= 2):
                key.append(each)
            elif _is_lone_host(each, key) and each not in self.used():
                key.insert(0, each)
        return [each.name for each in key]

    def _key_rank(self, each: SurveyedField) -> tuple[float, ...] | None:
        tier, place = words.key_rank(each.name)
        if each.name == KAFKA_KEY:
            tier = 1.5 * (not each.texts[0].startswith(("{", "0x")))
        elif each.name.lower() == "name" and (not self._long.any() or self._is_outer_name(each)):
            tier = 0.5
        share, varies = self._evidence.share(each), len(each.texts) > 1
        is_unit = words.is_description(each.name) and all(map(words.looks_like_unit, each.texts))
        if not tier or each.name in self.names or self._names_values(each):
            return None
        if (is_unit or each in self._values) and not self._separates(each):
            return None
        if words.is_metadata(each.name) and tier < 1.5:
            return None
        if (tier < 2 and share <= 0.5) or (tier < 3 and _numbers_records(each)):
            return None
        # Where the host is a collector and stays the same, the device that it reads is the key.
        return tier + 3 * (share >= _MOST_ROWS) + 1.25 * (varies and tier > 2), varies, place

    def _names_values(self, each: SurveyedField) -> bool:
        """Whether it is what a value is called, as `sensor` and `id` can be."""
        if not self._evidence.share(each, self._long):
            return False
        for name in self.used():
            if name.name in self.names and len(name.texts) == len(each.texts) > 1:
                pairs = refined(name.codes, each.codes)[self._evidence.rows]
                if len(np.unique(pairs)) == len(name.texts):
                    return True
        if self._is_named() or not words.name_rank(each.name):
            return False
        is_item = bool(each.array) and any(x.array == each.array for x in self._values)
        return is_item or not words.are_ids(each.texts)

    def _weak_name(self) -> list[str]:
        fitting = [
            each
            for each in ([] if self._is_named() else self._free())
            if (words.name_rank(each.name) or words.key_rank(each.name)[0] == 2)
            and self._evidence.share(each, self._long) > 0.5
            and not (words.is_description(each.name) or each in self._values)
            and not (each.is_unique and (each.is_numeric or _RANDOM_ID.fullmatch(each.texts[0])))
        ]
        fitting.sort(key=lambda x: (len(x.texts) == 1, -len(x.array), -words.name_rank(x.name)))
        return [each.name for each in fitting[:1]]

    def _parts(self) -> list[str]:
        return [x.name for x in self._free() if words.is_part_name(x.name) and not x.is_numeric]

    def _drop_restless(self) -> None:
        used = self.used()
        for each in used:
            is_listed = each.name in self.names or each.name in self.key
            if not is_listed and self._evidence.is_restless(each, used):
                self.restless.append(each.name)
                log.warning(
                    "%s is new in nearly every record, so it is left out of the columns' names; "
                    "list it in --names to keep it",
                    shown(each.name),
                )

    def _add_separators(self, finds_key: bool, finds_names: bool) -> None:
        evidence = self._evidence
        candidates = [
            each
            for each in self._free()
            if len(each.texts) > 1
            and not (words.is_message_id(each.name) or words.is_description(each.name))
            and (not each.is_unique or evidence.is_one_round(each))
        ]
        found = evidence.separators(candidates, self.used())
        if finds_names and (name := self._name_among(found, finds_key)):
            self.names.append(name.name)
            found.remove(name)
        for each in found:
            is_thing = words.are_ids(each.texts) or not self.key or words.is_path(each.name)
            has_key = any(len(x.texts) > 1 for x in self.used() if x.name in self.key)
            may_be_key = finds_key and evidence.share(each) >= _MOST_ROWS
            if may_be_key and words.is_place(each.name):
                self.key.insert(0, each.name)
            elif may_be_key and is_thing and self._is_key_loose(has_key):
                self.key.append(each.name)
            elif finds_names:
                self.names.append(each.name)

    def _is_key_loose(self, varies: bool) -> bool:
        """Whether it is only a place or a go-between, with the things themselves still to find."""
        return all(
            words.is_place(x) or (not varies and words.key_rank(x)[0] <= 2) for x in self.key
        )

    def _name_among(self, found: list[SurveyedField], finds_key: bool) -> SurveyedField | None:
        if not found or self._is_named() or not (self._long.any() or self._has_one_value):
            return None
        spread = self._evidence.spread
        name = max(found, key=lambda x: (len(x.array), not words.are_ids(x.texts), spread(x)))
        is_quantity = not words.are_ids(name.texts) and (
            self._long.any() or spread(name) > _OTHER_QUANTITY
        )
        is_left_over = len(found) > 1 or not finds_key or (self.key and self._long.any())
        return name if is_quantity or is_left_over else None

    def _split_path(self) -> None:
        """A text such as plant/kiln-a/temp holds both a key and a name."""
        fields = self._survey.fields
        if not self._producer.has_paths:
            return
        paths = [name for name in self.key if words.is_path(name)]
        if not paths and all(
            words.key_rank(x)[0] < 2 and len(fields[x].texts) == 1 for x in self.key
        ):
            paths = [name for name in self.names if name in fields]
        for name in paths:
            is_name = name in self.names or (self._long.any() and not self._is_named())
            if parts := key_in_paths(fields[name].texts, bool(is_name)):
                self.key = [*(each for each in self.key if each != name), name + parts]
                if name not in self.names and not parts.endswith(":]"):
                    self.names.append(name)
                return

    def _lone(self, fits: Callable[[str], bool]) -> list[str]:
        """A sample may hold one key or one series only. Should that text change, it is another."""
        return [
            each.name
            for each in self._free()
            if len(each.texts) == 1
            and fits(each.texts[0])
            and not _AMOUNT.fullmatch(each.texts[0])
            and self._evidence.share(each) >= _MOST_ROWS
            and not (each.is_numeric or each.name == KAFKA_KEY or words.is_protocol(each.name))
            and not (words.is_description(each.name) or words.is_message_id(each.name))
            and (not words.is_metadata(each.name) or each.name.endswith("data.name"))
        ][:1]


def _is_nameless(value: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether its field's name leaves open what it measures."""
    parts = words.without_wrappers(value.name.removeprefix(value.array + "."))
    if len(parts) > 1:
        return words.is_value(value.name) and words.is_value(parts[0])
    is_alone = sum(each.array == value.array for each in values[:50]) == 1
    is_statistic = words.is_statistic(value.name) and len(values) < 12
    return words.is_value(value.name) or is_statistic or (is_alone and bool(value.array))


def _may_identify(each: SurveyedField) -> bool:
    is_in_vector = re.search(r"\.\d+\.", each.name)
    if isinstance(each.values[0], bool) or words.is_sequence(each.name) or is_in_vector:
        return False
    if words.is_metadata(each.name) and each.is_numeric:
        return words.is_id(each.name) and words.key_rank(each.name)[0] > 1
    if not each.is_numeric:
        return bool(each.texts)
    is_called = words.is_id(each.name) or words.key_rank(each.name)[0] >= 2
    return (
        each.is_whole
        and not words.is_quality(each.name)
        and (is_called or len(each.texts) <= len(each.own) / 3)
    )


def _numbers_records(field: SurveyedField) -> bool:
    """Whether it never repeats, and is not a fleet's names of which each has come once."""
    is_serial = field.is_numeric or bool(_RANDOM_ID.fullmatch(field.texts[0]))
    is_fleet = not is_serial and words.are_ids(field.texts)
    return len(field.texts) > max(2, 0.9 * len(field.own)) and not is_fleet


def _is_lone_host(field: SurveyedField, key: Sequence[SurveyedField]) -> bool:
    """Another host, not yet seen, may have devices of the same names."""
    is_host = "host" in field.name.lower() and not words.is_metadata(field.name)
    is_covered = any("host" in each.name.lower() for each in key)
    return is_host and not is_covered and len(field.texts) == 1 and len(key[0].texts) > 1
