"""A decoded record to rows. These rules are the reference that the kernels must match.

A record is a row, or an array of arrays or objects, which is a batch of rows. A row is flattened
to named values: nested fields join with dots, a vector's values are `v.0`, `v.1`, ..., and the
places of an array take their names from the layout. A name matches exactly, or else in any case.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from rfm_stream.formats.envelopes import embedded, unwrap
from rfm_stream.formats.vectors import printed_vector
from rfm_stream.reasons import (
    MAX_KEY_LENGTH,
    MAX_NESTING,
    MAX_VALUES,
    MISSING_FIELD,
    NULL,
    TOO_LARGE,
    WRONG_LENGTH,
    Refused,
)
from rfm_stream.shaping.fields.lookup import MAX_PATH_LENGTH, UNPRINTABLE, folded

NO_RECORD = object()  # what a codec gives for a comment


@dataclass(slots=True)
class Flat:
    """A row's values by name, and the length of each vector among them."""

    values: dict[str, Any] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)
    width: int | None = None  # of a row that came without names
    opened: tuple[str, ...] = ()  # the fields whose text was read as JSON or as a vector
    record: Any = None  # that it came from, in a sample

    def open_text(self, names: Iterable[str]) -> None:
        """Add the values of the JSON or vector that these fields hold as text, which stays too."""
        for name in names:
            inner = embedded(self.values[name]) or printed_vector(self.values[name])
            if not inner:
                continue
            inside = Flat()
            try:
                _gather([(name, inner)], "", inside, 1)
            except Refused:
                continue
            for path, value in inside.values.items():
                self.values.setdefault(path, value)
            self.lengths |= inside.lengths
            self.opened += (name,)


class Renamed(dict[str, Any]):
    """A record whose fields also answer to their former names, as Avro's aliases say."""

    def __init__(self, record: dict[str, Any], aliases: dict[str, str]) -> None:
        super().__init__(record)
        self._aliases = aliases

    def under_all_names(self) -> dict[str, Any]:
        return {old: self[new] for old, new in self._aliases.items()} | self


def rows_in(record: Any, times: bool = False) -> list[Any]:
    """A record's rows, each a dict or a list. `times` is as for `unwrap`."""
    if record is NO_RECORD:
        return []
    record = unwrap(record, times)
    if record is None:
        raise Refused(NULL, "the record is null")
    if isinstance(record, dict):
        return [record]
    if not isinstance(record, list):
        return [[record]]
    if not record:
        raise Refused(WRONG_LENGTH, "the record is an empty array")
    if not isinstance(record[0], list | dict):
        return [record]
    return [row if isinstance(row, list | dict) else [row] for row in record]


@lru_cache(maxsize=8)
def place_names(width: int) -> tuple[str, ...]:
    """The names of a row's places where nothing gives them any: x1, x2, ..."""
    if width > MAX_VALUES:
        raise _too_many_values()
    return tuple(f"x{place}" for place in range(1, width + 1))


def flatten(row: Any, places: Sequence[str] | None = None) -> Flat:
    """A row's values by their paths. `places` name those of a list, and None lets it be any.

    >>> flatten({"a": {"b": 1}, "v": [2, 3]}).values
    {'a.b': 1, 'v.0': 2, 'v.1': 3}
    """
    flat = Flat()
    if isinstance(row, dict):
        _gather(row.items(), "", flat, 1)
        return flat
    flat.width = len(row)
    if places is None:
        places = place_names(len(row))
    elif not places:
        raise Refused(MISSING_FIELD, "the record has no named fields")
    elif len(row) != len(places):
        raise Refused(WRONG_LENGTH, f"expected {len(places)} values, found {len(row)}")
    _gather(zip(places, row, strict=True), "", flat, 1)
    return flat


def _gather(items: Iterable[tuple[Any, Any]], prefix: str, flat: Flat, depth: int) -> None:
    if depth > MAX_NESTING:
        raise Refused(TOO_LARGE, f"nested over {MAX_NESTING} deep")
    if len(prefix) > MAX_PATH_LENGTH:
        raise Refused(TOO_LARGE, f"a field's path is over {MAX_PATH_LENGTH} characters long")
    values = flat.values
    for part, value in items:
        name = prefix + (part.decode(errors="replace") if type(part) is bytes else str(part))
        if type(value) is dict:
            _gather(value.items(), name + ".", flat, depth + 1)
        elif type(value) is list:
            flat.lengths[name] = len(value)
            _gather(enumerate(value), name + ".", flat, depth + 1)
        else:
            values[name] = value
        if len(values) + len(flat.lengths) > MAX_VALUES:
            raise _too_many_values()


def _too_many_values() -> Refused:
    return Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")


def prefixes(name: str) -> list[str]:
    """The path of each object that a field lies in, and then its own.

    >>> prefixes("a.b.c")
    ['a', 'a.b', 'a.b.c']
    """
    return [name[:at] for at, sign in enumerate(name + ".") if sign == "."]


class Spellings:
    """Finds a name among those given: exactly, or else as the only one that folds alike."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names
        # Made when it is first needed. None stands for several names that fold alike.
        self._folded: dict[str, str | None] | None = None

    def find(self, name: str) -> str | None:
        if name in self._names:
            return name
        if self._folded is None:
            self._folded = {}
            for known in self._names:
                fold = folded(known)
                self._folded[fold] = None if fold in self._folded else known
        return self._folded.get(folded(name))

    def find_by_end(self, name: str) -> str | None:
        """A user may also say `host` for `tags.host`, if no other name ends so."""
        whole = self.find(name)
        if whole is not None:
            return whole
        ending = "." + folded(name)
        fitting = [known for known in self._names if folded(known).endswith(ending)]
        return fitting[0] if len(fitting) == 1 else None


def key_names(key: str | None, known: Spellings) -> list[str]:
    """The fields that --key names, as it spells them. A field's own name may hold a comma."""
    if key is None:
        return []
    if known.find(key) is not None:
        return [key]
    return [name.strip() for name in key.split(",")]


def key_text(value: object) -> str:
    r"""A row's key as text. Unlike a sample's `label_text`, it leaves a text as it was written.

    >>> key_text(7), key_text(7.0), key_text(b"pump"), key_text(b"\0\1")
    ('7', '7', 'pump', '0x0001')
    """
    if value is None:
        raise Refused(NULL, "the key is null")
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        if UNPRINTABLE.search(text):
            text = "0x" + value.hex()
    elif isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, float) and value.is_integer():
        text = str(int(value))
    else:
        text = str(value).encode(errors="backslashreplace").decode()
    if len(text) > MAX_KEY_LENGTH:
        raise Refused(TOO_LARGE, f"the key is over {MAX_KEY_LENGTH} characters long")
    return text


def with_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the fields that are absent or null."""
    lacking = {name: value for name, value in defaults.items() if values.get(name) is None}
    return {**values, **lacking}


def field_of(record: Any, path: str) -> Any:
    """The value at a dotted path, whole if it is a vector or an object. None if there is none.

    >>> field_of({"a": {"v": [1, 2]}}, "a.v"), field_of({"a": {"v": [1, 2]}}, "a.v.1")
    ([1, 2], 2)
    """
    if isinstance(record, list):
        record = {str(index): item for index, item in enumerate(record)}
    if not isinstance(record, dict):
        return None
    for start in reversed(prefixes(path)):
        if start in record:
            rest = path[len(start) + 1 :]
            return field_of(record[start], rest) if rest else record[start]
    return None
