"""Kafka Connect's envelopes, Debezium's events, and JSON that travels as text."""

import base64
import json
from datetime import UTC, date, datetime, time
from decimal import Decimal
from random import Random

import msgpack
import pytest

from rfm_stream.errors import InputError
from rfm_stream.formats.envelopes import unwrap
from rfm_stream.formats.messages import explain
from rfm_stream.formats.options import Layout, Reading
from tests.formats.generators import mutate
from tests.formats.helpers import as_json, decode, left_to_library, pack, read

CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."


def struct(**fields):
    return {"type": "struct", "fields": [{"field": name} | kind for name, kind in fields.items()]}


def decimal(scale):
    return {"type": "bytes", "name": CONNECT + "Decimal", "parameters": {"scale": str(scale)}}


def unscaled(number, size=None):
    return base64.b64encode(
        number.to_bytes(size or number.bit_length() // 8 + 1, signed=True)
    ).decode()


def event(serial, temp, scale=2, **more):
    row = struct(id={}, temp=decimal(scale), day={"name": DEBEZIUM + "Date"})
    after = {
        "id": serial,
        "site": f"s{serial % 2}",
        "temp": temp,
        "day": 20_000,
        "flow": 1.5,
    } | more
    source = {"lsn": 216 * serial, "ts_ms": 1790000040000}
    payload = {"before": None, "after": after, "source": source, "op": "c", "ts_ms": 1790000040120}
    return as_json({"schema": struct(before=row, after=row), "payload": payload})


def test_a_change_event_gives_its_measurements():
    values = [event(7, "AEdy"), event(3, unscaled(-1)), event(9, "AEdy", scale=3), event(4, 2.5)]
    outcome = decode([*values, event(5, "1234"), event(6, None)], key="site")
    assert outcome.columns == ("after.temp", "after.flow")
    assert [row[0] for row in outcome.rows] == [182.9, -0.01, 18.29, 2.5, -26588.24]
    assert outcome.faults == [(5, "null")] and outcome.keys[:2] == ["s1", "s1"]


@pytest.mark.parametrize(
    ("name", "count", "moment"),
    [
        (CONNECT + "Date", 20_000, date(2024, 10, 4)),
        (CONNECT + "Time", 61_000, time(0, 1, 1)),
        (CONNECT + "Timestamp", 1500, datetime(1970, 1, 1, 0, 0, 1, 500_000, UTC)),
        (DEBEZIUM + "MicroTimestamp", -1, datetime(1969, 12, 31, 23, 59, 59, 999_999)),
        (DEBEZIUM + "NanoTimestamp", 10**9, datetime(1970, 1, 1, 0, 0, 1)),
        (DEBEZIUM + "MicroTime", 10**6, time(0, 0, 1)),
        (DEBEZIUM + "Timestamp", 2**62, 2**62),
    ],
)
def test_logical_times(name, count, moment):
    record = {"schema": struct(at={"name": name}), "payload": {"at": count, "a": 1}}
    raw = as_json(record)
    assert unwrap(record, times=True)["at"] == moment
    assert decode([raw]).columns == ("a",)
    assert decode([raw], columns=("at",)).rows == [[count]]


def test_decimals_of_any_scale_and_in_arrays():
    schema = struct(a={"name": "io.debezium.data.VariableScaleDecimal"}, v={"items": decimal(1)})
    payload = {"a": {"scale": 3, "value": unscaled(1500)}, "v": [unscaled(15), unscaled(10**30)]}
    raw = as_json({"schema": schema, "payload": payload})
    assert decode([raw]).rows == [[1.5, 1.5, 1e29]]
    assert decode([raw], layout=Layout(columns=("a.scale",), format="json")).rows == [[3]]


@pytest.mark.parametrize("missing", ["reject", "keep"])
def test_kernel_and_library_agree_on_envelopes(missing):
    random, sound, expected = Random(missing), [], []
    for serial in range(600):
        number = random.getrandbits(random.randint(1, 63)) * random.choice([1, -1])
        scale = random.choice([0, 2, 25, -3])
        sound.append(event(serial, unscaled(number, random.choice([None, 8])), scale))
        expected.append(float(Decimal(f"{number}e{-scale}")))
    cut = [raw.index(b'"payload"') for raw in sound]
    damaged = [raw[:at] + mutate(random, raw[at:]) for raw, at in zip(sound, cut, strict=True)]
    damaged += [mutate(random, raw) for raw in sound[:200]] + [
        b'{"after": {"temp": 1, "flow": 2}}',
        None,
    ]
    outcome = decode(sound + damaged, key="site", missing=missing)
    assert [row[0] for row in outcome.rows[:600]] == expected
    assert left_to_library(sound, key="site") == 0


INNER = '{"temp": 1.5, "v": [2, 3]}'
CODED = base64.b64encode(INNER.encode()).decode()


@pytest.mark.parametrize(("kind", "payload"), [("bytes", CODED), ("string", INNER)])
def test_json_as_the_payload_of_an_envelope(kind, payload):
    raw = as_json({"schema": {"type": kind, "optional": False}, "payload": payload})
    assert decode([raw]).rows == read(raw + b"\n" + raw).rows[:1] == [[1.5, 2, 3]]


@pytest.mark.parametrize(
    "raw",
    [
        as_json({"qos": 1, "timestamp": 1790000040000, "body": INNER}),
        as_json({"body": CODED}),
        msgpack.packb({"body": INNER.encode()}),
    ],
)
def test_json_inside_a_field(raw):
    outcome = decode([raw] * 3)
    assert (outcome.columns, outcome.rows[0]) == (
        ("body.temp", "body.v.0", "body.v.1"),
        [1.5, 2, 3],
    )


def test_one_damaged_record_does_not_turn_the_wrapping_into_columns():
    values = [as_json({"qos": qos, "body": INNER}) for qos in [None, "n/a", 0, *[1] * 30]]
    assert decode(values).columns == ("body.temp", "body.v.0", "body.v.1")


def test_json_beside_measurements_is_mentioned_and_can_be_named(caplog):
    values = [as_json({"a": at, "note": json.dumps({"b": -at, "unit": "u"})}) for at in range(3)]
    assert decode(values).columns == ("a",) and "inside a text: 'note.b'" in caplog.text
    outcome = decode(
        [*values, as_json({"a": 3, "note": "{"})], columns=("a", "note"), key="note.unit"
    )
    assert (outcome.rows[2], outcome.keys[2], outcome.faults) == (
        [2, -2],
        "u",
        [(3, "missing_field")],
    )
    table = 'qos,body\n1,"{""temp"": 1.5}"\n1,"{""temp"": 2.5}"\n'
    assert read(table).rows == [[1.5], [2.5]]


def test_json_in_cp932_names_its_cause():
    raw = json.dumps({"表示": "能", "温度": 1.5}, ensure_ascii=False).encode("cp932")
    with pytest.raises(InputError, match="not UTF-8: set --encoding, such as cp932"):
        read(b"\n".join([raw] * 3))
    assert "set --encoding, such as cp932" in explain(pack([raw]), Reading())[0].detail
    for outcome in (read(b"\n".join([raw] * 3), encoding="cp932"), decode([raw], encoding="cp932")):
        assert (outcome.columns, outcome.rows[0]) == (("温度",), [1.5])
