"""A record of any shape to flat rows of named fields.

Nested fields join with dots, and JSON inside a string is opened. Each item of an array of objects
is a row of its own, which also has the fields of the objects around it. So are the places of
arrays that run side by side. An array of numbers is read by place: `v.0`, `v.1`, ...
"""

import base64
import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from rfm_stream.reasons import (
    MAX_MESSAGE_VALUES,
    MAX_NESTING,
    MAX_VALUES,
    TOO_LARGE,
    Refused,
    check_message_values,
)
from rfm_stream.shaping.records import words

JSON_STARTS = ("{", "[", " {", "eyJ", "eyA", "ewo", "ew0", "W3s")  # as text, and in base64
_LABEL_NAMES = ("key", "tag", "type", "name")
_MAX_PATH_LENGTH = 1024


class Row(NamedTuple):
    fields: dict[str, Any]
    inherited: int = 0  # how many of the first fields belong to the objects around it
    array: str = ""  # the path of the array that it is an item of
    kind: str = ""  # of its values, where the record says
    unused: Any = None  # parts of the record that no sample depends on, and that are no fields


class Unfolder:
    """`vectors` are arrays to read by place. `label_arrays` hold pairs of a name and a text.

    >>> [row.fields for row in Unfolder().rows({"host": "a", "v": [{"x": 1}, {"x": 2}]})]
    [{'host': 'a'}, {'host': 'a', 'v.x': 1}, {'host': 'a', 'v.x': 2}]
    """

    def __init__(self, vectors: Collection[str] = (), label_arrays: Collection[str] = ()) -> None:
        self._vectors, self._label_arrays = frozenset(vectors), frozenset(label_arrays)

    def rows(self, record: Any) -> list[Row]:
        rows: list[Row] = []
        size = 0
        for item in items_of(record):
            for row in self._unfold(item, {}, "", "", 1):
                rows.append(row)
                size += len(row.fields)
                if size > 8 * MAX_MESSAGE_VALUES:  # each row repeats the fields that it inherits
                    check_message_values(size)
        return rows

    def _unfold(
        self, item: dict[Any, Any], around: dict[str, Any], prefix: str, array: str, depth: int
    ) -> Iterator[Row]:
        fields: dict[str, Any] = dict(around)
        arrays: list[tuple[str, str, list[Any]]] = []
        self._gather(item, prefix, fields, arrays, depth)
        yield Row(fields, len(around), array)
        for path, start, items in arrays:
            for each in items:
                if isinstance(each, list):
                    each = dict(enumerate(each))
                if isinstance(each, dict):
                    yield from self._unfold(each, fields, start, path, depth + 1)

    def _gather(
        self,
        item: dict[Any, Any],
        prefix: str,
        fields: dict[str, Any],
        arrays: list[tuple[str, str, list[Any]]],
        depth: int,
    ) -> None:
        if depth > MAX_NESTING:
            raise Refused(TOO_LARGE, f"nested over {MAX_NESTING} deep")
        if len(prefix) > _MAX_PATH_LENGTH:
            raise Refused(TOO_LARGE, f"a field's path is over {_MAX_PATH_LENGTH} characters long")
        lists = {}
        for part, value in item.items():
            name = part.decode(errors="replace") if isinstance(part, bytes) else str(part)
            if isinstance(value, bytes) or (
                isinstance(value, str) and value.startswith(JSON_STARTS)
            ):
                value = opened(value)
            if isinstance(value, dict):
                self._gather(value, f"{prefix}{name}.", fields, arrays, depth + 1)
            elif isinstance(value, list):
                lists[name] = value
            else:
                fields[prefix + name] = value
        if len(fields) > MAX_VALUES:
            raise Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")
        if lists:
            arrays += self._side_by_side(lists, prefix)
        for name, items in lists.items():
            path = prefix + name
            if path in self._label_arrays or (words.holds_labels(path) and _are_texts(items)):
                fields.update((f"{path}.{label}", text) for label, text in _labels(items))
            elif path not in self._vectors and any(isinstance(x, dict | list) for x in items[:8]):
                arrays.append((path, path + ".", items))
            else:
                self._gather(dict(enumerate(items)), path + ".", fields, arrays, depth + 1)

    def _side_by_side(
        self, lists: dict[str, list[Any]], prefix: str
    ) -> list[tuple[str, str, list[Any]]]:
        """Takes out of `lists` a table with a header, or arrays beside one of times or names."""
        if _are_texts(lists.get("columns", ())):
            for name in ("values", "data", "rows"):
                if name in lists and all(isinstance(each, list) for each in lists[name]):
                    header = [str(each) for each in lists.pop("columns")]
                    table = [dict(zip(header, each, strict=False)) for each in lists.pop(name)]
                    return [(prefix + name, f"{prefix}{name}.", table)]
        for leader in lists:
            if _can_lead(leader) and prefix + leader not in self._vectors:
                beside = [name for name in lists if len(lists[name]) == len(lists[leader])]
                if len(beside) > 1 and not any(isinstance(x, dict | list) for x in lists[leader]):
                    places = zip(*(lists.pop(name) for name in beside), strict=True)
                    table = [dict(zip(beside, place, strict=True)) for place in places]
                    return [(prefix + leader, prefix, table)]
        return []


def items_of(record: Any) -> list[dict[Any, Any]]:
    """A record is one item or a batch of them. Values without names are x1, x2, ..."""
    if isinstance(record, str | bytes):
        record = opened(record)
    if isinstance(record, dict):
        return [record]
    if not isinstance(record, list):
        return [] if record is None else [{"x1": record}]
    if not record or not isinstance(record[0], dict | list):
        record = [record]
    return [
        each if isinstance(each, dict) else {f"x{at}": x for at, x in enumerate(each, 1)}
        for each in record
        if isinstance(each, dict | list)
    ]


def opened(text: str | bytes) -> Any:
    """The object or array that the text spells, or else the text."""
    start = text[:3].decode("latin-1") if isinstance(text, bytes) else text
    if start.startswith(JSON_STARTS):
        with suppress(ValueError, RecursionError):
            return json.loads(base64.b64decode(text) if start[0].isalpha() else text)
    return text


@lru_cache(maxsize=1024)
def _can_lead(name: str) -> bool:
    return words.is_timestamp(name) or words.is_only_time(name) or name.lower().endswith("names")


def _are_texts(items: Collection[Any]) -> bool:
    return bool(items) and all(isinstance(each, str) for each in items)


def _labels(items: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Of "env:prod", or of {"key": "env", "value": "prod"}."""
    for item in items:
        if isinstance(item, str):
            label, sign, text = item.partition(":" if ":" in item else "=")
            yield label, text if sign else "true"
        elif isinstance(item, dict) and len(item) == 2:
            first, second = sorted(item, key=label_order)
            text = item[second]
            yield (
                str(item[first]),
                next(iter(text.values()), "") if isinstance(text, dict) else text,
            )


def label_order(field: object) -> int:
    """Of a label's two fields, that with its name comes first."""
    name = str(field).lower()
    return _LABEL_NAMES.index(name) if name in _LABEL_NAMES else len(_LABEL_NAMES)
