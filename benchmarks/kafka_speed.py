"""From a real broker to a published result, beside other programs that read the same topic.

Ours is a durable job with its defaults, timed from joining its group to its final result, which
must equal the library's. A peer is timed from its first record to its last, and its last window's
mean is checked.
"""

import json
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks.cluster import batch, bulk_writer, daemon, running_broker, wait_until_working
from benchmarks.harness import Ratio, in_turns, report
from rfm_stream.arrays import Floats
from tests.support.data import expected, numbers, rows_of
from tests.support.kafka import Kafka, name, packed
from tools.broker import class_path, free_port

RECORDS = 8_000_000
DISTINCT = 1_000_000  # the topic repeats these rows, which no reader can profit from
KEYS = 1000
INTERVAL = 0.1
WORK, BARE = "Broker to result", "bare confluent-kafka loop"
STREAMS = Path(__file__).with_name("peers") / "PlainCovariance.java"


class Bench:
    def __init__(self, kafka: Kafka) -> None:
        self.kafka = kafka
        self.rows: Floats = rows_of(count=DISTINCT)

    def fill(self, form: str, keys: int = 1) -> str:
        """A record a message, from librdkafka with its usual batching."""
        topic, names = self.kafka.create(), [f"x{at + 1}" for at in range(5)]
        values = packed(self.rows)
        if form == "json":
            values = [json.dumps(dict(zip(names, row, strict=True))) for row in self.rows.tolist()]
        codes = np.random.default_rng(0).integers(keys, size=DISTINCT)
        first = np.tile(self.rows[codes == 0], (RECORDS // DISTINCT, 1))
        self.wanted = expected(first, 1000)
        labels, producer = [f"sensor-{code}" for code in codes.tolist()], self.kafka.producer()
        for _ in range(RECORDS // DISTINCT):
            for value, key in zip(values, labels, strict=True):
                producer.produce(topic, value, key)
            producer.flush()
        return topic

    def ours(self, topic: str, *flags: object) -> float:
        """Microseconds a record."""
        job = name("job")
        command = self.kafka.url(topic), "--job", job, "--until-end", *flags
        with daemon(*command, stdout=subprocess.PIPE) as process:
            wait_until_working(process)
            began = time.perf_counter()
            assert process.stdout
            first = json.loads(process.stdout.readline())
            seconds = time.perf_counter() - began
            process.communicate()
        assert numbers(first) == self.wanted
        for own in ("state", "estimates", "results"):  # or their compaction would cost the next
            self.kafka.delete(f"{job}.{own}")
        return 1e6 * seconds / RECORDS

    def peer(self, command: list[Any], topic: str, count: int, *more: str) -> float:
        command = [*command, self.kafka.servers, topic, str(count), *more]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        seconds, mean = map(float, output.split()[-2:])
        last = self.rows[(count - 1000) % DISTINCT :][:1000, 0]
        assert np.isclose(mean, last.mean())
        return 1e6 * seconds / count

    def bare(self, topic: str, form: str) -> float:
        return self.peer(
            [sys.executable, "-m", "benchmarks.peers.bare_loop"], topic, 3_000_000, form
        )


def _quix_python() -> Path:
    """Quix Streams pins an older confluent-kafka, so it gets an environment of its own."""
    home = Path("build/quix")
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run(
            [home / "bin/pip", "install", "-q", "quixstreams", "msgpack", "numpy"], check=True
        )
        (home / "ready").touch()
    return home / "bin/python"


def _msgpack(bench: Bench) -> list[Ratio]:
    kafka, topic = bench.kafka, bench.fill("msgpack")
    bench.ours(topic)  # compiles, and warms the broker
    quix = [_quix_python(), "-m", "benchmarks.peers.quix"]
    java = ["java", "-XX:+UseParallelGC", "-cp", class_path(), STREAMS]

    def with_outliers() -> float:
        cost = bench.ours(topic, "--outliers", kafka.url(outliers := name("outliers")))
        kafka.delete(outliers)
        return cost

    bare, plain, scoring, quix_cost, java_cost = in_turns(
        lambda: bench.bare(topic, "msgpack"),
        lambda: bench.ours(topic),
        with_outliers,
        lambda: bench.peer(quix, topic, 100_000),
        lambda: bench.peer(java, topic, RECORDS, kafka.create()),
    )
    kafka.delete(topic)
    return [
        Ratio(f"{WORK}, msgpack", BARE, plain, bare, 3, "µs"),
        Ratio(f"{WORK}, msgpack", "Quix Streams", plain, quix_cost, 50, "µs"),
        Ratio(f"{WORK}, msgpack", "Kafka Streams, exactly once", plain, java_cost, 1, "µs"),
        Ratio(f"{WORK}, with --outliers", "without it", scoring, plain, 0.7, "µs", "20% flagged"),
    ]


def _beside_bare(bench: Bench, form: str, keys: int = 1) -> list[float]:
    topic, flags = bench.fill(form, keys), ("--key", "@key") if keys > 1 else ()
    costs = in_turns(lambda: bench.ours(topic, *flags), lambda: bench.bare(topic, form))
    bench.kafka.delete(topic)
    return costs


def measure() -> Iterator[Ratio]:
    with running_broker() as broker:
        bench = Bench(Kafka(broker.servers))
        yield from (ratios := _msgpack(bench))
        yield _latency(bench.kafka, bench.rows, 0.5e6 / ratios[0].ours)
        yield _idle(bench.kafka, bench.rows)
        ours, theirs = _beside_bare(bench, "json")
        yield Ratio(f"{WORK}, JSON objects", f"{BARE}, orjson", ours, theirs, 2, "µs")
        ours, theirs = _beside_bare(bench, "msgpack", KEYS)
        yield Ratio(f"{WORK}, msgpack, {KEYS:,} keys", BARE, ours, theirs, 2, "µs")


def _watch_results(servers: str, topic: str, windows: int, pipe: Any) -> None:
    settings = {"bootstrap.servers": servers, "group.id": "watch", "enable.auto.commit": False}
    consumer = Consumer(settings | {"isolation.level": "read_committed"})
    consumer.assign([TopicPartition(topic, 0, 0)])
    visible: list[float] = []
    while len(visible) < windows:
        if (message := consumer.poll(1)) and not message.error():
            sequence = json.loads(message.value() or b"")["sequence"]
            if not visible:
                pipe.send("reading")
            visible += [time.monotonic()] * (sequence - len(visible))
    pipe.send(visible)


def _latency(kafka: Kafka, rows: Floats, rate: float, seconds: int = 20) -> Ratio:
    """From handing a window's last record to the producer, to a result that includes it."""
    topic, job, step = kafka.create(), name("job"), max(1, round(rate / 50 / 1000))
    writes = int(seconds * rate / (1000 * step))
    batches = [batch(part) for part in np.split(rows[: 20 * 1000 * step], 20)]
    ours, theirs = multiprocessing.Pipe()
    watching = kafka.servers, f"{job}.results", (writes + 1) * step, theirs
    with bulk_writer(kafka.url(topic)) as sink, daemon(kafka.url(topic), "--job", job) as process:
        sink.write(batches[:1])
        wait_until_working(process)
        multiprocessing.get_context("spawn").Process(target=_watch_results, args=watching).start()
        ours.recv()
        began, sent = time.monotonic(), []
        for number in range(writes):
            time.sleep(max(0, began + number * 1000 * step / rate - time.monotonic()))
            sent.append(time.monotonic())
            sink.write([batches[number % len(batches)]])
        reached = writes * step * 1000 / (time.monotonic() - began)
        delays = np.array(ours.recv()[step:]) - np.repeat(sent, step)
    note = f"at {reached:,.0f} records a second; median {np.median(delays):.2f} s"
    worst = float(np.quantile(delays, 0.99))
    return Ratio("Delay of 99% of results", "five intervals", worst, 5 * INTERVAL, 1, note=note)


def _idle(kafka: Kafka, rows: Floats, seconds: int = 20) -> Ratio:
    topic, flags = kafka.create(), ("--job", name("job"), "--http", free_port())
    with bulk_writer(kafka.url(topic)) as sink:
        sink.write([batch(rows[:10_000])])
    with daemon(kafka.url(topic), *flags) as process:
        wait_until_working(process)
        time.sleep(3)
        share = psutil.Process(process.pid).cpu_percent(seconds)
    return Ratio("An idle daemon", "2% of a core", share, 2.0, 1, "%")


if __name__ == "__main__":
    report(measure())
