"""Compile an Avro schema to the steps of `kernels.avro_records`."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any

import msgpack
import numpy as np

from rfm_stream.formats.kernels import avro_records as op
from rfm_stream.formats.kernels import packing
from rfm_stream.formats.records import folded
from rfm_stream.formats.schemas.base import Program, Wanted

_MOST_STEPS = 100_000  # a type is spelt out wherever it is used
_DAY, _FIRST_DAY, _LAST_DAY = 86_400, -719_000, 2_932_000  # within Python's years 1 and 9999
_TIME_RANGES = {"date": (_FIRST_DAY, _LAST_DAY)}
for _unit, _ticks in (("millis", _DAY * 10**3), ("micros", _DAY * 10**6)):
    _TIME_RANGES[f"time-{_unit}"] = 0, _ticks - 1
    for _kind in ("timestamp", "local-timestamp"):
        _TIME_RANGES[f"{_kind}-{_unit}"] = _FIRST_DAY * _ticks, _LAST_DAY * _ticks
_PRIMITIVES = {
    "boolean": (op.BOOLEAN,),
    "int": (op.LONG,),
    "long": (op.LONG,),
    "float": (op.FLOAT, 4, packing.SINGLE),
    "double": (op.FLOAT, 8, packing.DOUBLE),
    "string": (op.SIZED, 0, packing.STRING),
    "bytes": (op.SIZED, 0, packing.BINARY),
}


class _LeftToLibrary(Exception):
    pass


def compile_avro(
    schema: Any, named: Mapping[str, Any], wanted: Wanted, logical_types: Container[str]
) -> Program | None:
    """`logical_types` are those that the library turns into objects, as in `long-time-micros`."""
    compiler = _Compiler(named, wanted, logical_types)
    try:
        compiler.value(schema, "")
    except _LeftToLibrary:
        return None
    compiler.add(op.END)
    text = np.frombuffer(compiler.text + b"\0", dtype=np.uint8)
    return Program(op.rewrite_avro, np.array(compiler.steps, dtype=np.int64), text)


class _Compiler:
    def __init__(
        self, named: Mapping[str, Any], wanted: Wanted, logical_types: Container[str]
    ) -> None:
        self._named, self._times, self._logical_types = named, wanted.times, logical_types
        self._labels = {part for name in wanted.labels for part in folded(name).split(".")}
        self.steps: list[list[int]] = []
        self.text = bytearray()

    def add(self, *step: int) -> int:
        if len(self.steps) > _MOST_STEPS:
            raise _LeftToLibrary
        self.steps.append([*step, 0, 0, 0][:4])
        return len(self.steps) - 1

    def constant(self, packed: bytes) -> None:
        self.add(op.TEXT, len(self.text), len(self.text) + len(packed))
        self.text += packed

    def value(self, schema: Any, field: str) -> None:
        if isinstance(schema, list):
            self._choice([partial(self.value, branch, field) for branch in schema])
        elif schema == "null":
            self.constant(msgpack.packb(None))
        elif isinstance(schema, str) and schema in _PRIMITIVES:
            self.add(*_PRIMITIVES[schema])
        elif isinstance(schema, str):
            self.value(self._named[schema], field)
        elif f"{schema['type']}-{schema.get('logicalType')}" in self._logical_types:
            self._logical(schema, field)
        else:
            self._complex(schema, field)

    def _complex(self, schema: dict[str, Any], field: str) -> None:
        kind = schema["type"]
        if kind in ("record", "error"):
            head = msgpack.Packer().pack_map_header(len(schema["fields"]))
            for each in schema["fields"]:
                self.constant(head + msgpack.packb(each["name"]))
                self.value(each["type"], each["name"])
                head = b""
            if head:
                self.constant(head)
        elif kind == "enum":
            self._choice(
                [partial(self.constant, msgpack.packb(each)) for each in schema["symbols"]]
            )
        elif kind == "fixed":
            self.add(op.FIXED, schema["size"], packing.BINARY)
        elif kind in ("array", "map"):
            self.add(op.OPEN, packing.ARRAY if kind == "array" else packing.MAP)
            item = self.add(op.ITEM)
            if kind == "map":
                self.value("string", field)
            self.value(schema["items" if kind == "array" else "values"], field)
            self.steps[item][1] = self.add(op.JUMP, item) + 1
        else:
            self.value(kind, field)

    def _choice(self, branches: Sequence[Callable[[], None]]) -> None:
        self.add(op.CHOICE, len(branches))
        starts, ends = [self.add(op.JUMP) for _ in branches], []
        for start, branch in zip(starts, branches, strict=True):
            self.steps[start][1] = len(self.steps)
            branch()
            ends.append(self.add(op.JUMP))
        for end in ends:
            self.steps[end][1] = len(self.steps)

    def _logical(self, schema: dict[str, Any], field: str) -> None:
        logical = schema["logicalType"]
        if logical in _TIME_RANGES:
            self.add(op.TIME, *_TIME_RANGES[logical], self._times)
        elif logical == "uuid" and schema["type"] == "string":
            self.add(op.UUID, 0, packing.STRING)
        elif (
            logical == "decimal" and folded(field) not in self._labels
        ):  # as a key, 1.50 is not 1.5
            operation = op.FIXED_DECIMAL if schema["type"] == "fixed" else op.DECIMAL
            limit = 10 ** min(schema.get("precision") or 0, 18)
            self.add(operation, schema.get("size", 0), schema.get("scale") or 0, limit)
        else:
            raise _LeftToLibrary
