"""Settle a shape on a sample: how arrays are read, then the values, the time, the key and names.

In each part an option beats what is known of the producer, and that beats inference.
"""

import logging
from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from rfm_stream.arrays import Floats
from rfm_stream.errors import SettingsError
from rfm_stream.reasons import shown
from rfm_stream.shaping.fields import judgements
from rfm_stream.shaping.fields.lookup import fits_any, matcher, split_parts
from rfm_stream.shaping.fields.survey import SurveyedField
from rfm_stream.shaping.inference import nesting
from rfm_stream.shaping.inference.collisions import telling_descriptions, twin_labels
from rfm_stream.shaping.inference.event_time import find_time
from rfm_stream.shaping.inference.evidence import Evidence
from rfm_stream.shaping.inference.identity import find_identity
from rfm_stream.shaping.inference.identity_draft import IdentityDraft
from rfm_stream.shaping.inference.membership import check_group, find_group, find_labels
from rfm_stream.shaping.inference.sample import Sampled, ShapeSurvey
from rfm_stream.shaping.inference.values import decimal_mark, find_qualities, has_states
from rfm_stream.shaping.options import AUTOMATIC, KAFKA_KEY, NOTHING, STEM, Shape, Shaping
from rfm_stream.shaping.producers import RECORDS, KnownProducer, recognise
from rfm_stream.shaping.records.unfolding import items_of
from rfm_stream.shaping.where import Where

log = logging.getLogger(__name__)


class Given(NamedTuple):
    """What is known beside the records themselves."""

    shaping: Shaping
    key: str | None = None
    columns: Sequence[str] | None = None
    decimal: str | None = None  # the mark, if an option gives it
    delimiter: str | None = None  # of a CSV source
    is_timed: bool = False  # whether the messages have Kafka timestamps
    is_review: bool = False  # of a shape that is in use, whose warnings have been given


def infer_shape(sample: Sequence[Sampled], given: Given) -> Shape | None:
    """None when no record of the sample holds a measurement. Raises `SettingsError`."""
    producer = recognise([sampled.record for sampled in sample]) or RECORDS
    sample = _rejoined(sample, producer)

    # A first survey reads every array an item at a time, and shows which should not be.
    start = Shape(producer=producer.name)
    survey = ShapeSurvey(sample, producer, start)
    labels = nesting.label_arrays(survey)
    vectors = nesting.not_exploded(survey, given.shaping.explode, labels)
    maps = nesting.device_maps(sample, survey, given.key) if producer is RECORDS else ()
    if labels or vectors or maps:
        start = replace(start, vectors=vectors, label_arrays=labels, maps=maps)
        survey = ShapeSurvey(sample, producer, start)
    if not survey.rows:
        return None

    shape = _infer(survey, producer, given, start)
    if shape and not given.shaping.explode:
        vectors = nesting.nameless_arrays(survey, shape)
        if vectors:
            start = replace(start, vectors=vectors)
            shape = _infer(ShapeSurvey(sample, producer, start), producer, given, start)
    if shape is None:
        return None

    doubt = Where(given.shaping.where).unknown_among([*survey.fields, KAFKA_KEY])
    if doubt and not given.is_review:
        log.warning("%s", doubt)
    return shape


def _rejoined(sample: Sequence[Sampled], producer: KnownProducer) -> list[Sampled]:
    """A sample has a batch's items one by one, but some mean nothing without those before them."""
    joined: list[Sampled] = []
    for sampled in sample:
        items = items_of(sampled.record)
        if joined and items and producer.continues(items[0]):
            joined[-1].record.extend(items)
        else:
            joined.append(sampled._replace(record=items))
    return joined


