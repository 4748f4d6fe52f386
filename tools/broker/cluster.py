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


class ThreeBrokers:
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
        common = {**settings, **_REPLICATED, "listener.security.protocol.map": _LISTENERS}
        cluster, port = new_cluster_id(), free_port()
        own = {
            "process.roles": "controller",
            "node.id": _CONTROLLER,
            "controller.quorum.voters": f"{_CONTROLLER}@127.0.0.1:{port}",
            "listeners": f"CONTROLLER://127.0.0.1:{port}",
        }
        self._controller = Server(folder / "controller", port, common | own, java_options)
        self._controller.format(cluster)
        for node in (1, 2, 3):
            ports = {"CLIENTS": free_port(), "PEERS": free_port()}
            ways = ports | {"CONTROLLER": port}
            if links:
                self._links |= {(node, name): Link(target) for name, target in ways.items()}
                ways = {name: self._links[node, name].port for name in ways}
            own = {
                "process.roles": "broker",
                "node.id": node,
                "controller.quorum.voters": f"{_CONTROLLER}@127.0.0.1:{ways['CONTROLLER']}",
                "listeners": ",".join(f"{name}://127.0.0.1:{ports[name]}" for name in ports),
                "advertised.listeners": ",".join(f"{n}://127.0.0.1:{ways[n]}" for n in ports),
                "inter.broker.listener.name": "PEERS",
            }
            home = folder / f"broker-{node}"
            self.brokers[node] = Server(home, ports["CLIENTS"], common | own, java_options)
            self.addresses[node] = f"127.0.0.1:{ways['CLIENTS']}"
            # All that formatting does for a broker, without starting Java for it.
            (home / "data").mkdir()
            identity = f"version=1\nnode.id={node}\ncluster.id={cluster}\n"
            (home / "data" / "meta.properties").write_text(identity)
        self.servers = ",".join(self.addresses.values())

    def start(self) -> None:
        """Those that are not running, and all cuts and freezes end."""
        for link in self._links.values():
            link.cut(False)
        servers = [self._controller, *self.brokers.values()]
        for server in servers:
            server.freeze(False) if server.running else server.launch()
        for server in servers:
            server.start()

    def isolate(self, node: int, side: Literal["clients", "peers", "all"]) -> None:
        """Cut off from its peers alone, a broker goes on telling clients what it last knew."""
        names = {"clients": ["CLIENTS"], "peers": ["PEERS", "CONTROLLER"]}
        for name in names.get(side, ["CLIENTS", "PEERS", "CONTROLLER"]):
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
