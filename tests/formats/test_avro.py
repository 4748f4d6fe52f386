"""Avro against a mock schema registry on loopback."""

import base64
import io
import json
import ssl
from decimal import Decimal
from random import Random
from uuid import UUID

import fastavro
import pytest
import trustme

from rfm_stream.errors import SettingsError
from rfm_stream.formats.messages import MessageDecoder, Unavailable, choose_layout
from rfm_stream.formats.options import Reading
from tests.formats.generators import mutate
from tests.formats.helpers import decode, left_to_library, pack, samples_of
from tests.formats.registry import serving


def record(name, **fields):
    listed = [
        {"name": key} | (kind if isinstance(kind, dict) and "aliases" in kind else {"type": kind})
        for key, kind in fields.items()
    ]
    return {"type": "record", "name": name, "fields": listed}


MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
CLOCK = {"type": "long", "logicalType": "timestamp-millis"}
SCHEMAS = {
    1: record("r", site="string", at=CLOCK, a="int", b=["null", "double"]),
    2: record("r", b=MONEY, extra={"type": "array", "items": "long"}, a="double", site="string"),
    3: record("r", site="string", renamed={"type": "double", "aliases": ["a"]}, b="double"),
    4: record("r", a={"type": "array", "items": "null"}),
    5: record("r", a="r"),
    6: record("r", a=["null", "r"]),
}


def framed(schema_id, value):
    body = io.BytesIO()
    fastavro.schemaless_writer(body, SCHEMAS[schema_id], value)
    return b"\0" + schema_id.to_bytes(4) + body.getvalue()


FIRST = framed(1, {"site": "x", "at": 0, "a": 1, "b": 2.5})
SECOND = framed(2, {"site": "y", "extra": [9], "a": 3.0, "b": Decimal("0.10")})


ANSWERS = {
    f"/schemas/ids/{number}": {"schema": json.dumps(schema)} for number, schema in SCHEMAS.items()
}


@pytest.fixture
def registry():
    with serving(ANSWERS) as server:
        yield server


def decoder_for(registry):
    reading = Reading(schema_registry=registry.url)
    return MessageDecoder(reading, choose_layout(pack([FIRST]), reading))


def test_schemas_evolve(registry):
    layout = choose_layout(pack([FIRST]), Reading(schema_registry=registry.url, key="site"))
    values = [FIRST, SECOND, framed(3, {"site": "z", "renamed": 5, "b": 6})]
    values += [framed(1, {"site": "x", "at": 0, "a": 1, "b": None}), FIRST + b"x", FIRST[:-1]]
    outcome = decode(values, layout=layout, schema_registry=registry.url, key="site")
    assert (outcome.columns, outcome.keys) == (("a", "b"), ["x", "y", "z"])
    assert outcome.rows == [[1, 2.5], [3, 0.1], [5, 6]]
    assert outcome.faults == [(3, "null"), (4, "unreadable"), (5, "unreadable")]


def test_each_id_is_asked_for_once(registry):
    decoder = decoder_for(registry)
    registry.asked.clear()
    block = decoder.decode(pack([FIRST, SECOND, b"\0\0\0\0\x63a"] * 5))
    assert registry.asked.count("/schemas/ids/1") == registry.asked.count("/schemas/ids/2") == 1
    assert len(registry.asked) == 2 + 5 and len(block.rows) == 10
    assert {r.detail for r in block.rejections} == {"schema 99 is not in the registry"}


@pytest.mark.parametrize("trouble", ["hang up", 500, 503, 429, 404, 401, 302, 200])
def test_an_outage_rejects_nothing(registry, trouble):
    decoder, messages = decoder_for(registry), pack([FIRST, SECOND])
    decoder.decode(pack([FIRST]))
    registry.trouble = trouble
    with pytest.raises(Unavailable):
        decoder.decode(messages)
    assert len(decoder.decode(pack([FIRST])).rows) == 1
    registry.trouble = None
    block = decoder.decode(messages)
    assert (len(block.rows), block.rejections) == (2, []) and "/elsewhere" not in registry.asked


def test_an_outage_at_the_start_is_waited_out(registry):
    registry.trouble = 503
    with pytest.raises(Unavailable):
        decoder_for(registry)


