"""The resident memory of a Kafka job: over a long run, with many keys, and behind a slow sink."""

import json
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from typing import NamedTuple

import numpy as np
import psutil
from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from benchmarks.speed.daemons import COMMAND, batch, bulk_writer, daemon, running_broker
from benchmarks.tables import Table
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.data import rows_of
from tests.support.kafka import Kafka, name
from tools.broker import free_port

MILLION = 1_000_000
SIZE_HEADINGS = ("Resident", "At the peak", "Windows stored", "Bytes of live state")


class StateSize(NamedTuple):
    windows: int
    bytes: int


@dataclass
class RunningJob:
    kafka: Kafka
    topic: str
    name: str
    process: subprocess.Popen[str]

    def megabytes(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 2**20

    def peak_megabytes(self) -> float:
        facts = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        (line,) = (line for line in facts if line.startswith("VmHWM"))
        _, kilobytes, _ = line.split()
        return int(kilobytes) / 1024

    def committed(self) -> int:
        """The offset that the job has committed."""
        if self.process.poll() is not None:
            _, log = self.process.communicate()
            raise RuntimeError(log)
        asked = [ConsumerGroupTopicPartitions(self.name, [TopicPartition(self.topic, 0)])]
        try:
            answer = self.kafka.admin.list_consumer_group_offsets(asked)[self.name].result()
        except KafkaException:  # a new broker's coordinator is still loading
            return 0
        return answer.topic_partitions[0].offset

    def feed(self, batches: list[MessageBatch], start: int, end: int) -> None:
        """Write the batches again and again, from offset `start` to `end`.

        This keeps a few million records ahead of the job, and deletes those that it has read.
        """
        step = sum(len(batch.ends) for batch in batches)
        with bulk_writer(self.kafka.url(self.topic)) as sink:
            for sent in range(start + step, end + 1, step):
                sink.write(batches)
                wanted = end if sent == end else sent - 3 * MILLION
                while self.committed() < wanted:
                    time.sleep(0.05)
                read = max(self.committed(), 0)
                self.kafka.admin.delete_records([TopicPartition(self.topic, 0, read)])

    def catch_up(self) -> StateSize:
        """Wait until the job has no lag, and check that it accounts for every record."""
        command = [*COMMAND, "status", self.kafka.url(self.topic), "--job", self.name]
        while True:
            status = json.loads(subprocess.check_output(command))
            if not status["lag"]:
                break
            time.sleep(1)
        assert status["records"] == status["fused"] + status["waiting"] + status["rejected"]
        return StateSize(
            windows=sum(key["stored"] for key in status["keys"]),
            bytes=sum(partition["bytes"] for partition in status["partitions"]),
        )

    def sizes(self) -> Sequence[object]:
        """The cells under `SIZE_HEADINGS`, once the job has caught up."""
        state = self.catch_up()
        return [f"{self.megabytes():.0f} MB", f"{self.peak_megabytes():.0f} MB", *state]


@contextmanager
def _job(kafka: Kafka, flags: Sequence[object], stdout: int) -> Iterator[RunningJob]:
    topic = kafka.create(segment_bytes=2**27, file_delete_delay_ms=1000)
    job = name("job")
    arguments = [kafka.url(topic), "--job", job, "--http", free_port(), *flags]
    with daemon(*arguments, stdout=stdout) as process:
        yield RunningJob(kafka, topic, job, process)


@contextmanager
def _compiled_job(*flags: object, stdout: int = subprocess.DEVNULL) -> Iterator[RunningJob]:
    """A job that follows a short one, since compiling takes memory that later runs never need."""
    with running_broker() as broker:
        kafka = Kafka(broker.servers)
        with _job(kafka, flags, subprocess.DEVNULL) as first:
            first.feed([batch(rows_of(count=5000), b"key")], 0, 5000)
            first.catch_up()
        with _job(kafka, flags, stdout) as job:
            yield job


def soak() -> Table:
    yield "Records", *SIZE_HEADINGS
    batches = [batch(rows_of(count=MILLION, bursts=0.05))]
    with _compiled_job("--outliers", "/dev/null") as job:
        for start, end in ((0, 5 * MILLION), (5 * MILLION, 50 * MILLION)):
            job.feed(batches, start, end)
            yield end, *job.sizes()


def many_keys() -> Table:
    yield "Keys", *SIZE_HEADINGS
    keys = 10_000
    parts = np.split(rows_of(count=2_500_000), keys)
    batches = [batch(part, f"sensor-{number}".encode()) for number, part in enumerate(parts)]
    with _compiled_job("--key", "@key", "--window", 100, "--store", 100) as job:
        job.feed(batches, 0, 112_500_000)
        yield keys, *job.sizes()


def slow_sink() -> Table:
    """Outliers go to a pipe that is read at 2 MB a second for 40 seconds, then at full speed."""
    yield "Resident, every 10 s", "Records held back", "Outliers", "Missing", "Repeated"
    rows = rows_of(count=MILLION)
    copies = 10
    positions: list[int] = []
    full_speed = Event()

    def read_outliers(lines: Iterator[str]) -> None:
        for number, line in enumerate(lines):
            positions.append(json.loads(line)["position"])
            if number % 160 == 0 and not full_speed.is_set():
                time.sleep(0.01)

    with _compiled_job("--outliers", "-", "--to", "/dev/null", stdout=subprocess.PIPE) as job:
        with bulk_writer(job.kafka.url(job.topic)) as sink:
            for _ in range(copies):
                sink.write([batch(rows)])
        Thread(target=read_outliers, args=(job.process.stdout,), daemon=True).start()
        sizes = []
        for _ in range(4):
            time.sleep(10)
            sizes.append(f"{job.megabytes():.0f} MB")
        full_speed.set()
        held_back = copies * len(rows) - job.committed()
        job.catch_up()

    far = np.flatnonzero(np.tile(np.linalg.norm(rows, axis=1) > 20, copies))
    missing = len(np.setdiff1d(far, positions))
    repeated = len(positions) - len(set(positions))
    yield ", ".join(sizes), held_back, len(far), missing, repeated
