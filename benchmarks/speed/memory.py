"""python -m benchmarks.speed.memory [soak] [keys] [slow-sink]: the resident
memory of a Kafka job."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Thread

import numpy as np
import psutil
from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from benchmarks.speed.daemons import COMMAND, batch, bulk_writer, daemon, running_broker
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.data import rows_of
from tests.support.kafka import Kafka, name
from tools.broker import free_port

MILLION = 1_000_000


class Run:
    def __init__(self, kafka: Kafka, topic: str, job: str, process: subprocess.Popen[str]) -> None:
        self.kafka, self.topic, self.job, self.process = kafka, topic, job, process

    def megabytes(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 2**20

    def peak_megabytes(self) -> float:
        facts = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in facts if "VmHWM" in line) / 1024

    def committed(self) -> int:
        if self.process.poll() is not None:
            raise RuntimeError(self.process.communicate()[1])
        asked = [ConsumerGroupTopicPartitions(self.job, [TopicPartition(self.topic, 0)])]
        try:
            answer = self.kafka.admin.list_consumer_group_offsets(asked)[self.job].result()
        except KafkaException:  # a new broker's coordinator is still loading
            return 0
        return answer.topic_partitions[0].offset

    def feed(self, batches: list[MessageBatch], start: int, end: int) -> None:
        """Keeps a few million records ahead of the job, and deletes those that it has read."""
        step = sum(len(each.ends) for each in batches)
        with bulk_writer(self.kafka.url(self.topic)) as sink:
            for sent in range(start + step, end + 1, step):
                sink.write(batches)
                while (read := self.committed()) < (sent if sent == end else sent - 3 * MILLION):
                    time.sleep(0.05)
                self.kafka.admin.delete_records([TopicPartition(self.topic, 0, max(read, 0))])

    def status(self) -> dict[str, int]:
        command = [*COMMAND, "status", self.kafka.url(self.topic), "--job", self.job]
        while (found := json.loads(subprocess.check_output(command)))["lag"]:
            time.sleep(1)
        found["bytes"] = sum(each["bytes"] for each in found["partitions"])
        found["stored"] = sum(each["stored"] for each in found["keys"])
        assert found["records"] == found["fused"] + found["waiting"] + found["rejected"]
        return found


@contextmanager
def job(kafka: Kafka, *flags: object, stdout: int = subprocess.DEVNULL) -> Iterator[Run]:
    topic, job = kafka.create(segment_bytes=2**27, file_delete_delay_ms=1000), name("job")
    command = kafka.url(topic), "--job", job, "--http", free_port(), *flags
    with daemon(*command, stdout=stdout) as process:
        yield Run(kafka, topic, job, process)


def _warm(kafka: Kafka, *flags: object) -> None:
    """Compiling takes memory of its own, which a deployed daemon never needs."""
    with job(kafka, *flags) as run:
        run.feed([batch(rows_of(count=5000), b"key")], 0, 5000)
        run.status()


def soak(kafka: Kafka) -> None:
    flags = "--outliers", "/dev/null"
    _warm(kafka, *flags)
    batches = [batch(rows_of(count=MILLION, bursts=0.05))]
    with job(kafka, *flags) as run:
        for start, end in ((0, 5 * MILLION), (5 * MILLION, 50 * MILLION)):
            run.feed(batches, start, end)
            status = run.status()
            print(
                f"soak, {end:,} records: {run.megabytes():.0f} MB, peak {run.peak_megabytes():.0f} "
                f"MB, {status['stored']:,} windows stored, {status['bytes']:,} bytes of live state"
            )


def keys(kafka: Kafka) -> None:
    flags = "--key", "@key", "--window", 100, "--store", 100
    _warm(kafka, *flags)
    parts = np.split(rows_of(count=2_500_000), 10_000)
    batches = [batch(part, f"sensor-{at}".encode()) for at, part in enumerate(parts)]
    with job(kafka, *flags) as run:
        run.feed(batches, 0, 112_500_000)
        status = run.status()
        print(
            f"10,000 keys, {status['stored']:,} windows stored: {run.megabytes():.0f} MB, "
            f"peak {run.peak_megabytes():.0f} MB, {status['bytes']:,} bytes of live state"
        )


def slow_sink(kafka: Kafka) -> None:
    """Outliers go to a pipe that is read at 2 MB a second for 40 seconds, then at full speed."""
    flags = "--outliers", "-", "--to", "/dev/null"
    _warm(kafka, *flags)
    rows = rows_of(count=MILLION)
    with job(kafka, *flags, stdout=subprocess.PIPE) as run:
        with bulk_writer(kafka.url(run.topic)) as sink:
            for _ in range(10):
                sink.write([batch(rows)])
        positions: list[int] = []
        began, sizes = time.monotonic(), []

        def read() -> None:
            for number, line in enumerate(run.process.stdout or ()):
                positions.append(json.loads(line)["position"])
                if number % 160 == 0 and len(sizes) < 4:
                    time.sleep(0.01)

        Thread(target=read, daemon=True).start()
        while len(sizes) < 4:
            time.sleep(max(0, began + 10 * (len(sizes) + 1) - time.monotonic()))
            sizes.append(f"{run.megabytes():.0f} MB")
        unread = 10 * MILLION - run.committed()
        run.status()
    far = np.flatnonzero(np.tile(np.linalg.norm(rows, axis=1) > 20, 10))
    missing, twice = len(np.setdiff1d(far, positions)), len(positions) - len(set(positions))
    print(
        f"slow sink, every 10 s: {', '.join(sizes)}, with {unread:,} records held back; "
        f"of {len(far):,} outliers {missing} missing and {twice} repeated"
    )


PARTS: dict[str, Callable[[Kafka], None]] = {"soak": soak, "keys": keys, "slow-sink": slow_sink}

if __name__ == "__main__":
    with running_broker() as broker:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](Kafka(broker.servers))
