"""What each field of a row is for, by a settled shape, and what its columns are called.

Roles depend on the fields' names alone, so rows with the same fields share them, and no record
changes how another is read. A column is `name.field{label=text}`: the texts that name its series,
the value's field unless that only says "value", and the labels in the order of their names.
"""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from rfm_stream.blocks import Membership
from rfm_stream.fleet.names import stem_of
from rfm_stream.reasons import MAX_KEY_LENGTH
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import label_text, matcher, separator_of, split_parts
from rfm_stream.shaping.options import KAFKA_KEY, STEM, Shape, TimeField
from rfm_stream.shaping.where import Where

Places = dict[str, int]  # each field's index among a row's cells


class _Role(Enum):
    IGNORED = auto()
    NAME = auto()
    VALUE = auto()


class Text(NamedTuple):
    """A field whose text is part of a key or of a column's name."""

    place: int
    parts: slice | None = None
    label: str = ""  # its name between the braces; without one it stands before them


class Value(NamedTuple):
    """A field that gives a sample."""

    place: int
    name: str  # what it adds to a column's name
    is_known: bool  # whether the shape lists it, so that text there is a fault
    quality: int | None  # the place of the field that says whether it is good


class FieldLists:
    """Says in which of a shape's lists a field is. A whole name in one beats a pattern in any."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        ignored = (*shape.ignored, *shape.quality)
        self.value_patterns = _patterns_among(shape.values)

        # Of whole names the later list wins, and of patterns the earlier.
        self._listed = dict.fromkeys(ignored, _Role.IGNORED)
        self._listed |= dict.fromkeys(shape.values, _Role.VALUE)
        self._listed |= dict.fromkeys(shape.names, _Role.NAME)
        self._patterns = {
            _Role.IGNORED: matcher(_patterns_among(ignored)),
            _Role.NAME: matcher(_patterns_among(shape.names)),
            _Role.VALUE: matcher(self.value_patterns),
        }

    def role(self, field: str) -> _Role | None:
        if field in self._listed:
            return self._listed[field]
        for role, pattern in self._patterns.items():
            if pattern.fullmatch(field):
                return role
        return None


class Roles:
    """The roles in rows that have these fields, of which the first few are `inherited`.

    A place counts the row's fields. The place after the last holds the message's key.
    """

    def __init__(
        self, lists: FieldLists, where: Where, fields: Sequence[str], inherited: int, array: str
    ) -> None:
        self.fields = fields
        shape = lists.shape
        places = {KAFKA_KEY: len(fields)} | {name: place for place, name in enumerate(fields)}

        # Each condition of --where with the place that it tests, and each time with its places.
        self.conditions = [
            (condition, None if name is None else places[name])
            for condition, name in zip(where.conditions, where.fields_among(places), strict=True)
        ]
        self.times = _times(shape, places)
        keys = (_texts(key, places) for key in (shape.key, *shape.other_keys))
        self.key = next(filter(None, keys), [])

        taken = {text.place for text in self.key if text.parts is None}
        for _, time_places in self.times:
            taken.update(time_places)
        name_places, value_places = _names_and_values(lists, fields, taken, inherited)
        value_fields = [fields[place] for place in value_places]
        self.names = _naming_texts(shape, name_places, value_fields, places)

        is_named = any(not text.label for text in self.names)
        value_names = _value_names(lists, value_fields, is_named, array)
        qualities = {words.holder_of(name): places.get(name) for name in shape.quality}
        self.values: list[Value] = []
        for place, field, name in zip(value_places, value_fields, value_names, strict=True):
            is_known = lists.role(field) is _Role.VALUE
            self.values.append(Value(place, name, is_known, qualities.get(words.holder_of(field))))

        self._labels = [
            Text(places[field], label=_name_of_label(field, shape))
            for field in shape.labels
            if field in places
        ]
        self._group = _texts(shape.group, places)
        self._has_stem = STEM in shape.group

        # The places that say which series a row is of, and then whether it gives samples at all.
        self.identity = [text.place for text in (*self.key, *self.names)]
        of_membership = {text.place for text in (*self._labels, *self._group)}
        self.identity += sorted(of_membership.difference(self.identity))
        self.deciding = list(self.identity)
        self.deciding += [place for _, place in self.conditions if place is not None]
        self.deciding += [value.quality for value in self.values if value.quality is not None]

    def key_of(self, cells: Sequence[Any]) -> str:
        parts = (_text_in(cells, text) for text in self.key)
        return "/".join(filter(None, parts))

    def membership_of(self, key: str, cells: Sequence[Any]) -> Membership:
        texts = ((label.label, _text_in(cells, label)) for label in self._labels)
        labels = tuple(sorted((name, text[:MAX_KEY_LENGTH]) for name, text in texts if text))

        parts = [_text_in(cells, text) for text in self._group]
        if self._has_stem:
            parts.append(stem_of(key))
        is_grouped = key and parts and parts[-1]
        group = "/".join(filter(None, parts)) if is_grouped else ""
        return Membership(group[:MAX_KEY_LENGTH], labels)

    def name_of(self, cells: Sequence[Any]) -> tuple[str, str]:
        """What stands before a value's own name, and what stands after it."""
        names = []
        labels = []
        for name in self.names:
            text = self._name_text(name, cells)
            if text and name.label:
                labels.append(f"{name.label}={text}")
            elif text:
                names.append(text)
        braces = "{" + ",".join(sorted(labels)) + "}" if labels else ""
        return ".".join(names), braces

    def _name_text(self, name: Text, cells: Sequence[Any]) -> str:
        """A name's text, without the parts of it that the key has taken."""
        text = _text_in(cells, name)
        for key in self.key:
            if key.place == name.place and name.parts is None and key.parts is not None:
                sign = separator_of(text)
                parts = text.split(sign)
                del parts[key.parts]
                return sign.join(parts)
        return text


