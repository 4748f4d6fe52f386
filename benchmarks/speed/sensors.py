"""The topics of `run`: sensors that send rows of the paper's model, a fifth of them outliers.

The messages are as producers send them, and are made quickly enough to fill a topic with millions.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import msgpack
import numpy as np
import orjson

from benchmarks.speed.peers.schemas import NAMES
from rfm_stream.arrays import Floats, Ints
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.data import rows_of

KEYS = 200
DISTINCT = 250_000  # a topic repeats these rows, which no reader can profit from
SPOILT = slice(9, None, 10)
_MILLISECONDS = 1_790_000_000_000
_PROTOBUF_DOUBLE = 1  # the wire type

# Makes a message of a sensor's name and a row.
Encode = Callable[[str, list[float]], bytes]


class Readings(NamedTuple):
    rows: Floats
    sensors: Ints  # the number of each row's sensor


@cache
def readings() -> Readings:
    sensors = np.random.default_rng(0).integers(KEYS, size=DISTINCT)
    return Readings(rows_of(count=DISTINCT), sensors)


@dataclass(frozen=True)
class SensorTopic:
    """Called with a count, it gives that many messages."""

    encode: Encode
    spoil: Encode | None = None  # encodes every tenth message, if it is given

    def __call__(self, count: int) -> Iterator[MessageBatch]:
        names = [f"sensor-{number}" for number in readings().sensors[:count].tolist()]
        rows = readings().rows[:count].tolist()
        messages = list(map(self.encode, names, rows))
        if self.spoil is not None:
            messages[SPOILT] = map(self.spoil, names[SPOILT], rows[SPOILT])

        repeats, rest = divmod(count, len(messages))
        yield from [MessageBatch.of(None, messages)] * repeats
        if rest:
            yield MessageBatch.of(None, messages[:rest])


def _fields(sensor: str, row: Sequence[object]) -> dict[str, object]:
    return {"sensor": sensor, "state": "running", **dict(zip(NAMES, row, strict=True))}


def as_json(sensor: str, row: Sequence[object]) -> bytes:
    return orjson.dumps(_fields(sensor, row))


def as_broken(sensor: str, row: list[float]) -> bytes:
    """About half are cut short, and the others have a word for a number."""
    if row[1] > 0:
        return as_json(sensor, row)[:70]
    return as_json(sensor, ["error", *row[1:]])


def as_stopped(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps(_fields(sensor, row) | {"state": "stopped"})


def as_incomplete(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps(_fields(sensor, row) | {NAMES[-1]: None})


def as_msgpack(sensor: str, row: list[float]) -> bytes:
    return msgpack.packb(row)


def as_avro(sensor: str, row: list[float]) -> bytes:
    """A record in Confluent's frame, with schema 1. Avro writes a short length doubled."""
    frame = b"\0\0\0\0\1"
    return frame + bytes([2 * len(sensor)]) + sensor.encode() + struct.pack("<5d", *row)


def as_protobuf(sensor: str, row: list[float]) -> bytes:
    """The sensor is field 1, and the values are the fields from 2 on."""
    message = b"\n" + bytes([len(sensor)]) + sensor.encode()
    for number, value in enumerate(row, 2):
        message += struct.pack("<Bd", number << 3 | _PROTOBUF_DOUBLE, value)
    return message


def _struct(types: dict[str, str], **more: object) -> dict[str, Any]:
    """The schema of a struct, as Kafka Connect writes it."""
    fields = [{"type": type, "optional": False, "field": name} for name, type in types.items()]
    return {"type": "struct", "fields": fields, "optional": False, **more}


_TYPES = {"sensor": "string", "state": "string"} | dict.fromkeys(NAMES, "double")
_SOURCE = {"connector": "postgresql", "db": "plant", "table": "readings", "ts_ms": _MILLISECONDS}
_CHANGE_FIELDS = [
    _struct(_TYPES, optional=True, field="before"),
    _struct(_TYPES, optional=True, field="after"),
    _struct(dict.fromkeys(_SOURCE, "string") | {"ts_ms": "int64"}, field="source"),
    *_struct({"op": "string", "ts_ms": "int64"})["fields"],
]
_CONNECT = orjson.Fragment(orjson.dumps(_struct(_TYPES, name="plant.Reading")))
_DEBEZIUM = orjson.Fragment(orjson.dumps(_struct({}, fields=_CHANGE_FIELDS, name="plant.Envelope")))


def as_connect(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps({"schema": _CONNECT, "payload": _fields(sensor, row)})


def as_debezium(sensor: str, row: list[float]) -> bytes:
    change = {
        "before": None,
        "after": _fields(sensor, row),
        "source": _SOURCE,
        "op": "c",
        "ts_ms": _MILLISECONDS,
    }
    return orjson.dumps({"schema": _DEBEZIUM, "payload": change})
