"""A record of any shape to flat rows of named fields.

Nested fields join with dots, and JSON inside a string is opened. Each item of an array of objects
is a row of its own, which also has the fields of the objects around it. So are the places of
arrays that run side by side, and the entries of an object that has a field for each device. An
array of numbers is read by place: `v.0`, `v.1`, ...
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
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.options import OWN_NAME, Shape

JSON_STARTS = ("{", "[", " {", "eyJ", "eyA", "ewo", "ew0", "W3s")  # as text, and in base64
_LABEL_NAMES = ("key", "tag", "type", "name")
_MAX_PATH_LENGTH = 1024


class Row(NamedTuple):
    fields: dict[str, Any]
    inherited: int = 0  # how many of the first fields belong to the objects around it
    array: str = ""  # the path of the array that it is an item of
    kind: str = ""  # of its values, where the record says
    unused: Any = None  # parts of the record that no sample depends on, and that are no fields


class _Array(NamedTuple):
    path: str
    prefix: str  # of its items' fields
    items: list[Any]


class Unfolder:
    """
    >>> [row.fields for row in Unfolder(Shape()).rows({"host": "a", "v": [{"x": 1}, {"x": 2}]})]
    [{'host': 'a'}, {'host': 'a', 'v.x': 1}, {'host': 'a', 'v.x': 2}]
    """

    def __init__(self, shape: Shape) -> None:
        self._vectors, self._label_arrays = frozenset(shape.vectors), frozenset(shape.label_arrays)
        self._maps = frozenset(shape.maps)

    def rows(self, record: Any) -> list[Row]:
        rows: list[Row] = []
        size = 0
        for item in items_of(record):
            for row in self._unfold(item, {}, _Array("", "", []), 1):
                rows.append(row)
                size += len(row.fields)
                if size > 8 * MAX_MESSAGE_VALUES:  # each row repeats the fields that it inherits
                    check_message_values(size)
        return rows

    def _unfold(
        self, item: dict[Any, Any], around: dict[str, Any], source: _Array, depth: int
    ) -> Iterator[Row]:
        fields: dict[str, Any] = dict(around)
        lists: dict[str, list[Any]] = {}
        arrays: list[_Array] = []
        self._gather(item, source.prefix, fields, lists, arrays, depth)
        while lists:
            arrays += self._side_by_side(lists, source.prefix)
            depth, waiting, lists = depth + 1, lists, {}
            for path, items in waiting.items():
                if path in self._label_arrays or (words.holds_labels(path) and _are_texts(items)):
                    fields.update((f"{path}.{label}", text) for label, text in _labels(items))
                elif path in self._vectors or not any(
                    isinstance(x, dict | list) for x in items[:8]
                ):
                    self._gather(dict(enumerate(items)), path + ".", fields, lists, arrays, depth)
                else:
                    arrays.append(_Array(path, path + ".", items))
        yield Row(fields, len(around), source.path)
        for array in arrays:
            for each in array.items:
                if isinstance(each, dict | list):
                    named = each if isinstance(each, dict) else dict(enumerate(each))
                    yield from self._unfold(named, fields, array, depth + 1)

    def _gather(
        self,
        item: dict[Any, Any],
        prefix: str,
        fields: dict[str, Any],
        lists: dict[str, list[Any]],
        arrays: list[_Array],
        depth: int,
    ) -> None:
        if depth > MAX_NESTING:
            raise Refused(TOO_LARGE, f"nested over {MAX_NESTING} deep")
        if len(prefix) > _MAX_PATH_LENGTH:
            raise Refused(TOO_LARGE, f"a field's path is over {_MAX_PATH_LENGTH} characters long")
        is_map = prefix in self._maps and OWN_NAME not in item
        for part, value in item.items():
            name = part.decode(errors="replace") if isinstance(part, bytes) else str(part)
            if isinstance(value, bytes) or (
                isinstance(value, str) and value.startswith(JSON_STARTS)
            ):
                value = opened(value)
            if not isinstance(value, dict | list):
                fields[prefix + name] = value
            elif is_map and (prefix or words.looks_like_id(name)):
                own = [{OWN_NAME: name} | each for each in items_of(value)]
                arrays.append(_Array(prefix + OWN_NAME, prefix, own))
            elif isinstance(value, dict):
                self._gather(value, f"{prefix}{name}.", fields, lists, arrays, depth + 1)
            else:
                lists[prefix + name] = value
        if len(fields) + len(lists) > MAX_VALUES:
            raise Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")

    def _side_by_side(self, lists: dict[str, list[Any]], prefix: str) -> list[_Array]:
        """Takes out of `lists` a table with a header, or arrays beside one of times or names."""
        for leader, items in lists.items():
            if leader.rpartition(".")[2] == "columns" and _are_texts(items):
                for path in (
                    leader.removesuffix("columns") + x for x in ("values", "data", "rows")
                ):
                    if path in lists and all(isinstance(each, list) for each in lists[path]):
                        header = [str(each) for each in lists.pop(leader)]
                        table = [dict(zip(header, x, strict=False)) for x in lists.pop(path)]
                        return [_Array(path, path + ".", table)]
            if _can_lead(leader) and leader not in self._vectors:
                beside = [path for path in lists if len(lists[path]) == len(items)]
                if len(beside) > 1 and not any(isinstance(each, dict | list) for each in items):
                    names = [path.removeprefix(prefix) for path in beside]
                    places = zip(*map(lists.pop, beside), strict=True)
                    table = [dict(zip(names, place, strict=True)) for place in places]
                    return [_Array(leader, prefix, table)]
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
