"""Avro against a mock schema registry on loopback."""

import base64
import io
import json
import ssl
import threading
from contextlib import contextmanager
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer
from random import Random

import fastavro
import pytest
import trustme

from rfm_stream.errors import SettingsError
from rfm_stream.formats.messages import MessageDecoder, Unavailable, choose_layout
from rfm_stream.formats.options import Reading
from tests.formats.generators import mutate
from tests.formats.helpers import decode, pack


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


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.asked.append(path)
        if server.trouble == "hang up":
            return
        status, answer = 200, server.answers.get(path)
        if server.trouble:
            status, answer = server.trouble, "<html>"
        elif self.headers["Authorization"] != server.authorization:
            status, answer = 401, {"error_code": 401}
        elif answer is None:
            status, answer = 404, {"error_code": 40403}
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(tls=None):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.asked, server.trouble, server.authorization = [], None, None
        server.answers = {
            f"/schemas/ids/{number}": {"schema": json.dumps(schema)}
            for number, schema in SCHEMAS.items()
        }
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def registry():
    with serving() as server:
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
    assert len(registry.asked) == 3 and len(block.rows) == 10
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
    with serving(tls) as registry:
        options = {"schema_registry": registry.url, "schema_registry_ca": trusted}
        if refusal is None:
            assert decode([FIRST], **options).rows == [[1, 2.5]]
        else:
            with pytest.raises(SettingsError, match=refusal):
                decode([FIRST], **options)
            assert registry.asked == []


def test_the_next_registry_stands_in_for_one_that_fails(registry):
    with serving() as spare:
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
        "/schemas/ids/9": {"schema": "", "schemaType": "PROTOBUF"},
    }
    values = [b"\0\0\0\0\x07\x02", b'\0\0\0\0\x08{"at": {"x": 2}}', b"\0\0\0\0\x09\0"]
    outcome = decode(values, schema_registry=registry.url)
    assert (outcome.columns, outcome.rows) == (("at.x",), [[1], [2]])
    assert "PROTOBUF" in outcome.rejections[0].detail


def test_without_a_registry_the_option_is_named():
    with pytest.raises(SettingsError, match="--schema-registry"):
        choose_layout(pack([FIRST] * 3), Reading())


def test_bytes_that_would_never_end_are_rejected(registry):
    huge = b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"
    values = [b"\0\0\0\0\x04" + huge, b"\0\0\0\0\x05x", b"\0\0\0\0\x01" + huge]
    values += [b"\0\0\0\0\x06" + b"\x02" * depth + b"\0" for depth in (1000, 1_000_000)]
    assert len(decoder_for(registry).decode(pack(values)).rejections) == len(values)


def test_damaged_records_give_rows_or_rejections(registry):
    random = Random(0)
    values = [raw[:5] + mutate(random, raw[5:]) for raw in (FIRST, SECOND) * 1000]
    block = decoder_for(registry).decode(pack(values))
    assert len(block.rows) + len(block.rejections) == len(values)
