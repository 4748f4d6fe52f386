"""A broker with a plain and a TLS listener, a schema registry, and ways to time what reads them."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

import psutil
import trustme
from cryptography.hazmat.primitives import serialization

from benchmarks.speed.daemons import COMMAND, JAVA_OPTIONS, bulk_writer, wait_until_working
from benchmarks.speed.peers import bare_socket, schemas
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.kafka import Kafka, name
from tools.broker import Broker

_BATCHES_A_WRITE = 200
_BYTES_A_WRITE = 32 << 20


class Cost(NamedTuple):
    """Microseconds a record."""

    wall: float
    cpu: float

    @classmethod
    def of(cls, wall_seconds: float, cpu_seconds: float, records: float) -> "Cost":
        return cls(1e6 * wall_seconds / records, 1e6 * cpu_seconds / records)


class Outcome(NamedTuple):
    """What a job cost, the results that it printed, and the line of its log that sums it up."""

    cost: Cost
    results: list[dict[str, Any]]
    summary: str


class Topic(NamedTuple):
    name: str
    records: int
    record_bytes: float  # on average


@dataclass
class Bench:
    kafka: Kafka
    tls_servers: str
    registry: str
    folder: Path

    def fill(self, batches: Iterable[MessageBatch]) -> Topic:
        """Make a new topic of these messages."""
        topic = self.kafka.create()
        records = 0
        size = 0
        remaining = iter(batches)
        with bulk_writer(self.kafka.url(topic)) as sink:
            for first in remaining:
                more = min(_BATCHES_A_WRITE, _BYTES_A_WRITE // len(first.data))
                together = [first, *islice(remaining, more)]
                sink.write(together)
                records += sum(len(batch.ends) for batch in together)
                size += sum(map(_message_bytes, together))
        return Topic(topic, records, size / records)

    def job(self, command: str, topic: Topic, *flags: object, tls: bool = False) -> Outcome:
        """Run a durable job over the whole topic. A flag may hold `{kafka}` and `{job}`."""
        job = name("job")
        servers = self.kafka.servers
        if tls:
            servers = self.tls_servers
            flags += ("--kafka-config", self.folder / "tls.properties")
        cluster = f"kafka://{servers}"
        words = [command, f"{cluster}/{topic.name}", "--job", job, "--until-end"]
        words += [str(flag).format(kafka=cluster, job=job) for flag in flags]

        outcome = _timed_job(words, topic.records)
        self._delete_topics_of(job)  # or their compaction would cost the next contender
        return outcome

    def loop(self, topic: Topic, form: str, numbers_a_record: float) -> Cost:
        """Time the loop of peers/bare_loop.py, which only decodes."""
        command = [sys.executable, "-m", "benchmarks.speed.peers.bare_loop"]
        command += [self.kafka.servers, topic.name, str(topic.records), form]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # an idle one spins, and counts
        output = subprocess.check_output(command, env=one_thread)
        records, numbers, wall, cpu = map(float, output.split())
        assert abs(numbers / records / numbers_a_record - 1) < 0.01

        cost = Cost.of(wall, cpu, records)
        print(f"the loop on {form}: {cost.wall:.3g} µs", file=sys.stderr)
        return cost

    def socket(self, topic: Topic) -> Cost:
        """Time a bare socket, which only receives the topic's bytes."""
        wall_before = time.perf_counter()
        cpu_before = time.process_time()
        bare_socket.drain(self.kafka.servers, topic.name, topic.records)
        wall = time.perf_counter() - wall_before
        return Cost.of(wall, time.process_time() - cpu_before, topic.records)

    def _delete_topics_of(self, job: str) -> None:
        for topic in self.kafka.topics():
            if topic.startswith(job):
                self.kafka.admin.delete_topics([topic])[topic].result()


def _message_bytes(batch: MessageBatch) -> int:
    if batch.lines:  # the newlines are not sent
        return len(batch.data) - len(batch.ends)
    return len(batch.data)


def _cpu_seconds(process: subprocess.Popen[str]) -> float:
    times = psutil.Process(process.pid).cpu_times()
    return times.user + times.system


def _timed_job(words: list[str], records: int) -> Outcome:
    """Time a job from joining its group to its last result, and check that it read every record."""
    log: list[str] = []
    printed = []
    with subprocess.Popen(
        [*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout is not None
        wait_until_working(process)
        began = time.perf_counter()
        cpu_before = _cpu_seconds(process)

        log_reader = Thread(target=log.extend, args=(process.stderr,))
        log_reader.start()
        last_printed = began
        for line in process.stdout:
            last_printed = time.perf_counter()
            printed.append(line)
        cpu = _cpu_seconds(process) - cpu_before
        log_reader.join()
    assert process.returncode == 0, "".join(log)

    (summary,) = (line.strip() for line in log if re.search(r"\d records read", line))
    counts = re.findall(r"([\d,]+) records (?:read|skipped)", summary)
    assert sum(int(count.replace(",", "")) for count in counts) == records, summary
    assert printed, f"too few records for a result: {summary}"
    results = [json.loads(line) for line in printed]
    return Outcome(Cost.of(last_printed - began, cpu, records), results, summary)


class _Registry(BaseHTTPRequestHandler):
    """Answers with the schema of hosts for id 2, and with that of sensors for anything else."""

    def do_GET(self) -> None:
        schema = schemas.HOST_AVRO if "/ids/2" in self.path else schemas.AVRO
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"schema": json.dumps(schema)}).encode())

    def log_message(self, *arguments: object) -> None:
        pass


@contextmanager
def running_bench() -> Iterator[Bench]:
    with (
        tempfile.TemporaryDirectory(prefix="rfm-benchmark-") as scratch,
        HTTPServer(("127.0.0.1", 0), _Registry) as registry,
    ):
        folder = Path(scratch)
        _write_tls_files(folder)
        (folder / "reading.desc").write_bytes(schemas.descriptors().SerializeToString())

        settings = {"ssl.keystore.type": "PEM", "ssl.keystore.location": folder / "broker.pem"}
        broker = Broker(
            folder / "broker", None, settings, {"TLS": "SSL"}, java_options=JAVA_OPTIONS
        )
        broker.start()
        Thread(target=registry.serve_forever, daemon=True).start()
        try:
            yield Bench(
                Kafka(broker.servers),
                f"127.0.0.1:{broker.ports['TLS']}",
                f"http://127.0.0.1:{registry.server_port}",
                folder,
            )
        finally:
            broker.stop(kill=True)
            registry.shutdown()


def _write_tls_files(folder: Path) -> None:
    """Write the broker's key and certificate, and the properties of a client that trusts them."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    properties = f"security.protocol=SSL\nssl.ca.location={folder}/ca.pem\n"
    (folder / "tls.properties").write_text(properties)

    leaf = authority.issue_cert("127.0.0.1")
    key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
    key_pem = key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,  # the one form that the broker reads
        serialization.NoEncryption(),
    )
    (folder / "broker.pem").write_bytes(key_pem + leaf.cert_chain_pems[0].bytes())
