"""Records with a schema, from the real broker to a result."""

from uuid import uuid4

import numpy as np
import pytest

from rfm_stream import Fusion, Location
from tests.formats.registry import serving
from tests.support.cli import error_of, results
from tests.support.kafka import name

PROTO = 'syntax = "proto3"; message Reading { string kind = 1; double a = 2; double b = 3; }'


def test_protobuf_with_its_schema_id_in_a_header(kafka):
    rows, guid = np.random.default_rng(0).normal(size=(900, 2)), uuid4()
    topic, producer = kafka.create(), kafka.producer()
    headers = [("trace", b"7"), ("__value_schema_id", b"\1" + guid.bytes + b"\0")]
    for at, (a, b) in enumerate(rows):
        kind = b"t" if at % 3 == 0 else b"m"
        value = b"\x0a\1" + kind + b"\x11" + a.tobytes() + b"\x19" + b.tobytes()
        producer.produce(topic, value, headers=headers)
    assert producer.flush(60) == 0
    options = "--task", "location", "--window", 100, "--where", "kind=m", "--until-end"
    with serving(
        {f"/schemas/guids/{guid}": {"schemaType": "PROTOBUF", "schema": PROTO}}
    ) as registry:
        (result,) = results(kafka.url(topic), "--schema-registry", registry.url, *options)
    fusion = Fusion(Location(), window=100)
    fusion.update(np.delete(rows, slice(None, None, 3), axis=0))
    assert (result["columns"], result["records"]) == (["a", "b"], 600)
    assert result["location"] == fusion.result().location.tolist()


def test_a_topic_that_ends_can_be_shuffled(kafka):
    rows = np.sort(np.random.default_rng(0).normal(size=6000))
    topic = kafka.create(partitions=3)
    for partition, part in enumerate(np.split(rows, 3)):
        kafka.send(topic, [f'{{"a": {value}}}'.encode() for value in part], partition=partition)
    [result] = results(kafka.url(topic), "--until-end", "--shuffle", "--window", 300)
    assert result["stored"] == 20
    assert result["scatter"][0][0] == pytest.approx(1, abs=0.1)
    job = "--job", name("job"), "--until-end", "--shuffle"
    assert "--job" in error_of("run", kafka.url(topic), *job, code=2)
