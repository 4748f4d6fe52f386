"""A real Apache Kafka node on loopback, from the jars on Maven Central.

KAFKA_VERSION in the environment chooses another release than the one in pom.xml, from 3.5 on.
"""

import atexit
import base64
import fcntl
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

_POM = Path(__file__).with_name("pom.xml")
_START_SECONDS = 240
# A short-lived node spends most of its time on loading and compiling classes.
QUICK_JAVA = (
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
    "-XX:-UsePerfData",
)
SMALL_JAVA = ("-Xmx1g", *QUICK_JAVA)
# Internal topics are small, and a dead node or an old transaction is noticed soon.
QUICK = {
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # A node that was killed may register again once its old session has run out.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 5000,
}
_PORTS = range(23_000, 32_768)  # below those that the system gives to outgoing connections


def missing_tools() -> str | None:
    if shutil.which("java") and shutil.which("mvn"):
        return None
    return "a broker needs Java 17 and Maven: apt-get install default-jdk-headless maven"


def class_path() -> str:
    """Java's class path for Kafka. The jars are fetched on first use."""
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(caches, "rfm-stream-broker")
    version = os.environ.get("KAFKA_VERSION", "")
    jars = cache / hashlib.sha256(_POM.read_bytes() + version.encode()).hexdigest()[:12]
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.exists():
            draft = jars.with_suffix(".draft")
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={draft}"]
            if version:
                goal.append(f"-Dkafka.version={version}")
            subprocess.run(["mvn", "-q", "-B", "-f", _POM, *goal], check=True)
            draft.rename(jars)
    return f"{jars}/*"


def free_port() -> int:
    """A port that stays free until its server starts, and between its restarts.

    The UDP port of the same number is held, which keeps our other processes off it.
    """
    for port in _PORTS:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            return port
    raise RuntimeError(f"no port from {_PORTS.start} to {_PORTS.stop - 1} is free")


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class Server:
    """A broker, a controller or both. It has started once it answers on `port`."""

    def __init__(
        self, folder: Path, port: int, properties: Mapping[str, object], java_options: Sequence[str]
    ) -> None:
        self.folder = folder
        self.port = port
        # Classes in the folder itself, such as a topic policy, are found too.
        self._java = ["java", *java_options, "-cp", f"{class_path()}:{folder}"]
        self._java.append("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
        self._process: subprocess.Popen[bytes] | None = None
        folder.mkdir(parents=True, exist_ok=True)
        self._config = folder / "server.properties"
        properties = {
            "log.dirs": folder / "data",
            "controller.listener.names": "CONTROLLER",
            "log.cleaner.dedupe.buffer.size": 16 * 2**20,
            **properties,
        }
        self._config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def format(self, cluster: str, arguments: Sequence[str] = ()) -> None:
        command = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", *arguments]
        subprocess.run([*self._java, *command, "-c", self._config], check=True, capture_output=True)

    def launch(self) -> None:
        with (self.folder / "broker.log").open("ab") as output:
            self._process = subprocess.Popen(
                [*self._java, "kafka.Kafka", self._config], stdout=output, stderr=output
            )

    def start(self) -> None:
        """Launch it unless it is running, and wait until it answers."""
        if not self.running:
            self.launch()
        deadline = time.monotonic() + _START_SECONDS
        while not self._answers():
            if not self.running or time.monotonic() > deadline:
                self.stop(kill=True)
                log = (self.folder / "broker.log").read_text()
                raise RuntimeError(f"the broker did not start:\n{log[-3000:]}")
            time.sleep(0.1)

    def stop(self, *, kill: bool = False) -> None:
        if self._process is None:
            return
        if kill:
            self._process.kill()
        else:
            self._process.terminate()
        self._process.wait()

    def freeze(self, frozen: bool = True) -> None:
        if self._process:
            self._process.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def wait(self) -> None:
        if self._process:
            self._process.wait()

    def _answers(self) -> bool:
        api_versions = bytes.fromhex("0000000a 0012 0000 00000001 ffff")
        try:
            with socket.create_connection(("127.0.0.1", self.port), 1) as connection:
                connection.sendall(api_versions)
                return bool(connection.recv(4))
        except OSError:
            return False


class Broker(Server):
    """A cluster of one node."""

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        settings: Mapping[str, object] = {},
        listeners: Mapping[str, str] = {},
        format_arguments: Sequence[str] = (),
        java_options: Sequence[str] = SMALL_JAVA,
    ) -> None:
        """`listeners` maps the name of each further listener to its security protocol."""
        protocols = {"PLAINTEXT": "PLAINTEXT", **listeners}
        self.ports = {name: free_port() for name in protocols}
        if port:
            self.ports["PLAINTEXT"] = port
        self.servers = f"127.0.0.1:{self.ports['PLAINTEXT']}"
        controller = f"127.0.0.1:{free_port()}"
        advertised = ",".join(f"{name}://127.0.0.1:{port}" for name, port in self.ports.items())
        protocols["CONTROLLER"] = "PLAINTEXT"
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{advertised},CONTROLLER://{controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            **QUICK,
            **settings,
        }
        super().__init__(folder, self.ports["PLAINTEXT"], properties, java_options)
        self.format(new_cluster_id(), format_arguments)