def _infer(
    survey: ShapeSurvey, producer: KnownProducer, given: Given, start: Shape
) -> Shape | None:
    """Give each field its role. `start` says how the survey's arrays were read."""
    key = _given_key(survey, given.key)
    names = _given_fields(survey, "--names", given.shaping.names, producer.names)
    patterns = _given_fields(survey, "--values", given.shaping.values, producer.values)

    # Any number may be a value, until it is found to have another role.
    group = _given_group(survey, given.shaping.group)
    identifying = {split_parts(name).field for name in chain(key or (), names or (), group or ())}
    values = _possible_values(survey, patterns, given.columns or ())
    values = [value for value in values if value.name not in identifying]
    if not values:
        return None

    timing = find_time(
        survey, given.shaping, producer.time, given.is_timed, survey.rows_owning(values)
    )
    time_fields = {name for time in timing.fields for name in time.fields}
    # What a user or a producer calls a value stays one, unless it is the time itself.
    fixed = {
        value.name for value in values if patterns or fits_any(given.columns or (), value.name)
    }
    fixed -= time_fields
    values = [value for value in values if value.name in fixed or value.name not in timing.clocks]
    if not values:
        return None

    ignored = (*producer.ignored, *producer.descriptions)
    has_role = matcher((*ignored, *(patterns or ()))).fullmatch
    spent = {*timing.clocks, *fixed, *filter(has_role, survey.fields)}
    draft = IdentityDraft(survey, Evidence(survey, timing.times, values), spent)
    find_identity(draft, producer, key, names)
    for label in () if given.is_review else draft.restless:
        log.warning(
            "%s is new in nearly every record, so it is left out of the columns' names; "
            "list it in --names to keep it",
            shown(label),
        )
    other_keys = producer.keys if key is None and len(producer.keys) > 1 else ()
    if given.shaping.names is None:
        draft.names += telling_descriptions(draft, producer, other_keys)
    used = draft.used()
    values = [value for value in values if value.name in fixed or value not in used]
    if not values:
        return None
    values = _without_codes(values, fixed, draft, timing.times)

    value_names = tuple(patterns) if patterns else tuple(value.name for value in values)
    is_listed = matcher((*value_names, *time_fields, *ignored)).fullmatch
    unused = [
        field.name for field in survey.filled() if field not in used and not is_listed(field.name)
    ]
    qualities = find_qualities(survey, values)
    if given.shaping.infer:  # only `watch` knows of fleets
        taken = [*timing.clocks, *(value.name for value in values)]
        start = _with_membership(start, draft, taken, group)
        start = replace(start, asked_group=given.shaping.group)
    return replace(
        start,
        time=timing.fields,
        key=tuple(draft.key),
        other_keys=other_keys,
        spelt_out=twin_labels(draft, producer),
        needs_key=key is not None or not any("*" in name for name in draft.names),
        names=tuple(draft.names),
        values=value_names,
        ignored=(*ignored, *unused),
        quality=qualities.fields,
        good_quality=qualities.good,
        is_open=not patterns,
        has_states=producer.values is not None or (bool(draft.names) and has_states(values)),
        exploded=tuple(dict.fromkeys(value.array for value in values if value.array)),
        decimal=given.decimal or decimal_mark(values, given.delimiter),
        counter_kind=producer.counter_kind(survey.rows),
    )


def _with_membership(
    shape: Shape, draft: IdentityDraft, taken: Sequence[str], group: list[str] | None
) -> Shape:
    """Add the key's labels, and its group, which is inferred if it is None."""
    if not draft.key:
        if group:
            raise SettingsError("--group: the records have no key to put in a group: see --key")
        return shape
    labels = find_labels(draft, taken)
    if group is None:
        group = list(find_group(draft, labels))
    else:
        check_group(draft, group)
    names = [field.name for field in labels]
    names += [name for name in group if name in draft.survey.fields]
    return replace(shape, labels=tuple(dict.fromkeys(names)), group=tuple(group))


def _given_group(survey: ShapeSurvey, option: str | None) -> list[str] | None:
    """The fields of --group. None where they are to be inferred."""
    if option in (None, AUTOMATIC):
        return None
    if option == NOTHING:
        return []
    names = [option] if option in survey.fields else [name.strip() for name in option.split(",")]
    fields = [min(survey.resolve("--group", [name]), key=len) for name in names if name != STEM]
    return [*fields, STEM] if STEM in names else fields


def _given_fields(
    survey: ShapeSurvey, flag: str, option: Sequence[str] | None, preset: Sequence[str] | None
) -> list[str] | None:
    """The fields of an option, or else the producer's. None where they are to be inferred."""
    if option is None:
        return None if preset is None else list(preset)
    if tuple(option) == (NOTHING,):
        return []
    return survey.resolve(flag, option)


def _given_key(survey: ShapeSurvey, option: str | None) -> list[str] | None:
    """The fields of --key. None where they are to be inferred."""
    if option is None:
        return None
    if option in survey.fields:  # a field's own name may hold a comma
        return [option]
    names = [name.strip() for name in option.split(",")]
    if KAFKA_KEY in names and KAFKA_KEY not in survey.fields:
        raise SettingsError("--key @key: the messages have no keys; name a field, or drop --key")
    if names == [NOTHING]:
        return []
    # Of the fields that end in that name, take the one with the shortest path.
    return [min(survey.resolve("--key", [name]), key=len) for name in names]


def _possible_values(
    survey: ShapeSurvey, patterns: list[str] | None, columns: Sequence[str]
) -> list[SurveyedField]:
    """The numbers that fit --values. Without it, the likely ones and those of --columns."""
    numeric = [field for field in survey.filled() if len(field.finite) and field.name != KAFKA_KEY]
    if patterns is not None:
        fits = matcher(tuple(patterns)).fullmatch
        return [field for field in numeric if fits(field.name)]
    likely = set(judgements.likely_values(survey))
    spelt_out = [column for column in columns if "*" not in column]
    return [field for field in numeric if field in likely or fits_any(spelt_out, field.name)]


def _without_codes(
    values: list[SurveyedField], fixed: Collection[str], draft: IdentityDraft, row_times: Floats
) -> list[SurveyedField]:
    """Leave out codes and sequence numbers, which show only once the series are told apart.

    If nothing else is left, they are the measurements after all.
    """
    used = draft.used()
    by_key = draft.survey.grouped([field for field in used if field.name in draft.key])
    by_series = draft.evidence.groups(used)

    def is_measurement(value: SurveyedField) -> bool:
        if value.name in fixed:
            return True
        if draft.names and judgements.is_code(value, values):
            return False
        if judgements.is_sequence(value, [by_key, by_series], row_times):
            return False
        return not judgements.is_envelope_number(value, values)

    measurements = list(filter(is_measurement, values))
    return measurements if measurements else values
