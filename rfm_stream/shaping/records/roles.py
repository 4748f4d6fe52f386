"""What each field of a row is for, by a settled shape, and what its columns are called.

Roles depend on the fields' names alone, so rows with the same fields share them, and no record
changes how another is read. A column is `name.field{label=text}`: the texts that name its series,
the value's field unless that only says "value", and the labels in the order of their names.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import label_text, matcher, separator_of, split_parts
from rfm_stream.shaping.options import KAFKA_KEY, Shape, TimeField
from rfm_stream.shaping.where import Where


class Text(NamedTuple):
    """A field whose text is part of a key or of a column's name."""

    place: int
    parts: slice | None = None
    label: str = ""  # its name between the braces; without one it stands before them


class Value(NamedTuple):
    place: int
    name: str  # what it adds to a column's name
    is_known: bool  # whether the shape lists it, so that text there is a fault
    quality: int | None  # the place of the field that says whether it is good


class FieldLists:
    """Says in which of a shape's lists a field is. A whole name in one beats a pattern in any."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        lists = {"": (*shape.ignored, *shape.quality), "value": shape.values, "name": shape.names}
        self._listed = {name: role for role, names in lists.items() for name in names}
        starred = {
            role: tuple(x for x in lists[role] if "*" in x) for role in ("", "name", "value")
        }
        self._patterns = {role: matcher(patterns) for role, patterns in starred.items()}
        self.value_patterns = starred["value"]

    def role(self, field: str) -> str | None:
        if field in self._listed:
            return self._listed[field]
        return next((role for role, each in self._patterns.items() if each.fullmatch(field)), None)


class Roles:
    """A place counts the row's fields. The place after the last holds the message's key."""

    def __init__(
        self, lists: FieldLists, where: Where, fields: Sequence[str], inherited: int, array: str
    ) -> None:
        self.fields, shape = fields, lists.shape
        places = {KAFKA_KEY: len(fields)} | {name: at for at, name in enumerate(fields)}
        self.conditions = [
            (condition, None if name is None else places[name])
            for condition, name in zip(where.conditions, where.fields_among(places), strict=True)
        ]
        self.times = _times(shape, places)
        self.key = _texts(shape.key, places)
        taken = {each.place for each in self.key if each.parts is None}
        taken.update(place for _, parts in self.times for place in parts)
        names, values = _sort(lists, fields, taken, inherited)
        self.names = _named(shape, names, [fields[at] for at in values], places)
        is_named = any(not each.label for each in self.names)
        own_names = _value_names(lists, [fields[at] for at in values], is_named, array)
        qualities = {name.rpartition(".")[0]: places.get(name) for name in shape.quality}
        self.values = [
            Value(
                at,
                name,
                lists.role(fields[at]) == "value",
                qualities.get(fields[at].rpartition(".")[0]),
            )
            for at, name in zip(values, own_names, strict=True)
        ]
        self.identity = [each.place for each in (*self.key, *self.names)]
        tested = [place for _, place in self.conditions] + [each.quality for each in self.values]
        # Whatever decides whether the row gives samples, and of which series.
        self.deciding = self.identity + [place for place in tested if place is not None]

    def key_of(self, cells: Sequence[Any]) -> str:
        return "/".join(filter(None, (_text(each, cells) for each in self.key)))

    def name_of(self, cells: Sequence[Any]) -> tuple[str, str]:
        """What stands before a value's own name, and what stands after it."""
        names: list[str] = []
        labels: list[str] = []
        for each in self.names:
            if text := self._name_text(each, cells):
                (labels if each.label else names).append(
                    f"{each.label}={text}" if each.label else text
                )
        return ".".join(names), "{" + ",".join(sorted(labels)) + "}" if labels else ""

    def _name_text(self, name: Text, cells: Sequence[Any]) -> str:
        """Without the parts that the key has taken."""
        text = _text(name, cells)
        for key in self.key:
            if key.place == name.place and name.parts is None and key.parts is not None:
                parts = text.split(sign := separator_of(text))
                del parts[key.parts]
                return sign.join(parts)
        return text


