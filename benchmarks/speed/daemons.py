"""Start a broker and daemons to measure, and write to their topics."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rfm_stream.arrays import Floats
from rfm_stream.engine.connectors import Connectors
from rfm_stream.engine.protocols import Sink
from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import MessageBatch, encode
from rfm_stream.settings import Settings
from tools.broker import Broker

COMMAND = [sys.executable, "-m", "rfm_stream"]
# In place of the tests' options, which start quickly but leave Java's full compiler off.
JAVA_OPTIONS = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"]


@contextmanager
def running_broker() -> Iterator[Broker]:
    with tempfile.TemporaryDirectory(prefix="rfm-benchmark-") as folder:
        broker = Broker(Path(folder), java_options=JAVA_OPTIONS)
        broker.start()
        try:
            yield broker
        finally:
            broker.stop(kill=True)


@contextmanager
def bulk_writer(url: str) -> Iterator[Sink]:
    """Our own sink: no other Python producer can feed a daemon fast enough on shared cores."""
    with (
        closing(Connectors(Settings(), Status())) as connectors,
        closing(connectors.of(url).sink(url)) as sink,
    ):
        yield sink


def batch(rows: Floats, key: bytes | None = None) -> MessageBatch:
    return encode(rows.tolist(), "msgpack", key)


@contextmanager
def daemon(*arguments: object, stdout: int = subprocess.DEVNULL) -> Iterator[subprocess.Popen[str]]:
    command = [*COMMAND, "run", *map(str, arguments)]
    with subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until_working(process: subprocess.Popen[str]) -> None:
    """Read a daemon's log until it has joined its group."""
    assert process.stderr is not None
    lines = []
    for line in process.stderr:
        if "working on" in line:
            return
        lines.append(line)
    raise RuntimeError(f"the daemon ended:\n{''.join(lines)}")
