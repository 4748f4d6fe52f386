"""The kernels give the samples, counts and dead letters of the reference path, whatever comes."""

import json
import random
import re

import numpy as np
import pytest
from google.protobuf.json_format import ParseDict
from msgspec.structs import replace
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

from rfm_stream.formats.samples import SampleDecoder
from rfm_stream.formats.samples.kernels.times import NO_TIME, time_of
from rfm_stream.shaping.records.shaper import Shaper
from rfm_stream.shaping.times import read_time
from tests.telemetry import plant
from tests.telemetry.helpers import (
    RENDERINGS,
    messages_of,
    reading_of,
    settled,
    unshaped,
    unshaped_for,
)
from tests.telemetry.test_producers import metric, otlp

ROWS = plant.readings(8)
TOKEN = re.compile(rb'[^\s,;:={}\[\]"\\]+')
ODD = [
    *b"0 -0 1e3 1E400 01 1. .5 +7 1_0 -200 1,5 7i 7u 1.5i t true false null NaN nan".split(),
    *b"-Infinity x kiln-b kiln-c temp flow 192 24 e 1e 12345678901234567890123 -1".split(),
    *b"1790000040 1790000040.5 2026-02-29T00:00:00Z 2028-02-29T00:00:00+01:00".split(),
    *b"eyJhIjoxfQ== AEdy //8= {} [] [1] \\u0031".split(),
    *(b"", b" ", b'"', b'""', b'"7"', b'"a b"', b"\\", b"\n", b"\t", "é".encode(), b"\xff", b"\0"),
]
OPTIONS = [
    {},
    {"missing_values": ("-200", "x"), "where": ("@key!=skip",), "timezone": "+02:00"},
    {"columns": ("*temp*", "*flow*"), "timezone": "Europe/Paris", "time": "none"},
]


def spoiled(line, chance):
    tokens = list(TOKEN.finditer(line))
    start, end = chance.choice(tokens).span()
    if chance.random() < 0.2:
        start = chance.randrange(len(line))
        end = start + chance.randrange(3)
    return line[:start] + chance.choice(ODD) + line[end:]


def outcome(samples):
    series = [samples.series[code] for code in samples.codes.tolist()]
    columns = samples.positions.tolist(), series, samples.times.tolist(), samples.values.tolist()
    assert samples.positions.tolist() == sorted(samples.positions.tolist())
    return sorted(zip(*columns, strict=True)), samples.records, samples.skipped, samples.rejections


