"""Settle a shape on a sample. In each part an option beats the producer, and that inference."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from rfm_stream.errors import SettingsError
from rfm_stream.shaping.fields.lookup import fits_any, matcher, split_parts
from rfm_stream.shaping.inference import measurements, nesting
from rfm_stream.shaping.inference.event_time import find_time
from rfm_stream.shaping.inference.evidence import Evidence, owning
from rfm_stream.shaping.inference.identity import Identity
from rfm_stream.shaping.inference.survey import FieldSurvey, Sampled, SurveyedField
from rfm_stream.shaping.options import KAFKA_KEY, NOTHING, Shape, Shaping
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


def infer_shape(sample: Sequence[Sampled], given: Given) -> Shape | None:
    """None when no record of the sample holds a measurement. Raises `SettingsError`."""
    producer = recognise([each.record for each in sample]) or RECORDS
    sample = _rejoined(sample, producer)
    start = Shape(producer=producer.name)
    survey = FieldSurvey(sample, producer, start)
    labels, explode = nesting.label_arrays(survey), given.shaping.explode
    vectors = nesting.not_exploded(survey, explode, labels)
    maps = nesting.device_maps(sample, survey, given.key) if producer is RECORDS else ()
    if labels or vectors or maps:
        start = replace(start, vectors=vectors, label_arrays=labels, maps=maps)
        survey = FieldSurvey(sample, producer, start)
    shape = _infer(survey, producer, given, start) if survey.rows else None
    if shape and not explode and (vectors := nesting.nameless_arrays(survey, shape)):
        start = replace(start, vectors=vectors)
        shape = _infer(FieldSurvey(sample, producer, start), producer, given, start)
    if shape and (doubt := Where(given.shaping.where).unknown_among([*survey.fields, KAFKA_KEY])):
        log.warning("%s", doubt)
    return shape


def _rejoined(sample: Sequence[Sampled], producer: KnownProducer) -> list[Sampled]:
    """A sample has a batch's items one by one, but some mean nothing without those before them."""
    joined: list[Sampled] = []
    for each in sample:
        items = items_of(each.record)
        if joined and items and producer.continues(items[0]):
            joined[-1].record.extend(items)
        else:
            joined.append(each._replace(record=items))
    return joined


def _infer(
    survey: FieldSurvey, producer: KnownProducer, given: Given, start: Shape
) -> Shape | None:
    """`start` says how the survey's arrays were read."""
    shaping = given.shaping
    key = _given_key(survey, given)
    names = _option(survey, "--names", shaping.names, producer.names)
    patterns = _option(survey, "--values", shaping.values, producer.values)
    taken = {split_parts(each)[0] for each in (*(key or ()), *(names or ()))}
    values = [each for each in _values(survey, patterns, given.columns) if each.name not in taken]
    if not values:
        return None
    timing = find_time(survey, shaping, producer.time, given.is_timed, owning(survey, values))
    in_time = {name for each in timing.fields for name in each.fields}
    chosen = {x.name for x in values if patterns or fits_any(given.columns or (), x.name)} - in_time
    values = [each for each in values if each.name in chosen or each.name not in timing.clocks]
    if not values:
        return None
    has_role = matcher((*producer.ignored, *(patterns or ()))).fullmatch
    evidence = Evidence(survey, timing.times, values)
    identity = Identity(
        survey, producer, evidence, {*timing.clocks, *chosen, *filter(has_role, survey.fields)}
    )
    identity.find(key, names)
    used = identity.used()
    values = [each for each in values if each.name in chosen or each not in used]
    groups = [survey.grouped([x for x in used if x.name in identity.key]), evidence.groups(used)]
    values = [
        each
        for each in values
        if each.name in chosen
        or not (
            (identity.names and measurements.is_code(each, values))
            or measurements.is_sequence(each, groups, timing.times)
            or measurements.is_envelope_number(each, values)
        )
    ] or values
    if not values:
        return None
    quality, good = measurements.qualities(survey, values)
    value_names = tuple(patterns or (each.name for each in values))
    is_spoken_for = matcher((*value_names, *in_time, *producer.ignored)).fullmatch
    unused = [x.name for x in survey.filled() if x not in used and not is_spoken_for(x.name)]
    return replace(
        start,
        time=timing.fields,
        key=tuple(identity.key),
        needs_key=key is not None or not any("*" in each for each in identity.names),
        names=tuple(identity.names),
        values=value_names,
        ignored=(*producer.ignored, *unused),
        quality=quality,
        good_quality=good,
        is_open=not patterns,
        has_states=producer.values is not None or _has_states(values, bool(identity.names)),
        exploded=tuple(dict.fromkeys(each.array for each in values if each.array)),
        decimal=given.decimal or measurements.decimal_mark(values, given.delimiter),
        counter_kind=producer.counter_kind(survey.rows),
    )


def _option(
    survey: FieldSurvey, flag: str, option: Sequence[str] | None, preset: Sequence[str] | None
) -> list[str] | None:
    if option is None:
        return None if preset is None else list(preset)
    return [] if tuple(option) == (NOTHING,) else survey.resolve(flag, option)


def _given_key(survey: FieldSurvey, given: Given) -> list[str] | None:
    if given.key is None or given.key in survey.fields:
        return given.key if given.key is None else [given.key]
    names = [each.strip() for each in given.key.split(",")]
    if KAFKA_KEY in names and KAFKA_KEY not in survey.fields:
        raise SettingsError("--key @key: the messages have no keys; name a field, or drop --key")
    if names == [NOTHING]:
        return []
    # Of the fields that end in that name, the one with the shortest path.
    return [min(survey.resolve("--key", [name]), key=len) for name in names]


def _values(
    survey: FieldSurvey, patterns: list[str] | None, columns: Sequence[str] | None
) -> list[SurveyedField]:
    numeric = [each for each in survey.filled() if len(each.finite) and each.name != KAFKA_KEY]
    if patterns is not None:
        return [each for each in numeric if matcher(tuple(patterns)).fullmatch(each.name)]
    likely = set(measurements.likely_values(survey))
    named = [each for each in columns or () if "*" not in each]
    return [each for each in numeric if each in likely or fits_any(named, each.name)]


def _has_states(values: Sequence[SurveyedField], is_named: bool) -> bool:
    """Where series are named, some of them may be texts, such as on and off."""
    texts = sum(len(each.own) - len(each.finite) for each in values)
    has_truths = any(isinstance(cell, bool) for each in values for cell in each.values)
    return is_named and (has_truths or texts > 0.02 * sum(len(each.own) for each in values))
