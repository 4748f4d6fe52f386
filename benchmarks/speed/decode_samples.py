"""Decoding telemetry to samples, against only parsing it: python -m
benchmarks.speed.decode_samples"""

import random
import time
from collections.abc import Callable, Iterator
from functools import partial

import orjson
from google.protobuf.json_format import Parse
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from benchmarks.speed.timing import Ratio, in_turns, report
from rfm_stream.formats.samples import SampleDecoder
from tests.telemetry import plant
from tests.telemetry.helpers import messages_of, reading_of, settled, unshaped, unshaped_for

HOSTS, MINUTES = 200, 40


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _ratio(
    work: str, lines: list[bytes], name: str, peer: str, parse: Callable[[], object]
) -> Ratio:
    messages, reading = messages_of(lines), reading_of()
    layout = unshaped("otlp") if name == "otlp" else unshaped_for(name)
    decode = partial(
        SampleDecoder(reading, settled(messages, reading, layout, 500)).decode, messages
    )
    decode()  # it learns each series once
    ours, theirs = in_turns(partial(_cpu_seconds, decode), partial(_cpu_seconds, parse))
    size = f"{len(messages.data) // len(lines)} bytes a message"
    return Ratio(work, peer, ours * 1e6 / len(lines), theirs * 1e6 / len(lines), 1, "µs", size)


def _parse_all(parse: Callable[[bytes], object], lines: list[bytes]) -> None:
    for line in lines:
        parse(line)


def ratios() -> Iterator[Ratio]:
    rows = [
        (t, f"{host}{number}", values)
        for t, host, values in plant.readings(MINUTES)
        for number in range(HOSTS // 2)
    ]
    lines = {name: plant.lines(shape, rows) for name, shape in plant.SHAPES.items()}
    for name in ("flat", "telegraf", "prometheus_adapter", "collectd", "debezium", "otlp"):
        own = lines[name := f"{name}.jsonl"]
        yield _ratio(name, own, name, "orjson", partial(_parse_all, orjson.loads, own))
    as_json = partial(_parse_all, orjson.loads, lines["telegraf.jsonl"])
    yield _ratio(
        "Line protocol", lines["telegraf.txt"], "telegraf.txt", "orjson, on its JSON", as_json
    )
    packed = [Parse(line, MetricsData()).SerializeToString() for line in lines["otlp.jsonl"]]
    parse = partial(_parse_all, MetricsData.FromString, packed)
    yield _ratio("OTLP as Protobuf", packed, "otlp", "protobuf", parse)
    chance = random.Random(0)
    cut = [line[:-9] if chance.random() < 0.1 else line for line in lines["telegraf.jsonl"]]
    yield _ratio("telegraf.jsonl, 10% cut short", cut, "", "orjson, on whole ones", as_json)


if __name__ == "__main__":
    report(ratios())
