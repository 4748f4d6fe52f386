"""Compile a Protobuf type to the table that `kernels.protobuf_records` follows.

A wrapper type, and an entry of a map, are *bare*: they are written with no head and no names. So
the one comes out as its value, and the other as a key and a value.
"""

from typing import Any, NamedTuple

import msgpack
import numpy as np

from rfm_stream.formats.kernels import packing
from rfm_stream.formats.kernels import protobuf_records as kinds
from rfm_stream.formats.kernels.protobuf_records import PROTO_FIELD, rewrite_protobuf
from rfm_stream.formats.schemas.base import Program
from rfm_stream.formats.schemas.protobuf_types import JSON_TYPES, WRAPPERS, is_map, is_repeated
from rfm_stream.formats.schemas.wire import FIXED32, FIXED64, SIZED, VARINT

# A field's kind and wire type, by the number of its type in descriptor.proto. The number 10 is a
# group, which is left to the library.
_TYPES = {
    1: (kinds.DOUBLE, FIXED64),
    2: (kinds.FLOAT, FIXED32),
    3: (kinds.INT64, VARINT),
    4: (kinds.UINT64, VARINT),
    5: (kinds.INT32, VARINT),
    6: (kinds.UINT64, FIXED64),
    7: (kinds.UINT32, FIXED32),
    8: (kinds.BOOL, VARINT),
    9: (kinds.STRING, SIZED),
    11: (kinds.MESSAGE, SIZED),
    12: (kinds.BYTES, SIZED),
    13: (kinds.UINT32, VARINT),
    14: (kinds.ENUM, VARINT),
    15: (kinds.INT32, FIXED32),
    16: (kinds.INT64, FIXED64),
    17: (kinds.SINT32, VARINT),
    18: (kinds.SINT64, VARINT),
}
_NEVER = b"\xc1"  # no msgpack, so a record that holds it is declined
_MOST_ONEOFS = 63  # each needs a bit of an integer


class _Row(NamedTuple):
    """The fields of `PROTO_FIELD`, in its order. That says what they mean."""

    number: int = 0
    kind: int = 0
    wire: int = 0
    container: int = 0
    oneof: int = 0
    first_inner: int = 0
    inner_stop: int = 0
    name_at: int = 0
    default_at: int = 0
    head_at: int = 0
    head_end: int = 0


class _LeftToLibrary(Exception):
    """The type has something that the kernel cannot read."""


def compile_protobuf(descriptor: Any) -> Program | None:
    """None where only the library can read such records."""
    compiler = _Compiler()
    try:
        fields = compiler.fields_of(descriptor)
    except _LeftToLibrary:
        return None
    record = _Row(first_inner=fields.start, inner_stop=fields.stop)
    compiler.rows[0] = compiler.with_text(record, head=_head(descriptor))

    text = np.frombuffer(compiler.text + b"\0", dtype=np.uint8)
    return Program(rewrite_protobuf, np.array(compiler.rows, PROTO_FIELD), text)


def _is_bare(descriptor: Any) -> bool:
    return descriptor.full_name in WRAPPERS or descriptor.GetOptions().map_entry


def _head(descriptor: Any) -> bytes:
    """The msgpack with which a message of this type starts. None is the type of a scalar."""
    if descriptor is None or _is_bare(descriptor):
        return b""
    return msgpack.Packer().pack_map_header(len(descriptor.fields))


def _default(field: Any) -> bytes:
    """The msgpack of what the library gives for a field that was not sent."""
    if is_repeated(field):
        return msgpack.packb({} if is_map(field) else [])
    if field.containing_type.GetOptions().map_entry:  # an unset value is not null there
        if field.message_type is not None:
            return _NEVER
    elif field.has_presence:
        return msgpack.packb(None)
    if field.enum_type:
        return msgpack.packb(field.enum_type.values[0].name)
    return msgpack.packb(field.default_value)


def _container(field: Any) -> int:
    if is_map(field):
        return packing.MAP
    return packing.ARRAY if is_repeated(field) else 0


class _Compiler:
    """Gives each type that it meets a range of rows, once, so that types may be recursive."""

    def __init__(self) -> None:
        self.rows = [_Row()]
        self.text = bytearray()
        self._rows_by_type: dict[str, range] = {}

    def with_text(
        self, row: _Row, name: bytes = b"", default: bytes = b"", head: bytes = b""
    ) -> _Row:
        """Add a row's three pieces of msgpack to the text, and return the row with their places."""
        name_at = len(self.text)
        default_at = name_at + len(name)
        head_at = default_at + len(default)
        self.text += name + default + head
        return row._replace(
            name_at=name_at, default_at=default_at, head_at=head_at, head_end=len(self.text)
        )

    def fields_of(self, descriptor: Any) -> range:
        """The rows of a message type's fields."""
        if descriptor.full_name in JSON_TYPES or len(descriptor.oneofs) > _MOST_ONEOFS:
            raise _LeftToLibrary
        if descriptor.full_name not in self._rows_by_type:
            fields = sorted(descriptor.fields, key=lambda field: field.number)
            rows = self._reserve(descriptor.full_name, len(fields))
            for at, field in zip(rows, fields, strict=True):
                name = b"" if _is_bare(descriptor) else msgpack.packb(field.name)
                self.rows[at] = self._field_row(field, name)
        return self._rows_by_type[descriptor.full_name]

    def _values_of(self, enum: Any) -> range:
        """The rows of an enum's values."""
        if enum.full_name not in self._rows_by_type:
            rows = self._reserve(enum.full_name, len(enum.values))
            for at, value in zip(rows, enum.values, strict=True):
                self.rows[at] = self.with_text(_Row(value.number), msgpack.packb(value.name))
        return self._rows_by_type[enum.full_name]

    def _reserve(self, type_name: str, count: int) -> range:
        rows = range(len(self.rows), len(self.rows) + count)
        self.rows += [_Row()] * count
        self._rows_by_type[type_name] = rows
        return rows

    def _field_row(self, field: Any, name: bytes) -> _Row:
        if field.type not in _TYPES:
            raise _LeftToLibrary
        inner = range(0)
        if field.message_type is not None:
            inner = self.fields_of(field.message_type)
        elif field.enum_type is not None:
            inner = self._values_of(field.enum_type)

        kind, wire = _TYPES[field.type]
        oneof = 1 << field.containing_oneof.index if field.containing_oneof else 0
        row = _Row(field.number, kind, wire, _container(field), oneof, inner.start, inner.stop)
        return self.with_text(row, name, _default(field), _head(field.message_type))
