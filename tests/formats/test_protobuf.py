"""Protobuf by a file and through a registry, and OTLP, against Google's own serializer."""

import base64
import json
import subprocess
import sys
from random import Random

import pytest
from google.protobuf import json_format, message_factory
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.resources import Resource

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.messages import choose_layout, explain
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas.protoc import local_files
from tests.formats.generators import mutate
from tests.formats.helpers import decode, left_to_library, pack, read, samples_of
from tests.formats.registry import serving

POINT = 'syntax = "proto3"; package geo; message Point { float x = 1; sint32 y = 2; }'
PLANT = """
syntax = "proto3";
package plant;
import "geo/point.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "confluent/meta.proto";
message Reading {
  string site = 1;
  double temp = 2 [(confluent.field_meta) = {doc: "degrees"}];
  optional double flow = 3;
  google.protobuf.Timestamp at = 4;
  enum State { IDLE = 0; BUSY = 1; }
  State state = 5;
}
message Everything {
  message Inner { int32 small = 1; Inner more = 2; }
  Reading reading = 1;
  geo.Point point = 3;
  repeated double packed = 4;
  repeated int64 apart = 5 [packed = false];
  map<string, uint32> counts = 6;
  google.protobuf.DoubleValue wrapped = 7;
  oneof either { sfixed32 left = 8; string right = 9; }
  repeated Inner inner = 10;
  uint64 huge = 11; fixed32 f32 = 12; sfixed64 s64 = 13; sint64 zig = 14; bool on = 15;
  bytes blob = 300;
}
"""


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protos")
    (folder / "geo").mkdir()
    (folder / "geo/point.proto").write_text(POINT)
    (folder / "plant.proto").write_text(PLANT, encoding="utf-16")
    return folder / "plant.proto"


@pytest.fixture(scope="module")
def types(schema):
    found = local_files(str(schema))[-1].message_types_by_name
    return {name: message_factory.GetMessageClass(each) for name, each in found.items()}


@pytest.fixture
def readings(types):
    fields = [
        {"temp": 1.5, "flow": 2},
        {"temp": 0, "flow": 0},
        {"temp": 3},
        {"flow": 4, "state": 1},
    ]
    made = (
        types["Reading"](site="a", at={"seconds": 1790000040 + at}, **each)
        for at, each in enumerate(fields)
    )
    return [each.SerializeToString() for each in made]


ROWS, FAULTS = [[1.5, 2], [0, 0], [0, 4]], [(2, "null")]


def test_a_zero_is_a_value_and_an_unset_optional_is_not(schema, readings):
    outcome = decode(readings, proto_file=str(schema), proto_message="Reading", key="state")
    assert (outcome.layout.format, outcome.columns) == ("protobuf", ("temp", "flow"))
    assert (outcome.rows, outcome.faults, outcome.keys) == (ROWS, FAULTS, ["IDLE", "IDLE", "BUSY"])


def test_a_timestamp_is_the_time_of_samples(schema, readings):
    found = samples_of(
        readings * 3, proto_file=str(schema), proto_message="plant.Reading", key="site"
    )
    assert (1790000040, "a", "temp", 1.5) in found and (1790000043, "a", "flow", 4) in found


def test_a_descriptor_set_and_a_delimited_file(schema):
    target = schema.with_name("point.desc")
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-o{target}", "geo/point.proto"]
    subprocess.run(command, cwd=schema.parent, check=True)
    point = message_factory.GetMessageClass(
        local_files(str(target))[0].message_types_by_name["Point"]
    )
    raws = [point(x=x, y=y).SerializeToString() for x, y in ((0.5, -2), (0, 0), (1, 3))]
    content = b"".join(bytes([len(raw)]) + raw for raw in raws)
    assert read(content, proto_file=str(target)).rows == [[0.5, -2], [0, 0], [1, 3]]
    with pytest.raises(InputError, match="cut short"):
        read(content[:-1], proto_file=str(target))


def answers(point=POINT):
    references = [{"name": "geo/point.proto", "subject": "point", "version": 1}]
    return {
        "/schemas/ids/1": {"schemaType": "PROTOBUF", "schema": PLANT, "references": references},
        "/subjects/point/versions/1": {"schemaType": "PROTOBUF", "schema": point},
    }


def test_through_the_registry(types, readings):
    inner = types["Everything"].Inner(small=-7).SerializeToString()
    frame = b"\0\0\0\0\1"
    with serving(answers()) as registry:
        values = [frame + b"\0" + raw for raw in readings] + [frame + b"\2\x12"]
        outcome = decode(values, schema_registry=registry.url)
        assert outcome.layout.format == "protobuf"
        assert (outcome.rows, outcome.faults) == (ROWS, [*FAULTS, (4, "unreadable")])
        headers = [[("__value_schema_id", frame + b"\4\2\0")]]
        assert decode([inner], headers=headers, schema_registry=registry.url).rows == [[-7]]


