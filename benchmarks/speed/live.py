"""A job's delay and its idle cost, and the same topic read by two stream frameworks."""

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

from benchmarks.speed import workloads
from benchmarks.speed.bench import Bench
from benchmarks.speed.daemons import batch, bulk_writer, daemon, wait_until_working
from benchmarks.speed.timing import Ratio, in_turns
from rfm_stream.arrays import Floats
from tests.support.kafka import Kafka, name
from tools.broker import class_path, free_port

STREAMS = Path(__file__).with_name("peers") / "PlainCovariance.java"
RATE = 1_000_000  # records a second, while the delay is measured
SECONDS = 6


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


def frameworks(bench: Bench, scale: float) -> Iterator[Ratio]:
    """Theirs is a plain mean and covariance of each window, and its last mean is checked."""
    messages = workloads.sensors(workloads.as_msgpack)(int(8_000_000 * scale))
    topic = bench.fill(each._replace(key=b"sensor") for each in messages)

    def peer(command: list[Any], count: int, *more: str) -> float:
        command = [*command, bench.kafka.servers, topic.name, str(count), *more]
        seconds, mean = map(float, subprocess.check_output(command).split()[-2:])
        last = workloads.readings()[0][(count - 1000) % workloads.DISTINCT :][:1000, 0]
        assert np.isclose(mean, last.mean())
        return 1e6 * seconds / count

    quix = [_quix_python(), "-m", "benchmarks.speed.peers.quix"]
    java = ["java", "-XX:+UseParallelGC", "-cp", class_path(), STREAMS]
    ours, quix_cost, java_cost = in_turns(
        lambda: bench.job("run", topic).cost.wall,
        lambda: peer(quix, int(100_000 * scale)),
        lambda: peer(java, topic.records, bench.kafka.create()),
        repeats=3,
    )
    yield Ratio("`run`, msgpack arrays", "Quix Streams, at least once", ours, quix_cost, 50, "µs")
    yield Ratio("`run`, msgpack arrays", "Kafka Streams, exactly once", ours, java_cost, 1, "µs")


def measure(bench: Bench, scale: float) -> Iterator[tuple[str, str]]:
    rows = workloads.readings()[0]
    yield _delay(bench.kafka, rows, RATE * scale)
    yield _idle(bench.kafka, rows)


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


def _delay(kafka: Kafka, rows: Floats, rate: float) -> tuple[str, str]:
    """From handing a window's last record to the producer, to a result that includes it."""
    topic, job, step = kafka.create(), name("job"), max(1, round(rate / 50 / 1000))
    writes = int(SECONDS * rate / (1000 * step))
    batches = [batch(part) for part in np.split(rows[: 10 * 1000 * step], 10)]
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
    median, worst = np.quantile(delays, [0.5, 0.99])
    found = f"{median:.2f} s, and {worst:.2f} s for 99%, at {reached:,.0f} records a second"
    return "From a window's last record to its result", found


def _idle(kafka: Kafka, rows: Floats) -> tuple[str, str]:
    topic, flags = kafka.create(), ("--job", name("job"), "--http", free_port())
    with bulk_writer(kafka.url(topic)) as sink:
        sink.write([batch(rows[:10_000])])
    with daemon(kafka.url(topic), *flags) as process:
        wait_until_working(process)
        time.sleep(2)
        share = psutil.Process(process.pid).cpu_percent(SECONDS)
    return "An idle daemon", f"{share:.1f}% of a core"
