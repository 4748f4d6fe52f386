"""The frame that says which schema wrote a message, as Confluent's serializers write it.

It is a zero byte and an id of four bytes, or a one and a GUID of sixteen. For Protobuf, the place
of the message's type in its file follows. A frame goes before the record, or in a header. Each
message is read with the schema that wrote it, so a schema may evolve.
"""

import json
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from uuid import UUID

from rfm_stream.blocks import Messages
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas import protobuf, protoc
from rfm_stream.formats.schemas.avro import avro_reader
from rfm_stream.formats.schemas.base import SchemaReader
from rfm_stream.formats.schemas.registry import Registry, Schema
from rfm_stream.formats.schemas.wire import varint
from rfm_stream.reasons import UNREADABLE, Refused, check_message_values, shown

SCHEMA_HEADER = "__value_schema_id"
_APICURIO_HEADER = "apicurio.value.contentId"  # eight bytes; its Confluent API goes by that id
ID_FRAME_BYTES, _GUID_FRAME_BYTES = 5, 17
_MAX_SCHEMAS = 1000
_LONGEST_PATH = 32
# An id that the registry did not know is asked for again, less and less often.
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 1, 60


class HeaderFramed(bytes):
    """A record after the frame that came in its header."""


class _Known(NamedTuple):
    kind: str
    reader_of: Callable[[tuple[int, ...]], SchemaReader]  # by the place of a type in the schema


def header_frame(messages: Messages, at: int) -> bytes | None:
    headers = messages.header_values(at)
    if _APICURIO_HEADER in headers and SCHEMA_HEADER not in headers:
        return b"\0" + headers[_APICURIO_HEADER][-4:]
    return headers.get(SCHEMA_HEADER) or None


def is_framed(raw: bytes) -> bool:
    return isinstance(raw, HeaderFramed) or (len(raw) > ID_FRAME_BYTES and raw[:2] == b"\0\0")


class Schemas:
    """The registry is asked once for each id. Any call may raise `Unavailable`."""

    def __init__(self, reading: Reading) -> None:
        self._registry = Registry(reading)
        self._known: dict[int | UUID, _Known] = {}
        self._unusable: dict[int | UUID, tuple[float, float, str]] = {}

    def kind_of(self, raw: bytes) -> str | None:
        """AVRO, PROTOBUF or JSON. None for a message that has no usable schema."""
        try:
            return self._schema(_id_in(raw)[0]).kind
        except Refused:
            return None

    def reader_of(self, raw: bytes) -> tuple[SchemaReader, int]:
        """Also where the frame ends."""
        schema_id, at = _id_in(raw)
        known, path = self._schema(schema_id), tuple[int, ...]()
        if known.kind == "PROTOBUF":
            path, at = _path_in(raw, at)
        return known.reader_of(path), at

    def read(self, raw: bytes) -> Any:
        reader, at = self.reader_of(raw)
        try:
            return reader.read(raw[at:])
        except Refused:
            raise
        except Exception:  # the libraries fail in many ways on bad bytes
            raise Refused(UNREADABLE, f"the record does not fit schema {_id_in(raw)[0]}") from None

    def _schema(self, schema_id: int | UUID) -> _Known:
        if known := self._known.get(schema_id):
            return known
        until, pause, cause = self._unusable.get(schema_id, (0, _FIRST_RETRY_SECONDS / 2, ""))
        if time.monotonic() < until:
            raise Refused(UNREADABLE, cause)
        for table in (self._known, self._unusable):
            if len(table) >= _MAX_SCHEMAS:
                del table[next(iter(table))]
        try:
            self._known[schema_id] = _known(self._registry.schema(schema_id))
        except Refused as refusal:
            cause, pause = (
                f"schema {schema_id} {refusal.detail}",
                min(2 * pause, _LAST_RETRY_SECONDS),
            )
            self._unusable[schema_id] = time.monotonic() + pause, pause, cause
            raise Refused(UNREADABLE, cause) from None
        return self._known[schema_id]


def _known(schema: Schema) -> _Known:
    if schema.kind == "PROTOBUF":
        file = protoc.registered_file(schema.texts)
        return _Known(schema.kind, cache(lambda path: protobuf.reader_at(file, path)))
    if schema.kind not in ("AVRO", "JSON"):
        raise Refused(UNREADABLE, f"is of type {shown(schema.kind)}, which is not read")
    reader = avro_reader(schema.texts.values()) if schema.kind == "AVRO" else SchemaReader(_json)
    return _Known(schema.kind, lambda path: reader)


def _json(datum: bytes) -> Any:
    check_message_values(sum(map(datum.count, b",[{")))
    return json.loads(datum)


def _id_in(raw: bytes) -> tuple[int | UUID, int]:
    if len(raw) >= ID_FRAME_BYTES and raw[0] == 0:
        return int.from_bytes(raw[1:ID_FRAME_BYTES]), ID_FRAME_BYTES
    if len(raw) >= _GUID_FRAME_BYTES and raw[0] == 1 and isinstance(raw, HeaderFramed):
        return UUID(bytes=raw[1:_GUID_FRAME_BYTES]), _GUID_FRAME_BYTES
    raise Refused(UNREADABLE, "not Avro or Protobuf: it lacks the zero byte and the schema id")


def _path_in(raw: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """A count and as many indices, each doubled. A count of none stands for the first type."""
    try:
        count, at = varint(raw, at)
        path = []
        for _ in range(min(count // 2, _LONGEST_PATH)):
            index, at = varint(raw, at)
            path.append(index // 2)
    except ValueError:
        raise Refused(
            UNREADABLE, "the record does not say which type of its schema it is"
        ) from None
    return tuple(path) or (0,), at
