"""Which fields tell one series from another, and which of them are the key.

Fields are taken first for their names, and then for the `Evidence` of their values. Where in doubt
a field is kept: a needless name is only ugly, while a missing one would average two series.
"""

import re
from collections.abc import Callable

from rfm_stream.shaping.fields import judgements, words
from rfm_stream.shaping.fields.survey import SurveyedField
from rfm_stream.shaping.inference.identity_draft import MOST_ROWS, IdentityDraft
from rfm_stream.shaping.inference.key_fields import (
    key_by_words,
    key_of_producer,
    pod_in_place_of_its_node,
)
from rfm_stream.shaping.inference.paths import key_in_paths
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.producers import KnownProducer

_OTHER_QUANTITY = 0.35  # a spread of logarithms from which series measure different things
_AMOUNT = re.compile(r"\W?-?[\d.,]+ ?\D{0,5}")  # a number with a unit, or a version


def find_identity(
    draft: IdentityDraft, producer: KnownProducer, key: list[str] | None, names: list[str] | None
) -> None:
    """Fill in the draft. `key` and `names` are settled already, unless they are None.

    Each step sees what the steps before it have taken, so their order matters.
    """
    finds_key = key is None
    finds_names = names is None

    # By what the fields are called.
    draft.key = key_of_producer(draft, producer) if key is None else list(key)
    if names is None:
        draft.names = _label_holders(draft) + _sure_names(draft)
    else:
        draft.names = list(names)
    if finds_key and not draft.key:
        draft.key = key_by_words(draft)
    if finds_key:
        draft.key = pod_in_place_of_its_node(draft)
    if finds_names:
        draft.names += _weak_name(draft) + _part_names(draft)

    # By what their values show.
    _drop_restless(draft)
    _add_separators(draft, finds_key, finds_names)
    if finds_key and producer.has_paths:
        _split_path(draft)

    # A sample may hold one key or one series only, and then its values show nothing.
    if finds_key and not draft.key:
        draft.key = _constant_text(draft, words.looks_like_id)
    if finds_names and draft.lacks_name():
        draft.names += _constant_text(draft, bool)
    draft.names.sort(key=lambda name: "*" in name)


def _label_holders(draft: IdentityDraft) -> list[str]:
    """Patterns for objects such as `tags`: whatever is in them names a series, even if new."""
    members: dict[str, list[SurveyedField]] = {}
    for field in draft.survey.filled():
        holder = _label_holder_of(field)
        if holder and not words.is_metadata(field.name):
            members.setdefault(holder, []).append(field)
    return [
        f"{holder}.*" for holder, fields in members.items() if not any(map(draft.is_value, fields))
    ]


def _label_holder_of(field: SurveyedField) -> str | None:
    """The outermost object of labels that the field lies in."""
    parts = field.name.split(".")
    for depth in range(1, len(parts)):
        holder = ".".join(parts[:depth])
        if words.holds_labels(holder) and holder != field.array:
            return holder
    return None


def _sure_names(draft: IdentityDraft) -> list[str]:
    """The fields of long records that are called `name`, `metric` or the like."""
    names = []
    for field in draft.candidates:
        if words.name_rank(field.name) != words.SURE_NAME or not draft.share_of_long(field):
            continue
        if draft.is_value(field) and not draft.separates(field):
            continue
        if not draft.is_outer_name(field):
            names.append(field.name)
    return names


def _weak_name(draft: IdentityDraft) -> list[str]:
    """For long records that still have no name, the best field such as `id`, `type` or `sensor`."""
    if draft.is_named():
        return []

    def fits(field: SurveyedField) -> bool:
        is_source = words.key_rank(field.name).tier == words.SOURCE_TIER
        if not (words.name_rank(field.name) or is_source) or draft.share_of_long(field) <= 0.5:
            return False
        if words.is_description(field.name) or draft.is_value(field):
            return False
        return not (field.is_unique and judgements.is_machine_made(field))

    def rank(field: SurveyedField) -> tuple[bool, int, int]:
        """One that varies, then the one that lies deepest, then by its name."""
        return len(field.texts) != 1, len(field.array), words.name_rank(field.name)

    fitting = list(filter(fits, draft.free()))
    return [max(fitting, key=rank).name] if fitting else []


def _part_names(draft: IdentityDraft) -> list[str]:
    """The texts that are called `interface`, `disk` or the like."""
    texts = (field for field in draft.free() if not field.is_numeric)
    return [field.name for field in texts if words.is_part_name(field.name)]


