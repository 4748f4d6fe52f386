"""msgpack, Avro and Protobuf as samples: the kernels give what the reference path gives."""

import io
import json
import random
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import fastavro
import msgpack
import pytest
from google.protobuf import message_factory

from rfm_stream.formats.samples import SampleDecoder
from rfm_stream.formats.schemas.protoc import local_files
from rfm_stream.shaping.records.shaper import Shaper
from tests.formats.registry import serving
from tests.telemetry import plant
from tests.telemetry.helpers import (
    RENDERINGS,
    assert_is_the_plant,
    by_series,
    messages_of,
    reading_of,
    settled,
    unshaped,
)
from tests.telemetry.test_kernels import ROWS, assert_alike

PROTO = """
syntax = "proto3";
import "google/protobuf/timestamp.proto";
message Reading {
  google.protobuf.Timestamp time = 1;
  string host = 2;
  double temp = 3;
  optional double flow = 4;
  double pressure = 5;
}
"""


def schema(clock):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 18, "scale": 6}
    kinds = {
        "id": {"type": "string", "logicalType": "uuid"},
        "time": {"type": "long", "logicalType": clock},
        "host": "string",
        "temp": "double",
        "flow": ["null", "double"],
        "pressure": money,
    }
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    return {"type": "record", "name": "reading", "fields": fields}


SCHEMAS = {1: schema("timestamp-millis"), 2: schema("timestamp-micros")}


def as_avro(rows, _):
    for at, (time, host, values) in enumerate(rows):
        record = {"id": UUID(int=at << 99), "time": datetime.fromtimestamp(time, UTC), "host": host}
        record |= values | {"pressure": Decimal(str(values["pressure"]))}
        number, body = 1 + at % 5 // 4, io.BytesIO()
        fastavro.schemaless_writer(body, SCHEMAS[number], record)
        yield b"\0" + number.to_bytes(4) + body.getvalue()


def as_protobuf(rows, path):
    kind = local_files(str(path))[-1].message_types_by_name["Reading"]
    for at, (time, host, values) in enumerate(rows):
        moment = {"seconds": time, "nanos": at % 3 * 1_234_567}
        message = message_factory.GetMessageClass(kind)(time=moment, host=host, **values)
        yield message.SerializeToString()


def as_msgpack(rows, _):
    for at, (time, host, values) in enumerate(rows):
        yield msgpack.packb({"time": time + at % 2 / 4 or time, "host": host, **values})


@pytest.fixture(params=["avro", "protobuf", "msgpack"])
def topic(request, tmp_path):
    """The format, a function from rows to its messages, and the options that it needs."""
    (path := tmp_path / "reading.proto").write_text(PROTO)
    answers = {f"/schemas/ids/{n}": {"schema": json.dumps(each)} for n, each in SCHEMAS.items()}
    with serving(answers) as registry:
        options = {"avro": {"schema_registry": registry.url}, "protobuf": {"proto_file": str(path)}}
        write = globals()[f"as_{request.param}"]
        yield request.param, lambda rows: [*write(rows, path)], options.get(request.param, {})


def damaged(message, chance):
    message = bytearray(message)
    at = chance.randrange(5, len(message))
    if chance.random() < 0.8:
        message[at] ^= 1 << chance.randrange(8)
    else:
        del message[at : at + chance.choice([1, 99])]
    return bytes(message)


def test_new_values_and_times_never_reach_the_reference_path(topic, monkeypatch):
    format, write, options = topic
    rows, reading = plant.readings(40), reading_of(**options)
    first, later = (messages_of(write(each)) for each in (rows[:60], rows[60:]))
    decoder = SampleDecoder(reading, settled(first, reading, unshaped(format)))
    decoder.decode(first)
    monkeypatch.delattr(Shaper, "rows")
    assert_is_the_plant(by_series(decoder.decode(later)), rows[60:])


@pytest.mark.parametrize("more", [{}, {"where": ("@key!=skip",), "missing_values": ("-200",)}])
def test_odd_values_and_damage(topic, more):
    (format, write, options), chance = topic, random.Random(0)
    odd = [float("nan"), float("inf"), -200.0, 0.0, 2.0**70]
    rows = [
        (chance.choice([time, 5, 2 * time]), chance.choice([host, "", "é", "{"]), values | changed)
        for time, host, values in ROWS
        for changed in ({"temp": chance.choice(odd)}, {"flow": None}, {})
    ]
    clean = write(ROWS)
    dirty = write(rows) + [damaged(chance.choice(clean), chance) for _ in range(600)]
    chance.shuffle(dirty)
    assert_alike(clean, dirty, unshaped(format), options | more, chance)


@pytest.mark.parametrize("name", [each for each in plant.SHAPES if each.endswith("jsonl")])
def test_each_producer_in_msgpack(name):
    chance, lines = random.Random(name), plant.lines(RENDERINGS[name], ROWS)
    clean = [msgpack.packb(json.loads(line)) for line in lines]
    dirty = [damaged(chance.choice(clean), chance) for _ in range(150)]
    assert_alike(clean, dirty, unshaped("msgpack"), {}, chance)