def _text(text: Text, cells: Sequence[Any]) -> str:
    whole = label_text(cells[text.place])
    if text.parts is None:
        return whole
    sign = separator_of(whole)
    return sign.join(whole.split(sign)[text.parts])


def _texts(given: Sequence[str], places: dict[str, int]) -> list[Text]:
    split = ((each, None) if each in places else split_parts(each) for each in given)
    return [Text(places[name], parts) for name, parts in split if name in places]


def _times(shape: Shape, places: dict[str, int]) -> list[tuple[TimeField, list[int]]]:
    found = [
        (each, [places[name] for name in each.fields])
        for each in shape.time
        if all(name in places for name in each.fields)
    ]
    if found:
        return found
    # A field of that name in another object, as when the object is named after a new device.
    for each in shape.time:
        last = "." + each.fields[0].rpartition(".")[2]
        for name, place in places.items():
            if len(each.fields) == 1 and "." in each.fields[0] and name.endswith(last):
                return [(each, [place])]
    return []


def _sort(
    lists: FieldLists, fields: Sequence[str], taken: set[int], inherited: int
) -> tuple[list[int], list[int]]:
    """The places of names, and of values."""
    is_long = any(map(words.is_value, fields[inherited:]))
    names, values = [], []
    for at, field in enumerate(fields):
        role = lists.role(field)
        if role is None and lists.shape.is_open:
            role = _role_by_name(field, is_long and at >= inherited)
        if at not in taken and role == "name":
            names.append(at)
        elif at not in taken and role == "value" and at >= inherited:
            values.append(at)
    return names, values


def _role_by_name(field: str, is_beside_value: bool) -> str:
    if is_beside_value and (words.name_rank(field) or words.is_part_name(field)):
        return "name"
    return "" if words.is_bookkeeping(field) or words.is_only_time(field) else "value"


def _holder(field: str, patterns: Sequence[str]) -> str:
    """The start of a pattern such as `tags.*` that fits."""
    starts = (each[:-1] for each in patterns if each.endswith(".*"))
    return next(filter(field.startswith, starts), "")


def _named(shape: Shape, names: list[int], values: list[str], places: dict[str, int]) -> list[Text]:
    fields = {place: name for name, place in places.items()}
    listed = [
        each
        for each in _texts(shape.names, places)
        if each.place in names or each.parts is not None or fields[each.place] == KAFKA_KEY
    ]
    rest = [Text(at) for at in names if at not in {each.place for each in listed}]
    lacks_name = any(map(words.is_value, values))
    texts = []
    for each in (*listed, *rest):
        field = fields[each.place]
        holder = _holder(field, shape.names)
        is_outer = lacks_name or len(words.without_wrappers(field)) == 1
        is_name = is_outer and (field in shape.names or not holder) and words.name_rank(field) == 2
        label = field.removeprefix(holder) if holder else field.rpartition(".")[2]
        texts.append(each if is_name or each.parts else each._replace(label=label or field))
    if lacks_name and texts and all(each.label for each in texts):
        first = texts[0]
        if listed or words.name_rank(fields[first.place]):
            texts[0] = first._replace(label="")
    return texts


def _value_names(lists: FieldLists, fields: list[str], is_named: bool, array: str) -> list[str]:
    """Short names, except where two would be the same."""
    names = []
    for field in fields:
        if holder := _holder(field, lists.value_patterns):
            name = field.removeprefix(holder)
            names.append("" if is_named and name == "value" else name)
            continue
        parts = words.without_wrappers(field.removeprefix(f"{array}.") if is_named else field)
        if (
            len(fields) == 1 and parts[-1].isdigit() and (array or words.is_value(field))
        ):  # the other is the pair's time
            parts[-1] = "value"
        while len(parts) > (not is_named) and words.is_value(parts[-1]):
            del parts[-1]
        names.append(".".join(parts))
    uses = Counter(names)
    return [name if uses[name] == 1 else field for name, field in zip(names, fields, strict=True)]
