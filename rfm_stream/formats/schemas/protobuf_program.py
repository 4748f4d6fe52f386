"""Compile a Protobuf type to the table of `kernels.protobuf_records`.

A wrapper, and an entry of a map, are messages with no head and no names: so the one is written as
its value, and the other as a key and a value.
"""

from typing import Any

import msgpack
import numpy as np

from rfm_stream.formats.kernels import packing
from rfm_stream.formats.kernels import protobuf_records as table
from rfm_stream.formats.schemas.base import Program
from rfm_stream.formats.schemas.protobuf_types import JSON_TYPES, WRAPPERS, is_map, is_repeated

# By the number of a field's type in descriptor.proto. 10 is a group, which is left to the library.
_TYPES = {
    1: (table.DOUBLE, table.FIXED64),
    2: (table.FLOAT, table.FIXED32),
    3: (table.INT64, table.VARINT),
    4: (table.UINT64, table.VARINT),
    5: (table.INT32, table.VARINT),
    6: (table.UINT64, table.FIXED64),
    7: (table.UINT32, table.FIXED32),
    8: (table.BOOL, table.VARINT),
    9: (table.STRING, table.SIZED),
    11: (table.MESSAGE, table.SIZED),
    12: (table.BYTES, table.SIZED),
    13: (table.UINT32, table.VARINT),
    14: (table.ENUM, table.VARINT),
    15: (table.INT32, table.FIXED32),
    16: (table.INT64, table.FIXED64),
    17: (table.SINT32, table.VARINT),
    18: (table.SINT64, table.VARINT),
}
_NEVER = b"\xc1"  # no msgpack, so a record that holds it is declined
_MOST_ONEOFS = 63


class _LeftToLibrary(Exception):
    pass


def compile_protobuf(descriptor: Any) -> Program | None:
    compiler = _Compiler()
    try:
        root = compiler.rows[0]
        root[table.NAME :] = compiler.texts(b"", b"", _head(descriptor))
        root[table.FIRST : table.NAME] = compiler.fields_of(descriptor)
    except _LeftToLibrary:
        return None
    text = np.frombuffer(compiler.text + b"\0", dtype=np.uint8)
    return Program(table.rewrite_protobuf, np.array(compiler.rows, dtype=np.int64), text)


def _is_bare(descriptor: Any) -> bool:
    return descriptor.full_name in WRAPPERS or descriptor.GetOptions().map_entry


def _head(descriptor: Any) -> bytes:
    is_plain = descriptor is None or _is_bare(descriptor)
    return b"" if is_plain else msgpack.Packer().pack_map_header(len(descriptor.fields))


def _default(field: Any) -> bytes:
    if is_repeated(field):
        return msgpack.packb({} if is_map(field) else [])
    if field.containing_type.GetOptions().map_entry:  # an unset value is not null there
        if field.message_type is not None:
            return _NEVER
    elif field.has_presence:
        return msgpack.packb(None)
    return msgpack.packb(field.enum_type.values[0].name if field.enum_type else field.default_value)


class _Compiler:
    def __init__(self) -> None:
        self.rows = [[0] * (table.HEAD_END + 1)]
        self.text = bytearray()
        self._places: dict[str, tuple[int, int]] = {}

    def texts(self, *parts: bytes) -> list[int]:
        edges = [len(self.text)]
        for part in parts:
            self.text += part
            edges.append(len(self.text))
        return edges

    def _reserve(self, name: str, count: int) -> int:
        first = len(self.rows)
        self.rows += [[] for _ in range(count)]
        self._places[name] = first, first + count
        return first

    def fields_of(self, descriptor: Any) -> tuple[int, int]:
        if descriptor.full_name in JSON_TYPES or len(descriptor.oneofs) > _MOST_ONEOFS:
            raise _LeftToLibrary
        if descriptor.full_name not in self._places:
            fields = sorted(descriptor.fields, key=lambda field: field.number)
            for at, field in enumerate(fields, self._reserve(descriptor.full_name, len(fields))):
                self.rows[at] = self._field(
                    field, b"" if _is_bare(descriptor) else msgpack.packb(field.name)
                )
        return self._places[descriptor.full_name]

    def _values_of(self, enum: Any) -> tuple[int, int]:
        if enum.full_name not in self._places:
            for at, value in enumerate(
                enum.values, self._reserve(enum.full_name, len(enum.values))
            ):
                edges = self.texts(msgpack.packb(value.name), b"", b"")
                self.rows[at] = [value.number, *[0] * (table.NAME - 1), *edges]
        return self._places[enum.full_name]

    def _field(self, field: Any, name: bytes) -> list[int]:
        if field.type not in _TYPES:
            raise _LeftToLibrary
        opening = packing.MAP if is_map(field) else packing.ARRAY if is_repeated(field) else 0
        oneof = 1 << field.containing_oneof.index if field.containing_oneof else 0
        inner = 0, 0
        if field.message_type is not None:
            inner = self.fields_of(field.message_type)
        elif field.enum_type is not None:
            inner = self._values_of(field.enum_type)
        edges = self.texts(name, _default(field), _head(field.message_type))
        return [field.number, *_TYPES[field.type], opening, oneof, *inner, *edges]
