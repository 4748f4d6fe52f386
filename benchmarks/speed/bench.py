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

from benchmarks.speed.daemons import COMMAND, bulk_writer, wait_until_working
from benchmarks.speed.peers import bare_socket, schemas
from rfm_stream.formats.output.encoding import MessageBatch
from tests.support.kafka import Kafka, name
from tools.broker import Broker

_BATCHES_A_WRITE, _BYTES_A_WRITE = 200, 32 << 20


class Cost(NamedTuple):
    """Microseconds a record."""

    wall: float
    cpu: float


class Outcome(NamedTuple):
    cost: Cost
    results: list[dict[str, Any]]
    summary: str


class Topic(NamedTuple):
    name: str
    records: int
    record_bytes: float


@dataclass
class Bench:
    kafka: Kafka
    tls_servers: str
    registry: str
    folder: Path

    def fill(self, batches: Iterable[MessageBatch]) -> Topic:
        topic, records, size = self.kafka.create(), 0, 0
        with bulk_writer(self.kafka.url(topic)) as sink:
            for first in (batches := iter(batches)):
                more = min(_BATCHES_A_WRITE, _BYTES_A_WRITE // len(first.data))
                sink.write(some := [first, *islice(batches, more)])
                records += sum(len(each.ends) for each in some)
                size += sum(len(each.data) - each.lines * len(each.ends) for each in some)
        return Topic(topic, records, size / records)

    def job(self, command: str, topic: Topic, *flags: object, tls: bool = False) -> Outcome:
        """Timed from joining its group to its last result."""
        job, servers = name("job"), self.tls_servers if tls else self.kafka.servers
        flags += ("--kafka-config", self.folder / "tls.properties") * tls
        line = [command, f"kafka://{servers}/{topic.name}", "--job", job, "--until-end", *flags]
        line = [str(each).format(kafka=f"kafka://{servers}", job=job) for each in line]
        pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*COMMAND, *line], **pipes) as process:
            assert process.stdout and process.stderr
            wait_until_working(process)
            watched, log = psutil.Process(process.pid), []
            began, cpu = time.perf_counter(), sum(watched.cpu_times()[:2])
            logging = Thread(target=lambda: log.extend(process.stderr))  # type: ignore[arg-type]
            logging.start()
            printed = [(time.perf_counter(), text) for text in process.stdout]
            cpu = sum(watched.cpu_times()[:2]) - cpu
            logging.join()
        assert process.returncode == 0, "".join(log)
        (summary,) = (text.strip() for text in log if re.search(r"\d records read", text))
        counts = re.findall(r"([\d,]+) records (?:read|skipped)", summary)
        assert sum(int(each.replace(",", "")) for each in counts) == topic.records, summary
        assert printed, f"too few records for a result: {summary}"
        for own in [each for each in self.kafka.topics() if each.startswith(job)]:
            self.kafka.admin.delete_topics([own])[own].result()  # or its compaction costs the next
        cost = Cost(*(1e6 * each / topic.records for each in (printed[-1][0] - began, cpu)))
        return Outcome(cost, [json.loads(text) for _, text in printed], summary)

    def loop(self, topic: Topic, form: str, numbers_a_record: float) -> Cost:
        command = [sys.executable, "-m", "benchmarks.speed.peers.bare_loop", self.kafka.servers]
        quiet = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # an idle one spins, and would count
        output = subprocess.check_output(
            [*command, topic.name, str(topic.records), form], env=quiet
        )
        records, numbers, wall, cpu = map(float, output.split())
        print(f"the loop on {form}: {1e6 * wall / records:.3g} µs", file=sys.stderr)
        assert abs(numbers / records / numbers_a_record - 1) < 0.01
        return Cost(1e6 * wall / records, 1e6 * cpu / records)

    def socket(self, topic: Topic) -> Cost:
        began = time.perf_counter(), time.process_time()
        bare_socket.drain(self.kafka.servers, topic.name, topic.records)
        spent = time.perf_counter() - began[0], time.process_time() - began[1]
        return Cost(*(1e6 * each / topic.records for each in spent))


class _Registry(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        schema = schemas.HOST_AVRO if "/ids/2" in self.path else schemas.AVRO
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"schema": json.dumps(schema)}).encode())

    def log_message(self, *arguments: Any) -> None:
        pass


@contextmanager
def running_bench() -> Iterator[Bench]:
    with (
        tempfile.TemporaryDirectory(prefix="rfm-benchmark-") as scratch,
        HTTPServer(("127.0.0.1", 0), _Registry) as registry,
    ):
        folder, authority = Path(scratch), trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        key = _pkcs8(authority.issue_cert("127.0.0.1"))
        (folder / "broker.pem").write_bytes(key)
        (folder / "tls.properties").write_text(
            f"security.protocol=SSL\nssl.ca.location={folder}/ca.pem\n"
        )
        (folder / "reading.desc").write_bytes(schemas.descriptors().SerializeToString())
        settings = {"ssl.keystore.type": "PEM", "ssl.keystore.location": folder / "broker.pem"}
        java = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"]
        broker = Broker(folder / "broker", None, settings, {"TLS": "SSL"}, java_options=java)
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


def _pkcs8(leaf: trustme.LeafCert) -> bytes:
    """The one form of key that the broker reads, and its certificate."""
    key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(*form, serialization.NoEncryption()) + leaf.cert_chain_pems[0].bytes()