def test_authentication(registry):
    registry.authorization = "Basic " + base64.b64encode(b"me:s3/cret").decode()
    with_login = registry.url.replace("//", "//me:s3%2Fcret@")
    assert decode([FIRST], schema_registry=with_login).rows == [[1, 2.5]]
    assert decode([FIRST], schema_registry=registry.url, schema_registry_auth="me:s3/cret").rows
    registry.authorization = "Bearer t0ken"
    assert decode([FIRST], schema_registry=registry.url, schema_registry_auth="t0ken").rows
    for url in (with_login, registry.url.replace("//", "//me:s3/cret@")):
        with pytest.raises(SettingsError, match="--schema-registry-auth") as caught:
            decode([FIRST], schema_registry=url)
        assert "cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("host", "authority_file", "refusal"),
    [
        ("127.0.0.1", "ca.pem", None),
        ("127.0.0.1", None, "not trusted .* set --schema-registry-ca"),
        ("registry.example.org", "ca.pem", "not trusted .*mismatch"),
        ("127.0.0.1", "missing.pem", "--schema-registry-ca cannot be read: No such file"),
        ("127.0.0.1", "notes.txt", "--schema-registry-ca .* no PEM certificate"),
    ],
)
def test_https(host, authority_file, refusal, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(host).configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "notes.txt").write_text("not a certificate")
    trusted = authority_file and str(tmp_path / authority_file)
    with serving(ANSWERS, tls) as registry:
        options = {"schema_registry": registry.url, "schema_registry_ca": trusted}
        if refusal is None:
            assert decode([FIRST], **options).rows == [[1, 2.5]]
        else:
            with pytest.raises(SettingsError, match=refusal):
                decode([FIRST], **options)
            assert registry.asked == []


def test_the_next_registry_stands_in_for_one_that_fails(registry):
    with serving(ANSWERS) as spare:
        reading = Reading(schema_registry=f"{registry.url}, {spare.url}")
        decoder = MessageDecoder(reading, choose_layout(pack([FIRST]), reading))
        assert spare.asked == []
        registry.trouble = 503
        assert len(decoder.decode(pack([FIRST, SECOND])).rows) == 2
        third = pack([framed(3, {"site": "z", "renamed": 5, "b": 6})])
        spare.trouble = "hang up"
        with pytest.raises(Unavailable):
            decoder.decode(third)
        registry.trouble = None
        assert decoder.decode(third).rows.tolist() == [[5, 6]]


def test_references_and_other_schema_types(registry):
    reference = {"name": "p", "subject": "a/b", "version": 1}
    registry.answers |= {
        "/schemas/ids/7": {"schema": json.dumps(record("r", at="p")), "references": [reference]},
        "/subjects/a%2Fb/versions/1": {"schema": json.dumps(record("p", x="int"))},
        "/schemas/ids/8": {"schema": "{}", "schemaType": "JSON"},
        "/schemas/ids/9": {"schema": "", "schemaType": "XML"},
    }
    values = [b"\0\0\0\0\x07\x02", b'\0\0\0\0\x08{"at": {"x": 2}}', b"\0\0\0\0\x09\0"]
    outcome = decode(values, schema_registry=registry.url)
    assert (outcome.columns, outcome.rows) == (("at.x",), [[1], [2]])
    assert "XML" in outcome.rejections[0].detail


def test_without_a_registry_the_option_is_named():
    with pytest.raises(SettingsError, match="--schema-registry"):
        choose_layout(pack([FIRST] * 3), Reading())


def test_bytes_that_would_never_end_are_rejected(registry):
    huge = b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"
    values = [b"\0\0\0\0\x04" + huge, b"\0\0\0\0\x05x", b"\0\0\0\0\x01" + huge]
    values += [b"\0\0\0\0\x06" + b"\x02" * depth + b"\0" for depth in (1000, 1_000_000)]
    assert len(decoder_for(registry).decode(pack(values)).rejections) == len(values)


def test_a_node_that_lags_rejects_nothing(registry):
    registry.lag = 3
    assert decode([FIRST], schema_registry=registry.url).rows == [[1, 2.5]]
    with serving({}) as behind:
        outcome = decode(
            [FIRST, SECOND], columns=("a",), schema_registry=f"{behind.url},{registry.url}"
        )
    assert (len(outcome.rows), outcome.rejections) == (2, []) and behind.asked


def test_unknown_ids_are_not_all_waited_for(registry, monkeypatch):
    decoder, pauses = decoder_for(registry), []
    monkeypatch.setattr("rfm_stream.formats.schemas.registry.LAG_PAUSES", (1, 2))
    monkeypatch.setattr("rfm_stream.formats.schemas.registry.time.sleep", pauses.append)
    block = decoder.decode(pack([b"\0" + at.to_bytes(4) + b"x" for at in range(100, 130)]))
    assert len(block.rejections) == 30 and 3 <= sum(pauses) <= 6


GUID = UUID("8f5c7c1e-0a3b-4d52-9c11-7e0d5a6b2f40")


