"""Avro, framed as Confluent's serializers do: a zero byte, a schema's id in four bytes, the datum.

Each message is read with the schema that wrote it, and its columns are then found by name, so a
schema may evolve. The registry is asked once for each id.
"""

import io
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any

import msgpack

from rfm_stream.blocks import Messages
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.codecs.json import Json
from rfm_stream.formats.codecs.schema_registry import Registry
from rfm_stream.formats.framing.feed import Feed, OpenFile
from rfm_stream.formats.options import Reading
from rfm_stream.formats.records import Renamed
from rfm_stream.reasons import (
    MAX_MESSAGE_VALUES,
    TOO_LARGE,
    UNREADABLE,
    Refused,
    check_message_values,
    shown,
)

_HEAD = 5
_MAX_SCHEMAS = 1000
_ASK_AGAIN_SECONDS = 60  # for an id that the registry did not know
# fastavro recurses in C, as deep as a recursive schema's message has bytes.
_MAX_RECURSIVE_BYTES = 1024

Read = Callable[[bytes], Any]


class Avro(Codec):
    is_text = False
    file_format = "msgpack"  # which is also what a dead letter of a file holds

    def __init__(self, reading: Reading, file_name: str | None = None) -> None:
        super().__init__(reading, file_name)
        if reading.format == "avro" and file_name is None and not reading.schema_registry:
            raise SettingsError("--format avro needs --schema-registry URL")
        self._registry = Registry(reading) if reading.schema_registry else None
        self._read_json = partial(Json(reading).parse, delimiter="")
        self._readers: dict[int, Read] = {}
        self._unusable: dict[int, tuple[float, str]] = {}

    def announces(self, raw: bytes) -> bool:
        return len(raw) > _HEAD and raw[:2] == b"\0\0"

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        return not is_text and announced == "avro"

    def check_vote(self, raws: Sequence[bytes], votes: Mapping[str, int], best: str) -> None:
        framed = sum(map(self.announces, raws))
        if self._registry is None and framed >= max(3, len(raws) / 2, 2 * votes[best]):
            raise SettingsError("the messages look like Avro: set --schema-registry URL")

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        packed = map(partial(msgpack.packb, default=str), _container_records(file.feed))
        records = ((at, raw, None) for at, raw in enumerate(packed, 1))
        return map(Messages.of, iter(lambda: list(islice(records, 4096)), []))

    def parse(self, raw: bytes, delimiter: str) -> Any:
        if self._registry is None:
            raise Refused(UNREADABLE, "the record looks like Avro: set --schema-registry")
        if len(raw) < _HEAD or raw[0] != 0:
            raise Refused(UNREADABLE, "not Avro: it lacks the zero byte and the schema id")
        schema_id = int.from_bytes(raw[1:_HEAD])
        read = self._readers.get(schema_id) or self._load(self._registry, schema_id)
        try:
            return read(raw[_HEAD:])
        except Refused:
            raise
        except Exception:  # fastavro fails in many ways on bad bytes
            raise Refused(UNREADABLE, f"the record does not fit schema {schema_id}") from None

    def _load(self, registry: Registry, schema_id: int) -> Read:
        until, cause = self._unusable.get(schema_id, (0, ""))
        if time.monotonic() < until:
            raise Refused(UNREADABLE, cause)
        for cache in (self._readers, self._unusable):
            if len(cache) >= _MAX_SCHEMAS:
                del cache[next(iter(cache))]
        try:
            self._readers[schema_id] = _reader(*registry.schema(schema_id), self._read_json)
        except Refused as refusal:
            cause = f"schema {schema_id} {refusal.detail}"
            self._unusable[schema_id] = time.monotonic() + _ASK_AGAIN_SECONDS, cause
            raise Refused(UNREADABLE, cause) from None
        return self._readers[schema_id]


def _fastavro() -> Any:
    try:
        return import_module("fastavro")
    except ImportError:
        raise SettingsError("Avro needs fastavro: pip install fastavro") from None