def assert_alike(clean, dirty, layout, options, chance):
    reading = reading_of(**options)
    layout = settled(messages_of(clean), replace(reading, columns=None), layout)
    fast, slow = (SampleDecoder(reading, layout, compiled=each) for each in (True, False))
    for lines in (dirty[: len(dirty) // 2], clean, dirty):
        messages = messages_of(lines, [chance.choice([None, b"a", b"b", b"skip"]) for _ in lines])
        found, expected = outcome(fast.decode(messages)), outcome(slow.decode(messages))
        differing = {*found[0]} ^ {*expected[0]} | {
            (x.position,) for x in expected[3] if x not in found[3]
        }
        assert found == expected, [lines[each[0]] for each in differing]


@pytest.mark.parametrize("name", RENDERINGS)
def test_spoiled_messages(name):
    chance, clean = random.Random(name), plant.lines(RENDERINGS[name], ROWS)
    dirty = [spoiled(chance.choice(clean), chance) for _ in range(120)]
    assert_alike(clean, dirty, unshaped_for(name), chance.choice(OPTIONS), chance)


def test_a_quoted_number_is_none_in_graphite():
    clean = plant.lines(RENDERINGS["graphite"], ROWS)
    dirty = [re.sub(rb" (\S+) ", rb' "\1" ', line) for line in clean]
    assert_alike(clean, dirty, unshaped("graphite"), {}, random.Random(0))


def test_lines_whose_fields_come_in_any_order_and_any_number():
    chance = random.Random(0)

    def line():
        values = ["1.5", "2i", "true", '"ok"', '"3"']
        fields = [f"{name}={chance.choice(values)}" for name in "abcdea"]
        chosen = ",".join(chance.sample(fields, chance.randrange(1, 6)))
        return (
            f"m,host={chance.choice('xy')} {chosen} {plant.START + chance.randrange(99)}".encode()
        )

    clean = [b"\n".join(line() for _ in range(chance.randrange(1, 3))) for _ in range(150)]
    dirty = [spoiled(each, chance) for each in clean]
    for options in ({}, {"where": ("b!=2",)}, {"columns": ("m.a",)}, {"where": ("host=x",)}):
        assert_alike(clean, dirty, unshaped("influx"), options, chance)


def otlp_requests():
    requests = []
    for n, (_, host, values) in enumerate(ROWS, 1):
        spread = {"count": n, "sum": values["flow"], "bucketCounts": [n, 0], "max": values["temp"]}
        record = otlp(
            metric("temp", "gauge", {"asDouble": values["temp"], "startTimeUnixNano": n + 1}),
            metric("sent", "sum", {"asInt": n * n - 3}, isMonotonic=True, aggregationTemporality=2),
            metric("took", "histogram", spread, aggregationTemporality=2),
            metric(
                "lately", "histogram", spread | {"count": str(n % 3 + 1)}, aggregationTemporality=1
            ),
            host_name=host,
        )
        requests.append(record)
    return requests


def protobuf_requests():
    return [
        ParseDict(x, ExportMetricsServiceRequest()).SerializeToString() for x in otlp_requests()
    ]


def test_spoiled_histograms():
    chance, clean = random.Random(0), [json.dumps(each).encode() for each in otlp_requests()]
    dirty = [spoiled(chance.choice(clean), chance) for _ in range(300)]
    assert_alike(clean, dirty, unshaped(), {}, chance)


def test_spoiled_protobuf():
    chance, clean, dirty = random.Random(0), protobuf_requests(), []
    for _ in range(400):
        dirty.append(bytearray(chance.choice(clean)))
        dirty[-1][chance.randrange(len(dirty[-1]))] ^= 1 << chance.randrange(8)
    assert_alike(clean, list(map(bytes, dirty)), unshaped("otlp"), {}, chance)


@pytest.mark.parametrize("name", [*plant.SHAPES, "graphite", "datadog", "metricbeat", "protobuf"])
def test_usual_messages_never_reach_the_reference_path_again(name, monkeypatch):
    is_binary = name == "protobuf"
    messages = messages_of(
        protobuf_requests() if is_binary else plant.lines(RENDERINGS[name], ROWS)
    )
    layout = settled(messages, reading_of(), unshaped("otlp") if is_binary else unshaped_for(name))
    decoder = SampleDecoder(reading_of(), layout)
    first = outcome(decoder.decode(messages))
    monkeypatch.delattr(Shaper, "rows")
    assert outcome(decoder.decode(messages)) == first
    assert len(first[0]) >= 3 * len(ROWS)


def test_times_as_the_reference_reads_them():
    chance, count = random.Random(0), 0
    for _ in range(3000):
        day = f"{chance.randrange(1895, 2105)}-{chance.randrange(14):02}-{chance.randrange(33):02}"
        clock = ":".join(f"{chance.randrange(most):02}" for most in (25, 62, 62))
        end = chance.choice(["", ".", ".5", ".123456789"]) + chance.choice(
            ["", "Z", "-03:30", "+25:00"]
        )
        digits = str(chance.randrange(10 ** chance.randrange(8, 21)))
        for text in (
            f"{day}{chance.choice('T x')}{clock}{end}",
            digits,
            f"{digits[:10]}.{digits[10:]}",
        ):
            data = np.frombuffer(bytearray(text.encode()), dtype=np.uint8)
            if (time := time_of(data, 0, len(data), 0)) != NO_TIME:
                assert time == read_time(text), text
                count += 1
    assert count > 3000
