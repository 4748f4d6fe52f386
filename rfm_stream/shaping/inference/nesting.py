"""How a sample's arrays and objects are to be read: an item at a time, by place, or as labels."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import listed
from rfm_stream.shaping.fields import judgements, words
from rfm_stream.shaping.fields.lookup import find_fields, split_parts
from rfm_stream.shaping.fields.survey import SurveyedField
from rfm_stream.shaping.inference.sample import Sampled, ShapeSurvey
from rfm_stream.shaping.options import NOTHING, OWN_NAME, Shape
from rfm_stream.shaping.records.unfolding import LABEL_NAMES, label_order

_RECORDS_FOR_MAPS = 200


def _fields_by_array(survey: ShapeSurvey) -> dict[str, list[SurveyedField]]:
    arrays: dict[str, list[SurveyedField]] = {row.array: [] for row in survey.rows if row.array}
    for field in survey.filled():
        if field.array:
            arrays[field.array].append(field)
    return arrays


def label_arrays(survey: ShapeSurvey) -> tuple[str, ...]:
    """The arrays whose items are a name and a text, such as {"key": "env", "value": "prod"}."""
    arrays = _fields_by_array(survey)
    return tuple(array for array, fields in arrays.items() if _are_a_label(array, fields))


def _are_a_label(array: str, fields: Sequence[SurveyedField]) -> bool:
    if len(fields) != 2:
        return False
    if any(field.is_numeric or not isinstance(field.values[0], str) for field in fields):
        return False
    leaves = [field.name.removeprefix(array + ".").lower() for field in fields]
    name, text = sorted(leaves, key=label_order)
    return name in LABEL_NAMES and text.startswith(("value", "name"))


def not_exploded(survey: ShapeSurvey, option: str | None, labels: Sequence[str]) -> tuple[str, ...]:
    """The arrays that --explode leaves to be read by place."""
    if option is None:
        return ()
    arrays = list(_fields_by_array(survey))
    names = [] if option == NOTHING else option.split(",")

    exploded = []
    for name in names:
        fitting = find_fields(name.strip(), arrays)
        if not fitting:
            known = f"only {listed(arrays)}" if arrays else "nor any other"
            raise SettingsError(f"--explode: the first records have no array {name!r}, {known}")
        exploded += fitting
    # An array is reached only through the items of those around it.
    outer = [array for array in arrays if any(_lies_in(inner, array) for inner in exploded)]
    return tuple(array for array in arrays if array not in (*outer, *labels))


def _lies_in(path: str, array: str) -> bool:
    return path == array or path.startswith(f"{array}.")


def nameless_arrays(survey: ShapeSurvey, shape: Shape) -> tuple[str, ...]:
    """The arrays whose items have no time, key or name of their own, and so go by their place."""
    telling = [name for time in shape.time for name in time.fields]
    telling += [split_parts(name).field for name in (*shape.key, *shape.names)]
    told = [survey.fields[name].array for name in telling if name in survey.fields]
    return tuple(
        array
        for array in shape.exploded
        if not any(_lies_in(inner, array) for inner in told) and _is_regular(survey, array)
    )


def _is_regular(survey: ShapeSurvey, array: str) -> bool:
    """Whether it always has the same number of items, over one, all with the same fields."""
    layouts = {tuple(row.fields) for row in survey.rows if row.array == array}
    runs = groupby(row.array for row in survey.rows)
    lengths = {len(list(items)) for path, items in runs if path == array}
    return len(layouts) == 1 and len(lengths) == 1 and lengths != {1}


def device_maps(sample: Sequence[Sampled], survey: ShapeSurvey, key: str | None) -> tuple[str, ...]:
    """The prefix of the object that has a field for each device, if no field's text names one."""
    if key is not None:
        names = key.split(",")
        return tuple(name.removesuffix(OWN_NAME) for name in names if name.endswith(OWN_NAME))
    for field in survey.filled():
        if words.key_rank(field.name).tier > words.SOURCE_TIER and not field.is_numeric:
            return ()

    members: dict[str, list[str]] = {}
    for sampled in sample[:_RECORDS_FOR_MAPS]:
        for item in sampled.record:
            _note_members(item, "", members)
    for prefix, repeated_names in members.items():
        names = list(dict.fromkeys(repeated_names))
        are_devices = judgements.are_ids(names) and len(min(names)) > 2
        if are_devices or words.holds_things(prefix.removesuffix(".")):
            return (prefix,)
    return ()


def _note_members(item: dict[Any, Any], prefix: str, members: dict[str, list[str]]) -> None:
    """Note the fields that hold objects, at the top of a record and one level down."""
    for name, value in item.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, dict) and isinstance(name, str) and not words.is_metadata(f"{name}."):
            members.setdefault(prefix, []).append(name)
            if not prefix and isinstance(value, dict):
                _note_members(value, f"{name}.", members)
