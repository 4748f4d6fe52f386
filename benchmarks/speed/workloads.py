"""Messages as producers send them, made quickly enough to fill a topic with millions.

Sensors give rows of the paper's model, a fifth of them outliers. Hosts give 19 series each, every
ten seconds, and the last host has one incident near the end.
"""

import struct
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import cache
from typing import Any

import msgpack
import numpy as np
import orjson
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from benchmarks.speed.peers.schemas import NAMES
from rfm_stream.arrays import Floats, Ints
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.data import rows_of

KEYS = 200
DISTINCT = 250_000  # a topic of sensors repeats these rows, which no reader can profit from
SPOILT = slice(9, None, 10)
START, EVERY = 1_790_000_000, 10

Batches = Iterator[MessageBatch]
Encode = Callable[[str, list[float]], bytes]


@cache
def readings() -> tuple[Floats, Ints]:
    """The rows, and each one's sensor."""
    return rows_of(count=DISTINCT), np.random.default_rng(0).integers(KEYS, size=DISTINCT)


def sensors(encode: Encode, spoil: Encode | None = None) -> Callable[[int], Batches]:
    def batches(count: int) -> Batches:
        rows, codes = readings()
        pairs = [*zip([f"sensor-{code}" for code in codes.tolist()], rows.tolist(), strict=True)]
        messages = [encode(*pair) for pair in pairs[:count]]
        if spoil:
            messages[SPOILT] = [spoil(*pair) for pair in pairs[:count][SPOILT]]
        whole = MessageBatch.of(None, messages)
        yield from [whole] * (count // len(messages))
        if rest := count % len(messages):
            yield MessageBatch.of(None, messages[:rest])

    return batches


def _fields(sensor: str, row: list[Any]) -> dict[str, Any]:
    return {"sensor": sensor, "state": "running", **dict(zip(NAMES, row, strict=True))}


def as_json(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps(_fields(sensor, row))


def as_broken(sensor: str, row: list[float]) -> bytes:
    """Cut short, or with a word for a number."""
    return as_json(sensor, row)[:70] if row[1] > 0 else as_json(sensor, ["error", *row[1:]])  # type: ignore[list-item]


def as_stopped(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps(_fields(sensor, row) | {"state": "stopped"})


def as_incomplete(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps(_fields(sensor, row) | {NAMES[-1]: None})


def as_msgpack(sensor: str, row: list[float]) -> bytes:
    return msgpack.packb(row)


def as_avro(sensor: str, row: list[float]) -> bytes:
    """In Confluent's frame, with schema 1."""
    return b"\0\0\0\0\1%c%b%b" % (2 * len(sensor), sensor.encode(), struct.pack("<5d", *row))


def as_protobuf(sensor: str, row: list[float]) -> bytes:
    tagged = [part for at, value in enumerate(row, 2) for part in (at << 3 | 1, value)]
    return b"\n%c%b%b" % (len(sensor), sensor.encode(), struct.pack("<" + "Bd" * 5, *tagged))


def _struct(kinds: dict[str, str], **more: Any) -> dict[str, Any]:
    fields = [{"type": kind, "optional": False, "field": name} for name, kind in kinds.items()]
    return {"type": "struct", "fields": fields, "optional": False, **more}


_KINDS = {"sensor": "string", "state": "string"} | dict.fromkeys(NAMES, "double")
_CONNECT = orjson.Fragment(orjson.dumps(_struct(_KINDS, name="plant.Reading")))
_SOURCE = {"connector": "postgresql", "db": "plant", "table": "readings", "ts_ms": 1000 * START}
_CHANGE = [
    *(_struct(_KINDS, optional=True, field=side) for side in ("before", "after")),
    _struct(dict.fromkeys(_SOURCE, "string") | {"ts_ms": "int64"}, field="source"),
    *_struct({"op": "string", "ts_ms": "int64"})["fields"],
]
_DEBEZIUM = orjson.Fragment(orjson.dumps(_struct({}, fields=_CHANGE, name="plant.Envelope")))


def as_connect(sensor: str, row: list[float]) -> bytes:
    return orjson.dumps({"schema": _CONNECT, "payload": _fields(sensor, row)})


def as_debezium(sensor: str, row: list[float]) -> bytes:
    change = {"before": None, "after": _fields(sensor, row), "source": _SOURCE, "op": "c"}
    return orjson.dumps({"schema": _DEBEZIUM, "payload": change | {"ts_ms": 1000 * START}})


_CPU = "user", "system", "idle", "iowait", "irq", "softirq", "steal", "nice", "guest", "guest_nice"
MEASUREMENTS = {
    "cpu": [f"usage_{name}" for name in _CPU],
    "mem": ["used", "free", "cached", "buffered", "available"],
    "net": ["bytes_recv", "bytes_sent", "packets_recv", "packets_sent"],
}
SERIES = [(name, field) for name, fields in MEASUREMENTS.items() for field in fields]
HOSTS = [f"web-{number:03}" for number in range(KEYS)]
_POOL = 1 << 14


def _ticks(count: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The time, each host's ten shares as places in `_shares`, and its nine whole numbers."""
    chance, totals = np.random.default_rng(0), np.zeros((KEYS, 4), np.int64)
    for tick in range(count):
        shares = chance.integers(_POOL, size=(KEYS, len(_CPU)))
        if count - 30 <= tick < count - 20:
            shares[-1, 0] = _POOL
        totals += chance.normal(1e6, 1e5, totals.shape).astype(np.int64)
        memory = chance.normal(4e9, 1e8, (KEYS, 5)).astype(np.int64)
        yield START + EVERY * tick, shares, np.hstack([memory, totals])


def _shares() -> Floats:
    return np.append(np.random.default_rng(1).gamma(25, 0.2, _POOL), 95.0)


def hosts(lines: Callable[[str], list[str]]) -> Callable[[int], Batches]:
    """`lines` gives a host's messages of one tick, with %s for a share and %d for a count."""

    def batches(count: int) -> Batches:
        template = "".join(f"{line}\n" for host in HOSTS for line in lines(host)).encode()
        texts = np.array([repr(share).encode() for share in _shares().tolist()], object)
        for time, shares, whole in _ticks(count // template.count(b"\n")):
            stamp = datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ").encode()
            data = template.replace(b"SECONDS", b"%d" % time).replace(b"STAMP", stamp)
            data %= tuple(np.hstack([texts[shares], whole.astype(object)]).ravel().tolist())
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
            yield MessageBatch(None, data, ends, lines=True)

    return batches


def _slot(name: str, whole: str = "%d") -> str:
    return "%s" if name == "cpu" else whole


def telegraf_json(host: str) -> list[str]:
    return [
        '{"fields":{'
        + ",".join(f'"{field}":{_slot(name)}' for field in fields)
        + f'}},"name":"{name}","tags":{{"host":"{host}"}},"timestamp":SECONDS}}'
        for name, fields in MEASUREMENTS.items()
    ]


def line_protocol(host: str) -> list[str]:
    return [
        f"{name},host={host} "
        + ",".join(f"{field}={_slot(name, '%di')}" for field in fields)
        + " SECONDS000000000"
        for name, fields in MEASUREMENTS.items()
    ]


def prometheus(host: str) -> list[str]:
    """As prometheus-kafka-adapter writes them."""
    names = [(name, f"node_{name}_{field}{'_total' * (name == 'net')}") for name, field in SERIES]
    return [
        f'{{"labels":{{"__name__":"{metric}","instance":"{host}:9100","job":"node"}},'
        f'"name":"{metric}","timestamp":"STAMP","value":"{_slot(name)}"}}'
        for name, metric in names
    ]


def otlp(count: int) -> Batches:
    """A message for each host and tick, with its 19 series as gauges: the counters as rates."""
    marks = 0x5555_5555_5555_5555, 1.0 / 3  # where the time and the value go
    parts = []
    for host in HOSTS:
        message = MetricsData()
        resource = message.resource_metrics.add()
        resource.resource.attributes.add(key="host.name").value.string_value = host
        scope = resource.scope_metrics.add()
        for name, field in SERIES:
            gauge = scope.metrics.add(name=f"system.{name}.{field}").gauge
            gauge.data_points.add(time_unix_nano=marks[0], as_double=marks[1])
        parts.append(message.SerializeToString())
    template, pool = MessageBatch.of(None, parts), _shares()
    data = np.frombuffer(template.data, np.uint8).copy()
    eights = np.lib.stride_tricks.sliding_window_view(data, 8)
    times, values = (
        np.flatnonzero((eights == np.frombuffer(mark, np.uint8)).all(axis=1))[:, None] + range(8)
        for mark in (struct.pack("<q", marks[0]), struct.pack("<d", marks[1]))
    )
    before = np.zeros((KEYS, 4), np.int64)
    for time, shares, whole in _ticks(count // KEYS):
        whole[:, -4:], before = whole[:, -4:] - before, whole[:, -4:].copy()
        data[times] = np.frombuffer(struct.pack("<q", time * 10**9), np.uint8)
        data[values] = np.hstack([pool[shares], whole]).view(np.uint8).reshape(-1, 8)
        yield template._replace(data=data.tobytes())


def hosts_in_avro(count: int) -> Batches:
    """A message for each host and tick, in Confluent's frame with schema 2."""
    layout = [("head", "u1", 6 + len(HOSTS[0])), ("time", "u1", 6), ("values", "<f8", len(SERIES))]
    messages, pool = np.zeros(KEYS, layout), _shares()
    messages["head"] = [[*b"\0\0\0\0\2", 2 * len(host), *host.encode()] for host in HOSTS]
    ends = messages.itemsize * np.arange(1, KEYS + 1)
    for time, shares, whole in _ticks(count // KEYS):
        messages["time"] = [2000 * time >> 7 * at & 0x7F | 0x80 * (at < 5) for at in range(6)]
        messages["values"] = np.hstack([pool[shares], whole])
        yield MessageBatch(None, messages.tobytes(), ends)