def _patterns_among(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if "*" in name)


def _text_in(cells: Sequence[Any], text: Text) -> str:
    whole = label_text(cells[text.place])
    if text.parts is None:
        return whole
    sign = separator_of(whole)
    return sign.join(whole.split(sign)[text.parts])


def _texts(names: Sequence[str], places: Places) -> list[Text]:
    """Those of a shape's key fields or names that the row has."""
    texts = []
    for name in names:
        if name in places:  # a field's own name may end in brackets
            texts.append(Text(places[name]))
            continue
        field, parts = split_parts(name)
        if field in places:
            texts.append(Text(places[field], parts))
    return texts


def _times(shape: Shape, places: Places) -> list[tuple[TimeField, list[int]]]:
    """Those of the shape's times that the row has, each with the places of its parts."""
    times = [
        (time, [places[name] for name in time.fields])
        for time in shape.time
        if all(name in places for name in time.fields)
    ]
    if times:
        return times

    # Take a field of that name in another object, as when the object is named after a new device.
    for time in shape.time:
        if len(time.fields) > 1 or "." not in time.fields[0]:
            continue
        ending = "." + words.leaf_of(time.fields[0])
        for name, place in places.items():
            if name.endswith(ending):
                return [(time, [place])]
    return []


def _names_and_values(
    lists: FieldLists, fields: Sequence[str], taken: set[int], inherited: int
) -> tuple[list[int], list[int]]:
    """The places of the names, and those of the values. An inherited value is another row's."""
    is_long = any(map(words.is_value, fields[inherited:]))
    names = []
    values = []
    for place, field in enumerate(fields):
        if place in taken:
            continue
        is_own = place >= inherited
        role = lists.role(field)
        if role is None and lists.shape.is_open:
            role = _role_by_name(field, is_beside_value=is_long and is_own)
        if role is _Role.NAME:
            names.append(place)
        elif role is _Role.VALUE and is_own:
            values.append(place)
    return names, values


def _role_by_name(field: str, is_beside_value: bool) -> _Role:
    """The role of a field that the sample did not have."""
    if is_beside_value and (words.name_rank(field) or words.is_part_name(field)):
        return _Role.NAME
    if words.is_bookkeeping(field) or words.is_only_time(field):
        return _Role.IGNORED
    return _Role.VALUE


def _pattern_start(field: str, patterns: Sequence[str]) -> str:
    """`tags.`, if a pattern such as `tags.*` fits the field. Otherwise it is empty."""
    starts = (pattern.removesuffix("*") for pattern in patterns if pattern.endswith(".*"))
    return next(filter(field.startswith, starts), "")


def _naming_texts(
    shape: Shape, name_places: list[int], value_fields: list[str], places: Places
) -> list[Text]:
    """The texts that name a row's series: first those that the shape lists, in its order."""
    fields = {place: name for name, place in places.items()}
    listed = [
        text
        for text in _texts(shape.names, places)
        if text.place in name_places or text.parts is not None or fields[text.place] == KAFKA_KEY
    ]
    listed_places = {text.place for text in listed}
    unlisted = [Text(place) for place in name_places if place not in listed_places]

    lacks_name = any(map(words.is_value, value_fields))
    texts = []
    for text in (*listed, *unlisted):
        label = "" if text.parts else _label_of(fields[text.place], shape, lacks_name)
        texts.append(text._replace(label=label))

    # Rather than call a column "value", let its first label name it.
    if lacks_name and texts and all(text.label for text in texts):
        first = texts[0]
        if listed or words.name_rank(fields[first.place]):
            texts[0] = first._replace(label="")
    return texts


def _label_of(field: str, shape: Shape, lacks_name: bool) -> str:
    """What a naming field is called between the braces. Empty if it stands before them."""
    if field in shape.spelt_out:
        return field
    start = _pattern_start(field, shape.names)
    is_among_labels = bool(start) and field not in shape.names
    is_outer = lacks_name or len(words.without_wrappers(field)) == 1
    if is_outer and not is_among_labels and words.name_rank(field) == words.SURE_NAME:
        return ""
    label = field.removeprefix(start) if start else words.leaf_of(field)
    return label or field


def _name_of_label(field: str, shape: Shape) -> str:
    """What a label of the key is called: as between the braces, unless that says too little."""
    label = _label_of(field, shape, lacks_name=False)
    return field if label in ("", "name", "id") else label


def _value_names(lists: FieldLists, fields: list[str], is_named: bool, array: str) -> list[str]:
    """What each value adds to its column's name: a short name, unless two would be the same."""
    names = []
    for field in fields:
        start = _pattern_start(field, lists.value_patterns)
        if not start:
            names.append(_short_name(field, is_named, array, is_alone=len(fields) == 1))
        elif is_named and field == start + "value":
            names.append("")
        else:
            names.append(field.removeprefix(start))
    uses = Counter(names)
    return [name if uses[name] == 1 else field for name, field in zip(names, fields, strict=True)]


def _short_name(field: str, is_named: bool, array: str, is_alone: bool) -> str:
    """A value's path without the parts that say nothing. In a named series, none may be left."""
    parts = words.without_wrappers(field.removeprefix(f"{array}.") if is_named else field)
    is_in_pair = is_alone and parts[-1].isdigit() and (array or words.is_value(field))
    if is_in_pair:  # whose other place is the time
        parts[-1] = "value"
    fewest_parts = 0 if is_named else 1
    while len(parts) > fewest_parts and words.is_value(parts[-1]):
        del parts[-1]
    return ".".join(parts)