def test_a_schema_that_was_registered_as_a_descriptor(types):
    point = types["Everything"]().point
    text = base64.b64encode(point.DESCRIPTOR.file.serialized_pb).decode()
    point.x, point.y = 0.5, 2
    with serving({"/schemas/ids/1": {"schemaType": "PROTOBUF", "schema": text}}) as registry:
        outcome = decode(
            [b"\0\0\0\0\1\0" + point.SerializeToString()], schema_registry=registry.url
        )
    assert outcome.rows == [[0.5, 2]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("geo/point.proto", "message {", "is not valid Protobuf"),
        ("../x.proto", POINT, "no relative path"),
    ],
)
def test_an_unusable_schema_rejects_its_records(name, text, cause):
    served = answers(text)
    served["/schemas/ids/1"]["references"][0]["name"] = name
    with serving(served) as registry:
        reading = Reading(schema_registry=registry.url)
        assert cause in explain(pack([b"\0\0\0\0\1\0"]), reading)[0].detail


def test_what_is_lacking_is_named(schema, types, readings):
    for values, options, mend in [
        (readings, {}, "look like Protobuf: set --proto-file"),
        ([b"\0\0\0\0\1\0" + raw for raw in readings], {}, "like Protobuf: set --schema-registry"),
        (readings, {"format": "protobuf"}, "needs --proto-file"),
        (readings, {"proto_file": "absent.proto"}, "cannot read absent.proto"),
        (readings, {"proto_file": __file__}, "is not valid Protobuf"),
        (readings, {"proto_file": str(schema), "proto_message": "Other"}, "'plant.Reading'"),
        (readings, {"proto_file": str(schema), "proto_message": "Point"}, "not those of geo.Point"),
    ]:
        with pytest.raises(SettingsError, match=mend):
            choose_layout(pack(values), Reading(**options))


def everything(random):
    def whole(bits):
        return random.getrandbits(random.randint(0, bits)) * random.choice([1, -1])

    fields = {
        "reading": {"site": random.choice("ab"), "temp": random.choice([0, random.random()])},
        "point": {"x": random.random(), "y": whole(31)},
        "packed": [random.random() for _ in range(random.choice([2] * 9 + [1]))],
        "apart": [whole(63)],
        "counts": {"a": abs(whole(32))} | random.choice([{}, {"": 0}]),
        "wrapped": {"value": random.choice([0, random.random()])},
        random.choice(["left"] * 9 + ["right"]): None,
        "inner": [{"small": whole(31), "more": {"more": {}}}],
        "huge": abs(whole(64)),
        "f32": abs(whole(32)),
        "s64": whole(63),
        "zig": whole(63),
        "on": random.random() < 0.5,
        "blob": random.randbytes(random.randrange(3)),
    }
    fields["reading"] |= {
        "flow": 1,
        "at": {"seconds": abs(whole(33))},
        "state": random.randrange(2),
    }
    return fields | ({"left": whole(31)} if "left" in fields else {"right": "é"})


@pytest.mark.parametrize("missing", ["reject", "keep"])
def test_kernel_and_library_agree_on_every_type(schema, types, missing):
    random = Random(missing)
    sound = [types["Everything"](**everything(random)).SerializeToString() for _ in range(1000)]
    damaged = [mutate(random, raw) for raw in sound * 2] + [sound[0] + sound[1], b"", None]
    options = {"proto_file": str(schema), "key": "site,state,on", "missing": missing}
    outcome = decode(sound + damaged, **options)
    assert len(outcome.columns) >= 15 and min(len(outcome.rows), len(outcome.rejections)) > 800
    assert left_to_library(sound, **options | {"missing": "reject"}) < 150


def exported():
    """What the SDK sends, three times."""
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], Resource({"host.name": "kiln-a"}), shutdown_on_exit=False)
    meter = provider.get_meter("probe")
    gauge, counter = meter.create_gauge("temp"), meter.create_counter("parts")
    waits = meter.create_histogram("wait")
    for step in range(3):
        gauge.set(1.5 * step, {"zone": "top"})
        counter.add(4)
        waits.record(step)
        yield encode_metrics(reader.get_metrics_data())


def test_otlp_gives_the_same_samples_as_protobuf_and_as_json():
    requests = list(exported())
    raws = [each.SerializeToString() for each in requests]
    texts = [
        json.dumps(json_format.MessageToDict(each, use_integers_for_enums=True)).encode()
        for each in requests
    ]
    expected = samples_of(texts)
    assert [value for _, _, column, value in expected if column.startswith("temp")] == [0, 1.5, 3]
    assert samples_of(raws) == expected == samples_of(texts, format="otlp")
    assert samples_of(b"".join(len(raw).to_bytes(4) + raw for raw in raws)) == expected
    assert samples_of(b"".join(raws)) == expected == samples_of(b"\n".join(texts), format="otlp")


def test_otlp_logs_are_not_taken_for_metrics():
    record = {"time_unix_nano": 5, "body": {"string_value": "started"}}
    raw = LogsData(resource_logs=[{"scope_logs": [{"log_records": [record]}]}]).SerializeToString()
    with pytest.raises(SettingsError, match="look like Protobuf"):
        choose_layout(pack([raw] * 3), Reading())
