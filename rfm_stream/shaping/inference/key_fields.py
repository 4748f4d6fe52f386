"""Which fields are the key, as far as the producer or the fields' names suggest one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.shaping.fields import judgements, words
from rfm_stream.shaping.fields.survey import SurveyedField, refined
from rfm_stream.shaping.inference.identity_draft import MOST_ROWS, IdentityDraft
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.producers import KnownProducer

_KAFKA_KEY_TIER = 1.5  # between a place and a source
_BARE_NAME_TIER = 0.5  # of a field that is just called `name`
_IN_MOST_ROWS_BONUS = 3
_VARYING_DEVICE_BONUS = 1.25


class _Rank(NamedTuple):
    """The field with the greatest is the key."""

    score: float
    varies: bool
    preference: int


def key_of_producer(draft: IdentityDraft, producer: KnownProducer) -> list[str]:
    """The first of the producer's keys that most rows have. Empty if there is none."""
    fields = draft.survey.fields
    for key in producer.keys:
        leader = fields.get(key[0])
        if leader is not None and draft.evidence.share(leader) > 0.5:
            return [name for name in key if name in fields]
    return []


def key_by_words(draft: IdentityDraft) -> list[str]:
    """The field whose name is likeliest to be a key's, and any that must stand beside it."""
    ranks = {field: _rank(draft, field) for field in draft.candidates if _may_be_key(draft, field)}
    key: list[SurveyedField] = []
    for field in sorted(ranks, key=ranks.__getitem__, reverse=True):
        # Records of another kind may call their key something else.
        is_apart = not any(_share_rows(draft, field, taken) for taken in key)
        if not key or (is_apart and ranks[field].score >= words.SOURCE_TIER):
            key.append(field)
        elif _is_lone_host(field, key) and field not in draft.used():
            key.insert(0, field)
    return [field.name for field in key]


def pod_in_place_of_its_node(draft: IdentityDraft) -> list[str]:
    """The key, unless it is a machine on which several pods run, and the rows are theirs."""
    if len(draft.key) != 1 or draft.key[0] not in draft.survey.fields:
        return draft.key
    machines = len(draft.survey.fields[draft.key[0]].texts)
    for field in draft.candidates:
        is_pod = words.squashed(field.name) in ("pod", "podname")
        if is_pod and draft.evidence.share(field) >= MOST_ROWS and len(field.texts) > machines:
            return [field.name]
    return draft.key


def _tier(draft: IdentityDraft, field: SurveyedField) -> float:
    if field.name == KAFKA_KEY:
        is_readable = not field.texts[0].startswith(("{", "0x"))
        return _KAFKA_KEY_TIER if is_readable else 0
    if field.name.lower() == "name" and (not draft.is_long or draft.is_outer_name(field)):
        return _BARE_NAME_TIER
    return words.key_rank(field.name).tier


def _may_be_key(draft: IdentityDraft, field: SurveyedField) -> bool:
    """The lower its tier, the more its values must bear it out."""
    tier = _tier(draft, field)
    if not tier or field.name in draft.names or _names_values(draft, field):
        return False
    if (judgements.is_unit(field) or draft.is_value(field)) and not draft.separates(field):
        return False
    if tier <= words.PLACE_TIER and words.is_metadata(field.name):
        return False
    if tier < words.SOURCE_TIER and draft.evidence.share(field) <= 0.5:
        return False
    return tier >= words.DEVICE_TIER or not judgements.numbers_records(field)


def _rank(draft: IdentityDraft, field: SurveyedField) -> _Rank:
    tier = _tier(draft, field)
    score = tier
    if draft.evidence.share(field) >= MOST_ROWS:
        score += _IN_MOST_ROWS_BONUS
    # Where the host is a collector and stays the same, the device that it reads is the key.
    if field.varies and tier > words.SOURCE_TIER:
        score += _VARYING_DEVICE_BONUS
    return _Rank(score, field.varies, words.key_rank(field.name).preference)


def _names_values(draft: IdentityDraft, field: SurveyedField) -> bool:
    """Whether it is what a value is called, as `sensor` and `id` can be."""
    if not draft.share_of_long(field):
        return False
    names = (name for name in draft.used() if name.name in draft.names)
    if any(_go_together(draft, name, field) for name in names):
        return True
    if draft.is_named() or not words.name_rank(field.name):
        return False
    is_in_item = bool(field.array) and any(
        value.array == field.array for value in draft.evidence.values
    )
    return is_in_item or not judgements.are_ids(field.texts)


def _go_together(draft: IdentityDraft, first: SurveyedField, second: SurveyedField) -> bool:
    """Whether both vary, and each text of the one always comes with the same text of the other."""
    if not first.varies or len(first.texts) != len(second.texts):
        return False
    pairs = refined(first.codes, second.codes)[draft.evidence.rows]
    return len(np.unique(pairs)) == len(first.texts)


def _share_rows(draft: IdentityDraft, first: SurveyedField, second: SurveyedField) -> bool:
    """Whether some row with a value has both fields."""
    return bool(np.any(first.present & second.present & draft.evidence.rows))


def _is_lone_host(field: SurveyedField, key: Sequence[SurveyedField]) -> bool:
    """Whether it is the one host of the key's devices. Another may have devices of their names."""
    is_host = "host" in field.name.lower() and not words.is_metadata(field.name)
    has_host = any("host" in taken.name.lower() for taken in key)
    return is_host and not has_host and len(field.texts) == 1 and key[0].varies