@pytest.mark.parametrize(
    "header",
    [
        ("__value_schema_id", b"\1" + GUID.bytes),
        ("__value_schema_id", FIRST[:5]),
        ("apicurio.value.contentId", (1).to_bytes(8)),
    ],
)
def test_the_schema_id_may_be_in_a_header(registry, header):
    registry.answers[f"/schemas/guids/{GUID}"] = registry.answers["/schemas/ids/1"]
    values = [FIRST[5:], FIRST[5:], SECOND, FIRST[5:-1]]
    headers = [[header], [("trace", b"7"), header, ("x", b"")], [], [header]]
    outcome = decode(values, headers=headers, schema_registry=registry.url)
    assert outcome.rows == [[1, 2.5], [1, 2.5], [3, 0.1]]
    assert [each.raw for each in outcome.rejections] == [FIRST[5:-1]]
    with pytest.raises(SettingsError, match="in their headers: set --schema-registry"):
        decode(values[:2], headers=headers[:2])


def test_debeziums_decimal_of_any_scale(registry, monkeypatch):
    variable = record("d", scale="int", value="bytes")
    variable["connect.name"] = "io.debezium.data.VariableScaleDecimal"
    monkeypatch.setitem(SCHEMAS, 7, record("r", price=variable))
    registry.answers["/schemas/ids/7"] = {"schema": json.dumps(SCHEMAS[7])}
    raw = framed(7, {"price": {"scale": 2, "value": (-150).to_bytes(2, signed=True)}})
    assert decode([raw], schema_registry=registry.url).rows == [[-1.5]]


EVERY_TYPE = record(
    "r",
    site={"type": "enum", "name": "e", "symbols": ["north", "south"]},
    device={"type": "string", "logicalType": "uuid"},
    at=["null", CLOCK],
    day={"type": "int", "logicalType": "date"},
    on="boolean",
    count="long",
    single="float",
    maybe=["null", "double", "string"],
    price=MONEY,
    cost={
        "type": "fixed",
        "name": "f",
        "size": 4,
        "logicalType": "decimal",
        "precision": 8,
        "scale": 3,
    },
    mac={"type": "fixed", "name": "m", "size": 2},
    blob="bytes",
    v={"type": "array", "items": record("p", x="int")},
    extra={"type": "map", "values": {"type": "array", "items": "double"}},
    nothing=record("n"),
)


def every_type(random):
    return {
        "site": random.choice(["north", "south"]),
        "device": UUID(int=random.randrange(3) << 100),
        "at": random.choice([None, random.getrandbits(40)]),
        "day": random.randrange(30_000),
        "on": random.random() < 0.5,
        "count": random.getrandbits(random.randint(1, 63)) * random.choice([1, -1]),
        "single": random.gauss(0, 1),
        "maybe": random.choice([None, "1.5", "ERR", *(random.random() for _ in range(9))]),
        "price": Decimal(random.randint(-999_999, 999_999)) / 100,
        "cost": Decimal(random.randint(-9_999_999, 9_999_999)) / 1000,
        "mac": random.randbytes(2),
        "blob": random.randbytes(random.randrange(4)),
        "v": [{"x": random.randint(-5, 5)} for _ in range(random.choice([2] * 9 + [0, 3]))],
        "extra": {"a": [random.random()]} | random.choice([{}, {"b": []}]),
        "nothing": {},
    }


@pytest.mark.parametrize("missing", ["reject", "keep"])
def test_kernel_and_library_agree_on_every_type(registry, monkeypatch, missing):
    monkeypatch.setitem(SCHEMAS, 7, EVERY_TYPE)
    registry.answers["/schemas/ids/7"] = {"schema": json.dumps(EVERY_TYPE)}
    random = Random(0)
    sound = [framed(7, every_type(random)) for _ in range(1000)]
    damaged = [raw[:5] + mutate(random, raw[5:]) for raw in sound]
    options = {"schema_registry": registry.url, "key": "site,device", "missing": missing}
    options["columns"] = "count", "single", "maybe", "price", "cost", "v", "extra.a"
    outcome = decode([*sound, *damaged, FIRST, None], **options, where=("on=true",))
    assert min(len(outcome.rows), len(outcome.rejections), outcome.skipped) > 300
    assert left_to_library(sound, **options) < 250


def test_a_shaped_topic_gives_samples(registry):
    values = [
        framed(1, {"site": "x", "at": 1790000040_000 + 1000 * at, "a": at % 3, "b": 2.5})
        for at in range(20)
    ]
    found = samples_of(values, schema_registry=registry.url)
    assert found[:2] == [(1790000040, "x", "a", 0), (1790000040, "x", "b", 2.5)]