def _reader(kind: str, texts: list[str], read_json: Read) -> Read:
    """`texts` are the schemas that the last one refers to, and then that one."""
    if kind == "JSON":
        return read_json
    if kind != "AVRO":
        raise Refused(UNREADABLE, f"is of type {shown(kind)}, which is not read")
    named: dict[str, Any] = {}
    fastavro = _fastavro()
    try:
        schema = [fastavro.parse_schema(json.loads(text), named) for text in texts][-1]
    except Exception:
        raise Refused(UNREADABLE, "is not valid Avro") from None
    shape = _Shape(named)
    shape.takes_bytes(schema)
    fields = schema.get("fields", ()) if isinstance(schema, dict) else ()
    aliases = {alias: field["name"] for field in fields for alias in field.get("aliases", ())}

    def read(datum: bytes) -> Any:
        if shape.is_recursive and len(datum) > _MAX_RECURSIVE_BYTES:
            raise Refused(TOO_LARGE, f"a recursive record is over {_MAX_RECURSIVE_BYTES} bytes")
        source = _Metered(datum) if len(datum) > MAX_MESSAGE_VALUES else io.BytesIO(datum)
        record: Any = fastavro.schemaless_reader(source, schema, None)
        if source.tell() != len(datum):
            raise ValueError
        return Renamed(record, aliases) if aliases else record

    return read


class _Metered(io.BytesIO):
    """Each value takes a read at least."""

    reads = 0

    def read(self, size: int | None = -1) -> bytes:
        self.reads += 1
        check_message_values(self.reads)
        return super().read(size)


class _Shape:
    """Finds the schemas by which a few bytes could keep the reader busy for ever."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named, self.is_recursive = named, False
        self._open: dict[str, int] = {}  # the records being walked, and the choices before each
        self._known: dict[str, bool] = {}

    def takes_bytes(self, schema: Any, choices: int = 0) -> bool:
        """`choices` counts the unions, arrays and maps passed, each of which reads a byte."""
        if isinstance(schema, list):
            for branch in schema:
                self.takes_bytes(branch, choices + 1)
            return True
        if isinstance(schema, str):
            is_named = schema in self._named
            return self.takes_bytes(self._named[schema], choices) if is_named else schema != "null"
        kind = schema["type"]
        if kind in ("record", "error"):
            return self._record_takes_bytes(schema, choices)
        if kind in ("array", "map"):
            inner = schema["items" if kind == "array" else "values"]
            if not self.takes_bytes(inner, choices + 1) and kind == "array":
                raise Refused(UNREADABLE, "has an array of empty items, which is not read")
            return True
        return schema["size"] > 0 if kind == "fixed" else self.takes_bytes(kind, choices)

    def _record_takes_bytes(self, schema: Any, choices: int) -> bool:
        name = schema["name"]
        if name in self._open:
            if self._open[name] == choices:
                raise Refused(UNREADABLE, "has a record that always holds itself")
            self.is_recursive = True
            return True
        if name not in self._known:
            self._open[name] = choices
            taken = [self.takes_bytes(field["type"], choices) for field in schema["fields"]]
            self._known[name] = any(taken)
            del self._open[name]
        return self._known[name]


def _container_records(file: Feed) -> Iterator[Any]:
    """The records of an Avro file, which carries its own schema."""
    fastavro, name = _fastavro(), file.name
    try:
        records = fastavro.reader(file)
        named: dict[str, Any] = {}
        schema = fastavro.parse_schema(json.loads(records.metadata["avro.schema"]), named)
        shape = _Shape(named)
        if not shape.takes_bytes(schema) or shape.is_recursive:
            raise Refused(UNREADABLE, "is empty or recursive, which is not read")
        yield from records
    except Refused as refusal:
        raise InputError(f"the schema of {name} {refusal.detail}") from None
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is not a whole and sound Avro file: {shown(str(error))}"
        ) from None
