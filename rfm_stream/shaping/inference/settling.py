"""Settle a shape on a sample. In each part an option beats the producer, and that inference."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import listed
from rfm_stream.shaping.inference import measurements
from rfm_stream.shaping.inference.event_time import find_time
from rfm_stream.shaping.inference.identity import IdentityFinder, owning
from rfm_stream.shaping.inference.survey import FieldSurvey, Sampled, SurveyedField
from rfm_stream.shaping.options import KAFKA_KEY, KAFKA_TIME, NOTHING, Shape, Shaping
from rfm_stream.shaping.producers import RECORDS, KnownProducer, recognise
from rfm_stream.shaping.records import words
from rfm_stream.shaping.records.fields import find_fields, fits_any, matcher, split_parts
from rfm_stream.shaping.records.unfolding import Unfolder, label_order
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
    survey = FieldSurvey(sample, producer, Unfolder())
    if not survey.rows:
        return None
    labels = _label_arrays(survey)
    vectors = _not_exploded(survey, given.shaping.explode, labels)
    if labels or vectors:
        survey = FieldSurvey(sample, producer, Unfolder(vectors, labels))
    shape = _infer(survey, producer, given, vectors, labels)
    if shape and not given.shaping.explode and (vectors := _nameless_arrays(survey, shape)):
        survey = FieldSurvey(sample, producer, Unfolder(vectors, labels))
        shape = _infer(survey, producer, given, vectors, labels)
    if doubt := Where(given.shaping.where).unknown_among([*survey.fields, KAFKA_KEY]):
        log.warning("%s", doubt)
    return shape


def _infer(
    survey: FieldSurvey,
    producer: KnownProducer,
    given: Given,
    vectors: list[str],
    labels: list[str],
) -> Shape | None:
    shaping = given.shaping
    key = _given_key(survey, given)
    names = _option(survey, "--names", shaping.names, producer.names)
    listed_values = _option(survey, "--values", shaping.values, producer.values)
    taken = {split_parts(each)[0] for each in (*(key or ()), *(names or ()))}
    values = [x for x in _values(survey, listed_values, given.columns) if x.name not in taken]
    if not values:
        return None
    timing = find_time(survey, shaping, producer.time, given.is_timed, owning(survey, values))
    in_time = {name for each in timing.fields for name in each.fields}
    chosen = {x.name for x in values if shaping.values or fits_any(given.columns or (), x.name)}
    clocks = (
        timing.clocks
        - (chosen - in_time)
        - {x for x in survey.fields if listed_values and words.is_value(x)}
    )
    values = [each for each in values if each.name not in clocks]
    if not values:
        return None
    spent = clocks | chosen | {x for x in survey.fields if matcher(producer.ignored).fullmatch(x)}
    if listed_values:
        spent |= {name for name in survey.fields if matcher(tuple(listed_values)).fullmatch(name)}
    finder = IdentityFinder(survey, producer, timing.times, values, spent)
    identity = finder.find(key, names)
    used = matcher(tuple(split_parts(x)[0] for x in (*identity.key, *identity.names)))
    values = [each for each in values if each.name in chosen or not used.fullmatch(each.name)]
    if not listed_values:
        groups = [
            survey.grouped([survey.fields[x] for x in identity.key if x in survey.fields]),
            finder.groups(),
        ]
        values = [
            each
            for each in values
            if each.name in chosen
            or (
                not (identity.names and measurements.is_code(each, values))
                and not measurements.is_sequence(each, groups, timing.times)
            )
        ] or values
    if not values:
        return None
    quality, good = measurements.qualities(survey, values)
    value_names = listed_values or [each.name for each in values]
    is_value = matcher(tuple(value_names)).fullmatch
    unused = [
        each.name
        for each in survey.fields.values()
        if (each.own or producer.values)
        and each.name not in in_time
        and not used.fullmatch(each.name)
        if not is_value(each.name) or each.name in clocks
    ]
    is_labelled = any("*" in each for each in identity.names)
    return Shape(
        producer=producer.name,
        time=timing.fields,
        key=tuple(identity.key),
        needs_key=key is not None or not is_labelled,
        names=tuple(identity.names),
        values=tuple(value_names),
        ignored=tuple(dict.fromkeys((*producer.ignored, *identity.restless, *unused))),
        quality=quality,
        good_quality=good,
        is_open=not listed_values,
        has_states=producer.values is not None or _has_states(values, bool(identity.names)),
        exploded=tuple(dict.fromkeys(each.array for each in values if each.array)),
        vectors=tuple(vectors),
        label_arrays=tuple(labels),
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
    return is_named and texts > 0.02 * sum(len(each.own) for each in values)


def _arrays(survey: FieldSurvey) -> dict[str, list[SurveyedField]]:
    arrays: dict[str, list[SurveyedField]] = {row.array: [] for row in survey.rows if row.array}
    for each in survey.filled():
        if each.array:
            arrays[each.array].append(each)
    return arrays


def _label_arrays(survey: FieldSurvey) -> list[str]:
    """Those whose items are a name and a text."""
    return [
        array
        for array, fields in _arrays(survey).items()
        if len(fields) == 2
        and min(label_order(each.name[len(array) + 1 :]) for each in fields) < label_order("")
        and not any(each.is_numeric for each in fields)
        and all(isinstance(value, str) for each in fields for value in each.values)
    ]


def _not_exploded(survey: FieldSurvey, option: str | None, labels: list[str]) -> list[str]:
    if option is None:
        return []
    arrays, chosen = list(_arrays(survey)), []
    for name in [] if option == NOTHING else option.split(","):
        found = find_fields(name.strip(), arrays)
        if not found:
            known = f"only {listed(arrays)}" if arrays else "nor any other"
            raise SettingsError(f"--explode: the first records have no array {name!r}, {known}")
        chosen += found
    outer = [each for each in arrays if any(name.startswith(f"{each}.") for name in chosen)]
    return [each for each in arrays if each not in (*chosen, *outer, *labels)]


def _nameless_arrays(survey: FieldSurvey, shape: Shape) -> list[str]:
    """Items with no time or name of their own go by their place, if their number is fixed."""
    own = [name for each in shape.time for name in each.fields if name != KAFKA_TIME]
    own += [split_parts(each)[0] for each in (*shape.key, *shape.names)]
    told = [survey.fields[name].array for name in own if name in survey.fields]
    nameless = []
    for array in shape.exploded:
        if not any(f"{each}.".startswith(f"{array}.") for each in told):
            is_item = np.array([False, *(row.array == array for row in survey.rows), False])
            lengths = set(np.diff(np.flatnonzero(np.diff(is_item)))[::2].tolist())
            if len(lengths) == 1 and lengths != {1}:
                nameless.append(array)
    return nameless
