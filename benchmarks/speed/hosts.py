"""The topics of `watch`: hosts that send 19 series each, every ten seconds.

The last host has one incident near the end. So that millions of messages can be made quickly, each
format has a template of one tick's messages, into which the time and the values are put.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from rfm_stream.arrays import Floats, Ints
from rfm_stream.formats.output.encoding import MessageBatch

START = 1_790_000_000
EVERY = 10
HOSTS = [f"web-{number:03}" for number in range(200)]

_CPU = "user", "system", "idle", "iowait", "irq", "softirq", "steal", "nice", "guest", "guest_nice"
MEASUREMENTS = {
    "cpu": [f"usage_{name}" for name in _CPU],
    "mem": ["used", "free", "cached", "buffered", "available"],
    "net": ["bytes_recv", "bytes_sent", "packets_recv", "packets_sent"],
}
SERIES = [(name, field) for name, fields in MEASUREMENTS.items() for field in fields]

# Shares of a CPU come from a pool, so that each is turned into text only once.
_USUAL_SHARES = 1 << 14
_SHARES = np.append(np.random.default_rng(1).gamma(25, 0.2, _USUAL_SHARES), 95.0)
_INCIDENT = _USUAL_SHARES  # the place of the one high share


class _Tick(NamedTuple):
    """The values of all hosts at one time, with a row for each host."""

    time: int
    shares: Ints  # places in `_SHARES`
    sizes: Ints
    counters: Ints
    rises: Ints  # of the counters, since the tick before

    def values(self, traffic: Ints) -> Floats:
        return np.hstack([_SHARES[self.shares], self.sizes, traffic])


def _ticks(count: int) -> Iterator[_Tick]:
    random = np.random.default_rng(0)
    counters = np.zeros((len(HOSTS), len(MEASUREMENTS["net"])), np.int64)
    for tick in range(count):
        shares = random.integers(_USUAL_SHARES, size=(len(HOSTS), len(_CPU)))
        if count - 30 <= tick < count - 20:
            shares[-1, 0] = _INCIDENT
        rises = random.normal(1e6, 1e5, counters.shape).astype(np.int64)
        counters = counters + rises
        sizes = random.normal(4e9, 1e8, (len(HOSTS), len(MEASUREMENTS["mem"]))).astype(np.int64)
        yield _Tick(START + EVERY * tick, shares, sizes, counters, rises)


@dataclass(frozen=True)
class TextTopic:
    """Called with a count, it gives about that many messages.

    `lines` gives the templates of a host's messages of one tick. They have %s for a share, %d for
    a whole number, and SECONDS or STAMP for the time.
    """

    lines: Callable[[str], list[str]]

    def __call__(self, count: int) -> Iterator[MessageBatch]:
        template = "".join(f"{line}\n" for host in HOSTS for line in self.lines(host)).encode()
        share_texts = np.array([repr(share).encode() for share in _SHARES.tolist()], object)
        for tick in _ticks(count // template.count(b"\n")):
            stamp = datetime.fromtimestamp(tick.time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            data = template.replace(b"SECONDS", b"%d" % tick.time)
            data = data.replace(b"STAMP", stamp.encode())

            whole_numbers = np.hstack([tick.sizes, tick.counters]).astype(object)
            values = np.hstack([share_texts[tick.shares], whole_numbers])
            data %= tuple(values.ravel().tolist())
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
            yield MessageBatch(None, data, ends, lines=True)


def _slot(measurement: str, whole: str = "%d") -> str:
    return "%s" if measurement == "cpu" else whole


def telegraf_json(host: str) -> list[str]:
    lines = []
    for name, fields in MEASUREMENTS.items():
        values = ",".join(f'"{field}":{_slot(name)}' for field in fields)
        lines.append(
            f'{{"fields":{{{values}}},"name":"{name}",'
            f'"tags":{{"host":"{host}"}},"timestamp":SECONDS}}'
        )
    return lines


def line_protocol(host: str) -> list[str]:
    lines = []
    for name, fields in MEASUREMENTS.items():
        values = ",".join(f"{field}={_slot(name, '%di')}" for field in fields)
        lines.append(f"{name},host={host} {values} SECONDS000000000")
    return lines


def prometheus(host: str) -> list[str]:
    """A message for each series, as prometheus-kafka-adapter writes them."""
    lines = []
    for name, field in SERIES:
        metric = f"node_{name}_{field}"
        if name == "net":
            metric += "_total"
        lines.append(
            f'{{"labels":{{"__name__":"{metric}","instance":"{host}:9100","job":"node"}},'
            f'"name":"{metric}","timestamp":"STAMP","value":"{_slot(name)}"}}'
        )
    return lines


# These stand in the OTLP template where each time and each value goes.
_TIME_MARK = 0x5555_5555_5555_5555
_VALUE_MARK = 1.0 / 3


def _otlp_template(host: str) -> bytes:
    message = MetricsData()
    resource = message.resource_metrics.add()
    resource.resource.attributes.add(key="host.name").value.string_value = host
    scope = resource.scope_metrics.add()
    for name, field in SERIES:
        gauge = scope.metrics.add(name=f"system.{name}.{field}").gauge
        gauge.data_points.add(time_unix_nano=_TIME_MARK, as_double=_VALUE_MARK)
    return message.SerializeToString()


def _places_of(mark: bytes, data: np.ndarray) -> Ints:
    """The places of the bytes of each copy of the mark, with a row for each copy."""
    windows = np.lib.stride_tricks.sliding_window_view(data, len(mark))
    starts = np.flatnonzero((windows == np.frombuffer(mark, np.uint8)).all(axis=1))
    return starts[:, None] + np.arange(len(mark))


def otlp(count: int) -> Iterator[MessageBatch]:
    """A message for each host and tick. All series are gauges, so counters go as their rises."""
    template = MessageBatch.of(None, [_otlp_template(host) for host in HOSTS])
    data = np.frombuffer(template.data, np.uint8).copy()
    time_places = _places_of(struct.pack("<q", _TIME_MARK), data)
    value_places = _places_of(struct.pack("<d", _VALUE_MARK), data)
    for tick in _ticks(count // len(HOSTS)):
        data[time_places] = np.frombuffer(struct.pack("<q", tick.time * 10**9), np.uint8)
        data[value_places] = tick.values(tick.rises).view(np.uint8).reshape(-1, 8)
        yield template._replace(data=data.tobytes())


def _avro_long(number: int) -> list[int]:
    """The bytes of a positive number: doubled, and then seven bits to a byte."""
    rest = 2 * number
    encoded = []
    while rest > 0x7F:
        encoded.append(rest & 0x7F | 0x80)
        rest >>= 7
    return [*encoded, rest]


def avro(count: int) -> Iterator[MessageBatch]:
    """A message for each host and tick, in Confluent's frame with schema 2."""
    heads = [[*b"\0\0\0\0\2", *_avro_long(len(host)), *host.encode()] for host in HOSTS]
    layout = [
        ("head", "u1", len(heads[0])),
        ("time", "u1", len(_avro_long(1000 * START))),
        ("values", "<f8", len(SERIES)),
    ]
    messages = np.zeros(len(HOSTS), layout)
    messages["head"] = heads
    ends = messages.itemsize * np.arange(1, len(HOSTS) + 1)
    for tick in _ticks(count // len(HOSTS)):
        messages["time"] = _avro_long(1000 * tick.time)
        messages["values"] = tick.values(tick.counters)
        yield MessageBatch(None, messages.tobytes(), ends)