def _drop_restless(draft: IdentityDraft) -> None:
    """Leave out each label that only a pattern took, if it would make a series of every record."""
    used = draft.used()
    for field in used:
        is_listed = field.name in draft.names or field.name in draft.key
        if not is_listed and draft.evidence.is_restless(field, used):
            draft.restless.append(field.name)


def _add_separators(draft: IdentityDraft, finds_key: bool, finds_names: bool) -> None:
    """Take the fields that part series which are still mixed, each for the key or as a name."""
    candidates = [field for field in draft.free() if _may_separate(draft, field)]
    separators = draft.evidence.separators(candidates, draft.used())
    if separators and finds_names and draft.lacks_name():
        name = _name_among(draft, separators, finds_key)
        if name is not None:
            draft.names.append(name.name)
            separators.remove(name)

    for field in separators:
        may_be_key = finds_key and draft.evidence.share(field) >= MOST_ROWS
        is_thing = judgements.are_ids(field.texts) or not draft.key or words.is_path(field.name)
        if may_be_key and words.is_place(field.name):
            draft.key.insert(0, field.name)
        elif may_be_key and is_thing and _is_key_loose(draft):
            draft.key.append(field.name)
        elif finds_names:
            draft.names.append(field.name)


def _may_separate(draft: IdentityDraft, field: SurveyedField) -> bool:
    if not field.varies or words.is_message_id(field.name) or words.is_description(field.name):
        return False
    return not field.is_unique or draft.evidence.is_one_round(field)


def _name_among(
    draft: IdentityDraft, separators: list[SurveyedField], finds_key: bool
) -> SurveyedField | None:
    """The separator that says what a value measures, and not which thing it is of."""
    spread = draft.evidence.spread

    def rank(field: SurveyedField) -> tuple[int, bool, float]:
        """The one that lies deepest, then one with words, then by how its values differ."""
        return len(field.array), not judgements.are_ids(field.texts), spread(field)

    best = max(separators, key=rank)
    if not judgements.are_ids(best.texts) and (draft.is_long or spread(best) > _OTHER_QUANTITY):
        return best
    is_key_provided = len(separators) > 1 or not finds_key or (draft.key and draft.is_long)
    return best if is_key_provided else None


def _is_key_loose(draft: IdentityDraft) -> bool:
    """Whether the key is only a place or a go-between, with the things themselves still to find."""
    varies = any(field.varies for field in draft.used() if field.name in draft.key)
    for name in draft.key:
        is_go_between = not varies and words.key_rank(name).tier <= words.SOURCE_TIER
        if not (words.is_place(name) or is_go_between):
            return False
    return True


def _split_path(draft: IdentityDraft) -> None:
    """Take the key out of a text such as plant/kiln-a/temp, and leave the rest as a name."""
    for path in _paths(draft):
        ends_in_name = path in draft.names or (draft.is_long and not draft.is_named())
        parts = key_in_paths(draft.survey.fields[path].texts, ends_in_name)
        if parts is None:
            continue
        draft.key = [name for name in draft.key if name != path]
        draft.key.append(path + parts)
        takes_the_end = parts.endswith(":]")
        if path not in draft.names and not takes_the_end:
            draft.names.append(path)
        return


def _paths(draft: IdentityDraft) -> list[str]:
    """The fields that may be paths: those in the key, or the names if the key tells nothing."""
    paths = [name for name in draft.key if words.is_path(name)]
    if paths:
        return paths
    fields = draft.survey.fields
    for name in draft.key:
        if words.key_rank(name).tier >= words.SOURCE_TIER or len(fields[name].texts) != 1:
            return []
    return [name for name in draft.names if name in fields]


def _constant_text(draft: IdentityDraft, fits: Callable[[str], bool]) -> list[str]:
    """The first free field with one fitting text throughout. A new text there is a new series."""
    for field in draft.free():
        if len(field.texts) != 1 or field.is_numeric or draft.evidence.share(field) < MOST_ROWS:
            continue
        text = field.texts[0]
        if fits(text) and not _AMOUNT.fullmatch(text) and not _tells_of_the_message(field.name):
            return [field.name]
    return []


def _tells_of_the_message(field: str) -> bool:
    if field == KAFKA_KEY or words.is_protocol(field):
        return True
    if words.is_description(field) or words.is_message_id(field):
        return True
    return words.is_metadata(field) and not field.endswith("data.name")  # which names the thing
