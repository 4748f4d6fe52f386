"""Three brokers, with three replicas of everything and two needed for a write.

The controller is a node of its own, so that any brokers may be down together.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Self

from tools.broker import QUICK, QUICK_JAVA, Server, free_port, new_cluster_id
from tools.broker.link import Link

_CONTROLLER = 9
_LISTENERS = "CLIENTS:PLAINTEXT,PEERS:PLAINTEXT,CONTROLLER:PLAINTEXT"
_REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 3,
    "auto.leader.rebalance.enable": "false",
}
_LINKS_TO = {
    "clients": ("CLIENTS",),
    "peers": ("PEERS", "CONTROLLER"),
    "all": ("CLIENTS", "PEERS", "CONTROLLER"),
}


def _listeners(ports: Mapping[str, int]) -> str:
    return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())


class ThreeBrokers:
    """A cluster whose brokers can be stopped, frozen and cut off. It runs within a `with` block."""

    def __init__(
        self,
        folder: Path,
        settings: Mapping[str, object] = QUICK,
        java_options: Sequence[str] = ("-Xmx384m", *QUICK_JAVA),
        *,
        links: bool = True,
    ) -> None:
        """With `links`, all traffic passes through this process, so that `isolate` works."""
        self.folder = folder
        self.brokers: dict[int, Server] = {}
        self.addresses: dict[int, str] = {}
        self._links: dict[tuple[int, str], Link] = {}
        self._java_options = java_options
        self._cluster_id = new_cluster_id()
        self._settings = {**settings, **_REPLICATED, "listener.security.protocol.map": _LISTENERS}

        self._controller = self._make_controller()
        for node in (1, 2, 3):
            self._add_broker(node, links)
        self.servers = ",".join(self.addresses.values())

    def _make_controller(self) -> Server:
        port = free_port()
        settings = self._settings | {
            "process.roles": "controller",
            "node.id": _CONTROLLER,
            "controller.quorum.voters": f"{_CONTROLLER}@127.0.0.1:{port}",
            "listeners": f"CONTROLLER://127.0.0.1:{port}",
        }
        controller = Server(self.folder / "controller", port, settings, self._java_options)
        controller.format(self._cluster_id)
        return controller

    def _add_broker(self, node: int, links: bool) -> None:
        ports = {"CLIENTS": free_port(), "PEERS": free_port()}
        # The port that is dialled for each listener: its own, or that of a link in front of it.
        dialled = ports | {"CONTROLLER": self._controller.port}
        if links:
            for name, target in list(dialled.items()):
                link = Link(target)
                self._links[node, name] = link
                dialled[name] = link.port

        settings = self._settings | {
            "process.roles": "broker",
            "node.id": node,
            "controller.quorum.voters": f"{_CONTROLLER}@127.0.0.1:{dialled['CONTROLLER']}",
            "listeners": _listeners(ports),
            "advertised.listeners": _listeners({name: dialled[name] for name in ports}),
            "inter.broker.listener.name": "PEERS",
        }
        home = self.folder / f"broker-{node}"
        self.brokers[node] = Server(home, ports["CLIENTS"], settings, self._java_options)
        self.addresses[node] = f"127.0.0.1:{dialled['CLIENTS']}"

        # This is all that formatting does for a broker, and it spares starting Java.
        (home / "data").mkdir()
        identity = f"version=1\nnode.id={node}\ncluster.id={self._cluster_id}\n"
        (home / "data" / "meta.properties").write_text(identity)

    def start(self) -> None:
        """Start the nodes that are not running, and end all cuts and freezes."""
        for link in self._links.values():
            link.cut(False)
        servers = [self._controller, *self.brokers.values()]
        for server in servers:
            if server.running:
                server.freeze(False)
            else:
                server.launch()
        for server in servers:
            server.start()

    def isolate(self, node: int, side: Literal["clients", "peers", "all"]) -> None:
        """Cut off from its peers alone, a broker goes on telling clients what it last knew."""
        for name in _LINKS_TO[side]:
            self._links[node, name].cut()

    def close(self) -> None:
        for server in (*self.brokers.values(), self._controller):
            server.stop(kill=True)
        for link in self._links.values():
            link.close()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
