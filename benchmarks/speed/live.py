"""A job's delay and its idle cost, and the same topic read by two stream frameworks."""

import json
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed import sensors
from benchmarks.speed.bench import Bench
from benchmarks.speed.daemons import batch, bulk_writer, daemon, wait_until_working
from benchmarks.speed.timing import Ratio, in_turns
from rfm_stream.arrays import Floats
from tests.support.kafka import Kafka, name
from tools.broker import class_path, free_port

STREAMS = Path(__file__).with_name("peers") / "PlainCovariance.java"
RATE = 1_000_000  # records a second, while the delay is measured
SECONDS = 6
WINDOW = 1000
WRITES_A_SECOND = 50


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
    """The peers compute a plain mean and covariance of each window. Their last mean is checked."""
    messages = sensors.SensorTopic(sensors.as_msgpack)(int(8_000_000 * scale))
    topic = bench.fill(part._replace(key=b"sensor") for part in messages)

    def peer(command: list[str | Path], count: int, *more: str) -> float:
        command = [*command, bench.kafka.servers, topic.name, str(count), *more]
        seconds, mean = map(float, subprocess.check_output(command).split()[-2:])
        start = (count - WINDOW) % sensors.DISTINCT
        last_window = sensors.readings().rows[start : start + WINDOW]
        assert np.isclose(mean, last_window[:, 0].mean())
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
    rows = sensors.readings().rows
    yield _delay(bench.kafka, rows, RATE * scale)
    yield _idle(bench.kafka, rows)


def _watch_results(servers: str, topic: str, windows: int, pipe: Connection) -> None:
    """Say when the first result has come, and at the end send the time at which each window did."""
    consumer = Consumer(
        {
            "bootstrap.servers": servers,
            "group.id": "watch",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
        }
    )
    consumer.assign([TopicPartition(topic, 0, 0)])
    visible: list[float] = []
    while len(visible) < windows:
        message = consumer.poll(1)
        if message is None or message.error():
            continue
        sequence = json.loads(message.value())["sequence"]
        if not visible:
            pipe.send("reading")
        visible += [time.monotonic()] * (sequence - len(visible))
    pipe.send(visible)


def _delay(kafka: Kafka, rows: Floats, rate: float) -> tuple[str, str]:
    """The time from handing a window's last record to the producer, to a result that has it."""
    topic = kafka.create()
    job = name("job")
    windows_a_write = max(1, round(rate / WRITES_A_SECOND / WINDOW))
    records_a_write = WINDOW * windows_a_write
    writes = int(SECONDS * rate / records_a_write)
    batches = [batch(part) for part in np.split(rows[: 10 * records_a_write], 10)]

    # One write more than is timed: the first only gets the job and the watcher going.
    our_end, watcher_end = multiprocessing.Pipe()
    watcher = multiprocessing.get_context("spawn").Process(
        target=_watch_results,
        args=(kafka.servers, f"{job}.results", (writes + 1) * windows_a_write, watcher_end),
    )
    with bulk_writer(kafka.url(topic)) as sink, daemon(kafka.url(topic), "--job", job) as process:
        sink.write(batches[:1])
        wait_until_working(process)
        watcher.start()
        our_end.recv()

        began = time.monotonic()
        sent = []
        for number in range(writes):
            due = began + number * records_a_write / rate
            time.sleep(max(0, due - time.monotonic()))
            sent.append(time.monotonic())
            sink.write([batches[number % len(batches)]])
        reached = writes * records_a_write / (time.monotonic() - began)
        visible = our_end.recv()[windows_a_write:]

    delays = np.array(visible) - np.repeat(sent, windows_a_write)
    median, worst = np.quantile(delays, [0.5, 0.99])
    measured = f"{median:.2f} s, and {worst:.2f} s for 99%, at {reached:,.0f} records a second"
    return "From a window's last record to its result", measured


def _idle(kafka: Kafka, rows: Floats) -> tuple[str, str]:
    url = kafka.url(kafka.create())
    with bulk_writer(url) as sink:
        sink.write([batch(rows[:10_000])])
    with daemon(url, "--job", name("job"), "--http", free_port()) as process:
        wait_until_working(process)
        time.sleep(2)
        share = psutil.Process(process.pid).cpu_percent(SECONDS)
    return "An idle daemon", f"{share:.1f}% of a core"
