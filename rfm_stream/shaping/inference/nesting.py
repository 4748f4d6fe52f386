"""How a sample's arrays and objects are to be read: an item at a time, by place, or as labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import listed
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import find_fields, split_parts
from rfm_stream.shaping.inference.survey import FieldSurvey, Sampled, SurveyedField
from rfm_stream.shaping.options import NOTHING, OWN_NAME, Shape
from rfm_stream.shaping.records.unfolding import label_order


def _arrays(survey: FieldSurvey) -> dict[str, list[SurveyedField]]:
    arrays: dict[str, list[SurveyedField]] = {row.array: [] for row in survey.rows if row.array}
    for each in survey.filled():
        if each.array:
            arrays[each.array].append(each)
    return arrays


def label_arrays(survey: FieldSurvey) -> tuple[str, ...]:
    """Those whose items are a name and a text."""
    found = []
    for array, fields in _arrays(survey).items():
        own = [each.name.removeprefix(array + ".").lower() for each in fields]
        if len(own) == 2 and all(not x.is_numeric and isinstance(x.values[0], str) for x in fields):
            name, text = sorted(own, key=label_order)
            if label_order(name) < label_order("") and text.startswith(("value", "name")):
                found.append(array)
    return tuple(found)


def not_exploded(survey: FieldSurvey, option: str | None, labels: Sequence[str]) -> tuple[str, ...]:
    """The arrays that --explode leaves to be read by place."""
    if option is None:
        return ()
    arrays, chosen = list(_arrays(survey)), []
    for name in [] if option == NOTHING else option.split(","):
        found = find_fields(name.strip(), arrays)
        if not found:
            known = f"only {listed(arrays)}" if arrays else "nor any other"
            raise SettingsError(f"--explode: the first records have no array {name!r}, {known}")
        chosen += found
    outer = [each for each in arrays if any(name.startswith(f"{each}.") for name in chosen)]
    return tuple(each for each in arrays if each not in (*chosen, *outer, *labels))


def nameless_arrays(survey: FieldSurvey, shape: Shape) -> tuple[str, ...]:
    """Items with no time or name of their own go by their place, if all are alike."""
    own = [name for each in shape.time for name in each.fields]
    own += [split_parts(each)[0] for each in (*shape.key, *shape.names)]
    told = [survey.fields[name].array for name in own if name in survey.fields]
    nameless = []
    for array in shape.exploded:
        layouts = {tuple(row.fields) for row in survey.rows if row.array == array}
        if len(layouts) == 1 and not any(f"{x}.".startswith(f"{array}.") for x in told):
            is_item = np.array([False, *(row.array == array for row in survey.rows), False])
            lengths = set(np.diff(np.flatnonzero(np.diff(is_item)))[::2].tolist())
            if len(lengths) == 1 and lengths != {1}:
                nameless.append(array)
    return tuple(nameless)


def device_maps(sample: Sequence[Sampled], survey: FieldSurvey, key: str | None) -> tuple[str, ...]:
    """The object that has a field for each device, where no field's text names one."""
    if key is not None:
        return tuple(x.removesuffix(OWN_NAME) for x in key.split(",") if x.endswith(OWN_NAME))
    if any(words.key_rank(x.name)[0] > 2 and not x.is_numeric for x in survey.filled()):
        return ()
    members: dict[str, dict[str, None]] = {}
    for each in sample[:200]:
        for item in each.record:
            _note_members(item, "", members)
    for prefix, names in members.items():
        if words.holds_things(prefix[:-1]) or (words.are_ids([*names]) and len(min(names)) > 2):
            return (prefix,)
    return ()


def _note_members(item: dict[Any, Any], prefix: str, members: dict[str, dict[str, None]]) -> None:
    for name, value in item.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, dict) and isinstance(name, str) and not words.is_metadata(f"{name}."):
            members.setdefault(prefix, {})[name] = None
            if not prefix and first is value:
                _note_members(value, f"{name}.", members)
