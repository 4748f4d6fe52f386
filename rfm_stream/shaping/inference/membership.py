"""Which fields are labels of the key, such as its zone, and which of them name its group."""

from collections.abc import Sequence

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.errors import SettingsError
from rfm_stream.fleet.names import is_generated, stem_of
from rfm_stream.reasons import listed, shown
from rfm_stream.shaping.fields import vocabulary, words
from rfm_stream.shaping.fields.lookup import label_text, split_parts
from rfm_stream.shaping.fields.survey import SurveyedField, refined
from rfm_stream.shaping.inference.identity_draft import MOST_ROWS, IdentityDraft
from rfm_stream.shaping.options import KAFKA_KEY, STEM

_MOST_LABELS = 24
_ROWS_OF_A_KEY = 4  # over which a text must stay the same, unless its field's name vouches for it


def find_labels(draft: IdentityDraft, taken: Sequence[str]) -> list[SurveyedField]:
    """The fields that have one text for each key. `taken` are the values and the times."""
    keys = _key_numbers(draft)
    has_evidence = len(keys) >= _ROWS_OF_A_KEY * len(np.unique(keys))
    labels = []
    for field in draft.survey.filled():
        if field.name in taken or field.name == KAFKA_KEY or not _may_be_label(draft, field):
            continue
        is_vouched_for = field.name in draft.key or _subject_of(field) in vocabulary.KEY_LABELS
        if (is_vouched_for or has_evidence) and _is_one_for_each(draft, field, keys):
            labels.append(field)
    return labels[:_MOST_LABELS]


def find_group(draft: IdentityDraft, labels: Sequence[SurveyedField]) -> tuple[str, ...]:
    """The finest label that names a service, unless the keys' stems tell more."""
    rows = draft.evidence.rows
    everywhere = [field for field in labels if field.present[rows].all()]
    services = [
        field
        for field in everywhere
        if _subject_of(field) in vocabulary.SERVICES and [field.name] != draft.key
    ]
    stages = [
        field.name
        for field in everywhere
        if _subject_of(field) in vocabulary.STAGES and len(field.texts) > 1
    ]
    if not services:
        hosts = [field.name for field in everywhere if _is_host_of_parts(draft, field)]
        return (*stages, hosts[0] if hosts and not _stem_count(draft) else STEM)

    def fineness(field: SurveyedField) -> tuple[int, int]:
        return len(field.texts), -vocabulary.SERVICES.index(_subject_of(field))

    service = max(services, key=fineness)
    if _stem_count(draft) > len(service.texts):
        return (*stages, STEM)
    return (*stages, service.name)


def check_group(draft: IdentityDraft, group: Sequence[str]) -> None:
    """Refuse a field of --group that is no label."""
    keys = _key_numbers(draft)
    for name in group:
        field = draft.survey.fields.get(name)
        if field and name not in draft.key and not _is_one_for_each(draft, field, keys):
            raise SettingsError(
                f"--group: {shown(name)} changes within one key, so it cannot name the key's "
                f"group; the key is {listed(draft.key)}: see --key"
            )


def _is_host_of_parts(draft: IdentityDraft, field: SurveyedField) -> bool:
    """Whether it is the machine that the keys are in, as drives are."""
    is_host = _subject_of(field) in ("host", "hostname", "server")
    return (
        is_host
        and [field.name] != draft.key
        and 3 * len(field.texts) <= len(set(_key_numbers(draft)))
    )


def _subject_of(field: SurveyedField) -> str:
    """The word for what a field names: `service` for resource.service.name."""
    telling = [word for word in words.column_words(field.name) if word not in vocabulary.ID_ENDS]
    return telling[-1] if telling else ""


def _may_be_label(draft: IdentityDraft, field: SurveyedField) -> bool:
    if draft.evidence.share(field) < MOST_ROWS or words.is_message_id(field.name):
        return _subject_of(field) in vocabulary.SERVICES
    if field.name in draft.key or _subject_of(field) in vocabulary.KEY_LABELS:
        return True
    if field.is_numeric or words.name_rank(field.name) or words.is_part_name(field.name):
        return False
    return not (words.is_description(field.name) or words.is_metadata(field.name))


def _key_fields(draft: IdentityDraft) -> list[SurveyedField]:
    fields = draft.survey.fields
    names = (name if name in fields else split_parts(name).field for name in draft.key)
    return [fields[name] for name in names if name in fields]


def _key_numbers(draft: IdentityDraft) -> Ints:
    """For each row with a value, a number that stands for its key."""
    return draft.survey.grouped(_key_fields(draft))[draft.evidence.rows]


def _is_one_for_each(draft: IdentityDraft, field: SurveyedField, keys: Ints) -> bool:
    """A few keys may change theirs within the sample, as in an upgrade."""
    if field in _key_fields(draft):
        return field.name in draft.key  # a path of which the key is a part is no label
    rows = draft.evidence.rows
    is_present = field.present[rows]
    pairs = refined(keys, field.codes[rows])[is_present]
    return bool(is_present.any()) and MOST_ROWS * len(set(pairs)) <= len(set(keys[is_present]))


def _stem_count(draft: IdentityDraft) -> int:
    """How many groups the stems would make. 0 if they are no guide."""
    fields = _key_fields(draft)
    keys = {
        "/".join(label_text(field.cells.get(row)) for field in fields)
        for row in np.flatnonzero(draft.evidence.rows).tolist()
    }
    stems = set(map(stem_of, keys))
    are_telling = all(map(is_generated, keys)) or 3 * len(stems) <= len(keys)
    return len(stems) if are_telling and "" not in stems else 0
