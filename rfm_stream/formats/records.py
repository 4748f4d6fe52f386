"""A decoded record to rows. These rules are the reference that the kernels must match.

A record is a row, or an array of arrays or objects, which is a batch of rows. A row is flattened
to named values: nested fields join with dots, a vector's values are `v.0`, `v.1`, ..., and the
places of an array take their names from the layout. A name matches exactly, or else in any case.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from rfm_stream.formats.envelopes import embedded, unwrap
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

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_MAX_NAME_LENGTH = 1024
NO_RECORD = object()  # what a codec gives for a comment


@dataclass(slots=True)
class Flat:
    """A row's values by name, and the length of each vector among them."""

    values: dict[str, Any] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)
    width: int | None = None  # of a row that came without names
    opened: tuple[str, ...] = ()  # the fields whose text was read as JSON
    record: Any = None  # that it came from, in a sample

    def open_text(self, names: Iterable[str]) -> None:
        """Add the values of the JSON that these fields hold as text. The text stays too."""
        for name in names:
            if inner := embedded(self.values[name]):
                found = Flat()
                with suppress(Refused):
                    _gather([(name, inner)], "", found, 1)
                    self.values |= {n: v for n, v in found.values.items() if n not in self.values}
                    self.lengths |= found.lengths
                    self.opened += (name,)


class Renamed(dict[str, Any]):
    """A record whose fields also answer to their former names, as Avro's aliases say."""

    def __init__(self, record: dict[str, Any], aliases: dict[str, str]) -> None:
        super().__init__(record)
        self._aliases = aliases

    def under_all_names(self) -> dict[str, Any]:
        return {old: self[new] for old, new in self._aliases.items()} | self


def rows_in(record: Any, times: bool = False) -> list[Any]:
    """Each is a dict or a list. `times` is as for `unwrap`."""
    if record is NO_RECORD:
        return []
    record = unwrap(record, times)
    if record is None:
        raise Refused(NULL, "the record is null")
    if not isinstance(record, list):
        return [record if isinstance(record, dict) else [record]]
    if not record:
        raise Refused(WRONG_LENGTH, "the record is an empty array")
    if not isinstance(record[0], list | dict):
        return [record]
    return [row if isinstance(row, list | dict) else [row] for row in record]


@lru_cache(maxsize=8)
def place_names(width: int) -> tuple[str, ...]:
    if width > MAX_VALUES:
        raise _too_many_values()
    return tuple(f"x{place}" for place in range(1, width + 1))


def flatten(row: Any, places: Sequence[str] | None = None) -> Flat:
    """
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
    if len(prefix) > _MAX_NAME_LENGTH:
        raise Refused(TOO_LARGE, f"a field's path is over {_MAX_NAME_LENGTH} characters long")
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
    """
    >>> prefixes("a.b.c")
    ['a', 'a.b', 'a.b.c']
    """
    return [name[:at] for at, sign in enumerate(name + ".") if sign == "."]


def folded(name: str) -> str:
    """What is left of a name without its letter case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Spellings:
    """Finds a name among those given: exactly, or else as the only one that folds alike."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names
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
        if (found := self.find(name)) is not None:
            return found
        ending = "." + folded(name)
        ends = [known for known in self._names if folded(known).endswith(ending)]
        return ends[0] if len(ends) == 1 else None


def key_names(key: str | None, known: Spellings) -> list[str]:
    """The fields that --key names, as it spells them. A field's own name may hold a comma."""
    if key is None:
        return []
    return [key] if known.find(key) is not None else [name.strip() for name in key.split(",")]


def key_text(value: object) -> str:
    r"""
    >>> key_text(7), key_text(7.0), key_text(b"pump"), key_text(b"\0\1")
    ('7', '7', 'pump', '0x0001')
    """
    if value is None:
        raise Refused(NULL, "the key is null")
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        if "\ufffd" in text or _CONTROL.search(text):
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
