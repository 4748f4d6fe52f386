"""A Protobuf type as a reader, by Google's library.

Protobuf sends no field that holds its default, and yet a zero is a measurement: such a field is in
the record. One that can tell unset from zero (`optional`, a message, a `oneof`) is null when unset.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC
from functools import partial
from typing import Any

from rfm_stream.formats.envelopes import decimal_of
from rfm_stream.formats.schemas.base import Program, SchemaReader, Wanted
from rfm_stream.formats.schemas.protobuf_types import JSON_TYPES, WRAPPERS, is_map, is_repeated
from rfm_stream.formats.schemas.protoc import library
from rfm_stream.reasons import MAX_MESSAGE_VALUES, TOO_LARGE, UNREADABLE, Refused

Convert = Callable[[Any], Any]

_PLAIN_TYPES: dict[str, Convert] = {
    "google.protobuf.Timestamp": lambda moment: moment.ToDatetime(tzinfo=UTC),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 1e9,
    "confluent.type.Decimal": lambda number: decimal_of(number.value or b"\0", number.scale),
    **dict.fromkeys(WRAPPERS, lambda wrapper: wrapper.value),
    **dict.fromkeys(JSON_TYPES, lambda value: library("json_format").MessageToDict(value)),
}


def reader_at(file: Any, path: Sequence[int]) -> SchemaReader:
    """Of a file's type, by its index, and by that of each type nested in it."""
    described = library("descriptor_pb2").FileDescriptorProto.FromString(file.serialized_pb)
    types, names = described.message_type, [file.package]
    for index in path:
        if index >= len(types):
            raise Refused(UNREADABLE, "the record is of a type that its schema does not have")
        names.append(types[index].name)
        types = types[index].nested_type
    return protobuf_reader(file.pool.FindMessageTypeByName(".".join(filter(None, names))))


def protobuf_reader(descriptor: Any) -> SchemaReader:
    parse = library("message_factory").GetMessageClass(descriptor).FromString
    convert = _converter(descriptor, {})

    def read(datum: bytes) -> Any:
        # Two bytes can stand for a message of many defaults, so a count of values comes too late.
        if len(datum) > MAX_MESSAGE_VALUES:
            raise Refused(TOO_LARGE, f"a Protobuf record is over {MAX_MESSAGE_VALUES:,} bytes")
        return convert(parse(datum))

    def program(wanted: Wanted) -> Program | None:
        from rfm_stream.formats.schemas.protobuf_program import compile_protobuf

        return compile_protobuf(descriptor)

    return SchemaReader(read, program)


def share_unknown(descriptor: Any, records: Sequence[bytes]) -> float:
    """Of the fields that these records hold."""
    parse, known, unknown = library("message_factory").GetMessageClass(descriptor).FromString, 0, 0
    for raw in records:
        with suppress(library("message").DecodeError):
            message = parse(raw)
            known += len(message.ListFields())
            unknown += len(
                {each.field_number for each in library("unknown_fields").UnknownFieldSet(message)}
            )
    return unknown / max(known + unknown, 1)


def _converter(descriptor: Any, made: dict[str, Convert]) -> Convert:
    """`made` ends the walk through a type that holds itself."""
    name = descriptor.full_name
    if name not in _PLAIN_TYPES and name not in made:
        fields: list[tuple[str, bool, Convert | None]] = []
        made[name] = partial(_record, fields)
        fields += [
            (each.name, each.has_presence, _of_field(each, made)) for each in descriptor.fields
        ]
    return _PLAIN_TYPES.get(name) or made[name]


def _record(fields: list[tuple[str, bool, Convert | None]], message: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, may_be_unset, convert in fields:
        if may_be_unset and not message.HasField(name):
            record[name] = None
        else:
            record[name] = convert(getattr(message, name)) if convert else getattr(message, name)
    return record


def _of_field(field: Any, made: dict[str, Convert]) -> Convert | None:
    if is_map(field):
        each = _of_value(field.message_type.fields_by_name["value"], made) or (lambda value: value)
        return lambda entries: {key: each(entries[key]) for key in sorted(entries)}
    one = _of_value(field, made)
    if is_repeated(field):
        return list if one is None else lambda items: list(map(one, items))
    return one


def _of_value(field: Any, made: dict[str, Convert]) -> Convert | None:
    if field.enum_type is not None:  # a name is no measurement, and its number would pass as one
        names = {each.number: each.name for each in reversed(field.enum_type.values)}
        return lambda number: names.get(number) or f"UNKNOWN_{number}"
    return None if field.message_type is None else _converter(field.message_type, made)
