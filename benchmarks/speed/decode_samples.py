"""Decoding telemetry to samples, against only parsing the same messages, in CPU time."""

import random
from collections.abc import Callable, Iterator
from functools import partial

import orjson
from google.protobuf.json_format import Parse
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from benchmarks.speed.timing import Ratio, cpu_seconds_of, in_turns, ratio_table
from benchmarks.tables import Table
from rfm_stream.formats.samples import SampleDecoder
from tests.telemetry import plant
from tests.telemetry.helpers import messages_of, reading_of, settled, unshaped, unshaped_for

HOSTS = 200
MINUTES = 40
JSON_SHAPES = ("flat", "telegraf", "prometheus_adapter", "collectd", "debezium", "otlp")


def _ratio(work: str, lines: list[bytes], file: str, peer: str, parse: Callable[[], None]) -> Ratio:
    """`file` is the name that the tests give to messages of this format."""
    messages = messages_of(lines)
    reading = reading_of()
    layout = unshaped("otlp") if file == "otlp" else unshaped_for(file)
    decoder = SampleDecoder(reading, settled(messages, reading, layout, 500))
    decode = partial(decoder.decode, messages)
    decode()  # it learns each series once

    ours, theirs = in_turns(partial(cpu_seconds_of, decode), partial(cpu_seconds_of, parse))
    size = f"{len(messages.data) // len(lines)} bytes a message"
    return Ratio(work, peer, ours * 1e6 / len(lines), theirs * 1e6 / len(lines), 1, "µs", size)


def _parsing(parse: Callable[[bytes], object], lines: list[bytes]) -> Callable[[], None]:
    def parse_all() -> None:
        for line in lines:
            parse(line)

    return parse_all


def _ratios() -> Iterator[Ratio]:
    rows = []
    for time, host, values in plant.readings(MINUTES):  # of two hosts
        rows.extend((time, f"{host}{number}", values) for number in range(HOSTS // 2))
    lines = {file: plant.lines(shape, rows) for file, shape in plant.SHAPES.items()}

    for shape in JSON_SHAPES:
        file = f"{shape}.jsonl"
        yield _ratio(file, lines[file], file, "orjson", _parsing(orjson.loads, lines[file]))

    as_json = _parsing(orjson.loads, lines["telegraf.jsonl"])
    file = "telegraf.txt"
    yield _ratio("Line protocol", lines[file], file, "orjson, on its JSON", as_json)

    packed = [Parse(line, MetricsData()).SerializeToString() for line in lines["otlp.jsonl"]]
    parse = _parsing(MetricsData.FromString, packed)
    yield _ratio("OTLP as Protobuf", packed, "otlp", "protobuf", parse)

    chance = random.Random(0)
    cut = [line[:-9] if chance.random() < 0.1 else line for line in lines["telegraf.jsonl"]]
    yield _ratio("telegraf.jsonl, 10% cut short", cut, "", "orjson, on whole ones", as_json)


def measure() -> Table:
    return ratio_table(_ratios())
