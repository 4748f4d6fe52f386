"""Compile an Avro schema to the program that `kernels.avro_records` runs."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import msgpack
import numpy as np

from rfm_stream.formats.kernels import avro_records as op
from rfm_stream.formats.kernels import packing
from rfm_stream.formats.records import folded
from rfm_stream.formats.schemas.base import Program, Wanted

_MOST_INSTRUCTIONS = 100_000  # a type is spelt out wherever it is used
_MOST_DECIMAL_DIGITS = 18  # that fit 64 bits

# Days since 1970 that are safely within Python's years 1 to 9999.
_FIRST_DAY = -719_000
_LAST_DAY = 2_932_000
_DAY_MILLIS = 86_400 * 10**3
_DAY_MICROS = 86_400 * 10**6
# The least and the most that the library takes for each logical type of time.
_TIME_RANGES = {
    "date": (_FIRST_DAY, _LAST_DAY),
    "time-millis": (0, _DAY_MILLIS - 1),
    "time-micros": (0, _DAY_MICROS - 1),
    "timestamp-millis": (_FIRST_DAY * _DAY_MILLIS, _LAST_DAY * _DAY_MILLIS),
    "timestamp-micros": (_FIRST_DAY * _DAY_MICROS, _LAST_DAY * _DAY_MICROS),
    "local-timestamp-millis": (_FIRST_DAY * _DAY_MILLIS, _LAST_DAY * _DAY_MILLIS),
    "local-timestamp-micros": (_FIRST_DAY * _DAY_MICROS, _LAST_DAY * _DAY_MICROS),
}


@dataclass
class _Instruction:
    """The fields of `avro_records.INSTRUCTION`, which says what they mean."""

    operation: int
    target: int = 0
    first_byte: int = 0
    size: int = 0
    scale: int = 0
    low: int = 0
    high: int = 0


_PRIMITIVES = {
    "boolean": _Instruction(op.BOOLEAN, size=1),
    "int": _Instruction(op.LONG),
    "long": _Instruction(op.LONG),
    "float": _Instruction(op.FLOAT, size=4, first_byte=packing.SINGLE),
    "double": _Instruction(op.FLOAT, size=8, first_byte=packing.DOUBLE),
    "string": _Instruction(op.SIZED, first_byte=packing.STRING),
    "bytes": _Instruction(op.SIZED, first_byte=packing.BINARY),
}


class _LeftToLibrary(Exception):
    """The schema has something that the kernel cannot read."""


def compile_avro(
    schema: Any, named: Mapping[str, Any], wanted: Wanted, logical_types: Container[str]
) -> Program | None:
    """None where only the library can read such records.

    `logical_types` are those that the library turns into objects, as in `long-time-micros`.
    """
    compiler = _Compiler(named, wanted, logical_types)
    try:
        compiler.add_value(schema, "")
    except _LeftToLibrary:
        return None
    compiler.instructions.append(_Instruction(op.STOP))

    as_record = attrgetter(*op.INSTRUCTION.names or ())
    instructions = np.array(list(map(as_record, compiler.instructions)), op.INSTRUCTION)
    text = np.frombuffer(compiler.text + b"\0", dtype=np.uint8)
    return Program(op.rewrite_avro, instructions, text)


class _Compiler:
    """Walks a schema. `field` is always the name of the innermost field that the walk is in."""

    def __init__(
        self, named: Mapping[str, Any], wanted: Wanted, logical_types: Container[str]
    ) -> None:
        self._named = named
        self._logical_types = logical_types
        self._time_operation = op.TIME_AS_NUMBER if wanted.times else op.TIME
        self._label_parts = {part for name in wanted.labels for part in folded(name).split(".")}
        self.instructions: list[_Instruction] = []
        self.text = bytearray()

    def add_value(self, schema: Any, field: str) -> None:
        if isinstance(schema, list):
            self._add_choice([partial(self.add_value, branch, field) for branch in schema])
        elif schema == "null":
            self._add_constant(msgpack.packb(None))
        elif isinstance(schema, str) and schema in _PRIMITIVES:
            self._add(_PRIMITIVES[schema])
        elif isinstance(schema, str):
            self.add_value(self._named[schema], field)
        elif f"{schema['type']}-{schema.get('logicalType')}" in self._logical_types:
            self._add_logical(schema, field)
        else:
            self._add_complex(schema, field)

    def _add(self, instruction: _Instruction) -> _Instruction:
        if len(self.instructions) > _MOST_INSTRUCTIONS:
            raise _LeftToLibrary
        self.instructions.append(instruction)
        return instruction

    def _add_constant(self, packed: bytes) -> None:
        start = len(self.text)
        self.text += packed
        self._add(_Instruction(op.COPY, low=start, high=len(self.text)))

    def _add_complex(self, schema: dict[str, Any], field: str) -> None:
        avro_type = schema["type"]
        if avro_type in ("record", "error"):
            self._add_record(schema["fields"])
        elif avro_type == "enum":
            symbols = map(msgpack.packb, schema["symbols"])
            self._add_choice([partial(self._add_constant, symbol) for symbol in symbols])
        elif avro_type == "fixed":
            self._add(_Instruction(op.FIXED, size=schema["size"], first_byte=packing.BINARY))
        elif avro_type == "array":
            self._add_container(packing.ARRAY, [schema["items"]], field)
        elif avro_type == "map":
            self._add_container(packing.MAP, ["string", schema["values"]], field)
        else:
            self.add_value(avro_type, field)

    def _add_record(self, fields: list[dict[str, Any]]) -> None:
        head = msgpack.Packer().pack_map_header(len(fields))
        if not fields:
            self._add_constant(head)
        for field in fields:
            self._add_constant(head + msgpack.packb(field["name"]))
            self.add_value(field["type"], field["name"])
            head = b""  # it went with the first name, in one copy

    def _add_container(self, first_byte: int, item_parts: list[Any], field: str) -> None:
        """A loop over items, each of which is a value of each of the schemas in `item_parts`."""
        self._add(_Instruction(op.OPEN, first_byte=first_byte))
        loop_start = len(self.instructions)
        next_item = self._add(_Instruction(op.ITEM))
        for part in item_parts:
            self.add_value(part, field)
        self._add(_Instruction(op.JUMP, target=loop_start))
        next_item.target = len(self.instructions)

    def _add_choice(self, branches: Sequence[Callable[[], None]]) -> None:
        """A jump to each branch, and then the branches, each of which jumps past the last."""
        self._add(_Instruction(op.CHOICE, size=len(branches)))
        entries = [self._add(_Instruction(op.JUMP)) for _ in branches]
        exits = []
        for entry, add_branch in zip(entries, branches, strict=True):
            entry.target = len(self.instructions)
            add_branch()
            exits.append(self._add(_Instruction(op.JUMP)))
        for jump in exits:
            jump.target = len(self.instructions)

    def _add_logical(self, schema: dict[str, Any], field: str) -> None:
        logical_type = schema["logicalType"]
        is_label = folded(field) in self._label_parts
        if logical_type in _TIME_RANGES:
            low, high = _TIME_RANGES[logical_type]
            self._add(_Instruction(self._time_operation, low=low, high=high))
        elif logical_type == "uuid" and schema["type"] == "string":
            self._add(_Instruction(op.UUID, first_byte=packing.STRING))
        elif logical_type == "decimal" and not is_label:  # as a key, 1.50 is not 1.5
            digits = min(schema.get("precision") or 0, _MOST_DECIMAL_DIGITS)
            decimal = _Instruction(
                op.FIXED_DECIMAL if schema["type"] == "fixed" else op.DECIMAL,
                size=schema.get("size", 0),
                scale=schema.get("scale") or 0,
                high=10**digits,
            )
            self._add(decimal)
        else:
            raise _LeftToLibrary
