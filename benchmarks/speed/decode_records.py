"""Decoding alone, of records with a schema and of untidy topics, in CPU time for each record.

The peer only parses the same bytes with the fastest library, and builds no matrix. For an untidy
topic the peer is our own time on the clean one.
"""

import base64
import io
import json
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import fastavro
import numpy as np
import orjson
from google.protobuf import message_factory

from benchmarks.speed.timing import Ratio, in_turns, ratio_table, seconds_of
from benchmarks.tables import Table
from rfm_stream.blocks import Messages
from rfm_stream.formats.messages import MessageDecoder, choose_layout
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas.protoc import local_files
from rfm_stream.shaping.options import Shaping
from tests.formats.registry import serving

NAMES = ("temperature", "pressure", "flow", "voltage", "current")
COUNT = 40_000
BLOCK = 10_000
KEYS = 200
AVRO = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "sensor", "type": "string"},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        *({"name": name, "type": ["null", "double"]} for name in NAMES),
    ],
}
PARSED_AVRO = fastavro.parse_schema(AVRO)
_DOUBLES = " ".join(f"double {name} = {number};" for number, name in enumerate(NAMES, 3))
PROTO = f'syntax = "proto3"; message Reading {{ string sensor = 1; int64 at = 2; {_DOUBLES} }}'
SCHEMAS = {
    "/schemas/ids/1": {"schema": json.dumps(AVRO)},
    "/schemas/ids/2": {"schema": PROTO, "schemaType": "PROTOBUF"},
}
Record = dict[str, Any]


def records(count: int) -> list[Record]:
    rows = np.random.default_rng(0).normal(100, 10, size=(count, len(NAMES))).round(2).tolist()
    return [
        {"sensor": f"pump-{at % KEYS}", "at": 1790000040000 + at}
        | dict(zip(NAMES, row, strict=True))
        for at, row in enumerate(rows)
    ]


def _struct(field: str, **other_types: Record) -> Record:
    """The schema of a reading, as Kafka Connect writes it."""
    types = {"sensor": {"type": "string"}, "at": {"type": "int64"}}
    types |= {name: {"type": "double"} for name in NAMES}
    types |= other_types
    fields = [type | {"optional": False, "field": name} for name, type in types.items()]
    return {"type": "struct", "fields": fields, "optional": True, "field": field}


def as_connect(record: Record) -> bytes:
    return orjson.dumps({"schema": _struct("value"), "payload": record})


def as_debezium(record: Record) -> bytes:
    """A change event, in which the flow is a decimal."""
    name = "org.apache.kafka.connect.data.Decimal"
    flow = {"type": "bytes", "name": name, "parameters": {"scale": "2"}}
    source = {"version": "3.0", "connector": "postgresql", "ts_ms": record["at"], "db": "plant"}
    source |= {"schema": "public", "table": "readings", "txId": 771, "lsn": 24023128}
    about = [{"type": "string", "optional": True, "field": field} for field in source]
    fields = [_struct(side, flow=flow) for side in ("before", "after")]
    fields.append({"type": "struct", "fields": about, "field": "source"})
    cents = base64.b64encode(round(100 * record["flow"]).to_bytes(3, signed=True)).decode()
    payload = {"before": None, "after": record | {"flow": cents}, "source": source, "op": "c"}
    return orjson.dumps({"schema": {"type": "struct", "fields": fields}, "payload": payload})


def as_avro(record: Record) -> bytes:
    body = io.BytesIO()
    fastavro.schemaless_writer(body, PARSED_AVRO, record)
    return b"\0\0\0\0\1" + body.getvalue()


def protobuf_class() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reading.proto")
        path.write_text(PROTO)
        file = local_files(str(path))[-1]
    return message_factory.GetMessageClass(file.message_types_by_name["Reading"])


def _nanoseconds_a_record(work: Callable[[], object]) -> float:
    return 1e9 * seconds_of(work, time.thread_time) / COUNT


def _decoding(values: list[bytes], share: float = 1, **options: Any) -> Callable[[], float]:
    """A function that times our decoder, once `share` of the values are known to give rows."""
    listed = [(at, value, None) for at, value in enumerate(values)]
    blocks = [Messages.of(listed[at : at + BLOCK]) for at in range(0, COUNT, BLOCK)]
    reading = Reading(key="sensor", **options)
    layout = choose_layout(blocks[0].take(slice(200)), reading)
    assert layout is not None and len(layout.columns) == len(NAMES)
    decoder = MessageDecoder(reading, layout)

    def decode() -> int:
        return sum(len(decoder.decode(block).rows) for block in blocks)

    assert decode() == share * COUNT
    return partial(_nanoseconds_a_record, decode)


def _beside(
    work: str, values: list[bytes], peer: str, loads: Callable[[bytes], Any], **options: Any
) -> Ratio:
    def parse() -> None:
        for value in values:
            loads(value)

    ours, theirs = in_turns(_decoding(values, **options), partial(_nanoseconds_a_record, parse))
    return Ratio(work, peer, ours, theirs, 1, "ns")


def _formats(plain: list[Record]) -> Iterator[Ratio]:
    clean = list(map(orjson.dumps, plain))
    yield _beside(f"JSON objects, {KEYS} keys", clean, "orjson", orjson.loads)
    yield _beside("Connect envelopes", list(map(as_connect, plain)), "orjson", orjson.loads)
    yield _beside("Debezium events", list(map(as_debezium, plain)), "orjson", orjson.loads)
    message = protobuf_class()
    with serving(SCHEMAS) as registry:
        yield _beside(
            "Avro",
            list(map(as_avro, plain)),
            "fastavro",
            lambda value: fastavro.schemaless_reader(io.BytesIO(value[5:]), PARSED_AVRO, None),
            schema_registry=registry.url,
        )
        yield _beside(
            "Protobuf",
            [b"\0\0\0\0\2\0" + message(**record).SerializeToString() for record in plain],
            "protobuf (upb)",
            lambda value: message.FromString(value[6:]),
            schema_registry=registry.url,
        )


def _of_another_sensor(record: Record) -> bytes:
    return orjson.dumps(record | {"sensor": "other"})


def _without_flow(record: Record) -> bytes:
    return orjson.dumps({name: record[name] for name in record if name != "flow"})


def _cut_short(record: Record) -> bytes:
    return orjson.dumps(record)[:-9]


def _untidy_topics(plain: list[Record]) -> Iterator[Ratio]:
    clean = list(map(orjson.dumps, plain))

    def ratio(what: str, spoil: Callable[[Record], bytes], share: float, **options: Any) -> Ratio:
        values = list(clean)
        values[9::10] = map(spoil, plain[9::10])
        untidy, tidy = in_turns(_decoding(values, share, **options), _decoding(clean))
        return Ratio(f"JSON, 10% {what}", "the clean topic", untidy, tidy, 0.5, "ns")

    yield ratio("filtered", _of_another_sensor, 0.9, shaping=Shaping(where=("sensor!=other",)))
    yield ratio("incomplete and kept", _without_flow, 1, missing="keep")
    yield ratio("incomplete and rejected", _without_flow, 0.9)
    yield ratio("cut short", _cut_short, 0.9)


def measure() -> Table:
    plain = records(COUNT)
    return ratio_table(chain(_formats(plain), _untidy_topics(plain)))
