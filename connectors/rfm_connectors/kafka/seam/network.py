"""The connections of all clients of one cluster, which share what any of them finds out.

Left alone, each client bootstraps from a random address, keeps its list of brokers for five
minutes, and waits half a minute for a broker that hangs. Here a client starts from the brokers last
seen, so making one never blocks. Each look at the cluster corrects every client's routes, and ends
its connections to brokers that the cluster has fenced.
"""

import random
import time
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakSet

from kafka import TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.inet import create_connection
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.metadata import MetadataResponse

from rfm_connectors.kafka.seam.sockets import PlainTransport, TlsTransport

Node = int | str  # a broker's id, or the client's name for a bootstrap address

_FAULT_SECONDS = 10.0  # for this long a broker that failed is asked last
_READY_SECONDS = 1.0
_READY_POLL_MS = 50
_THROTTLES_KEPT = 1000


class Endpoint(NamedTuple):
    host: str
    port: int


class Throttle(NamedTuple):
    """A pause that a broker has imposed because a quota is used up."""

    end: float  # monotonic
    seconds: float


class _Fault(NamedTuple):
    time: float  # monotonic
    error: Exception


class Network:
    """What the clients of one cluster have found out about its brokers."""

    def __init__(self) -> None:
        self.brokers: dict[int, Any] = {}  # the live ones, by id
        self.versions: Any = None  # of the requests that the first broker to answer knew
        self.accepted = False  # some address has accepted a connection
        self.throttles: deque[Throttle] = deque(maxlen=_THROTTLES_KEPT)
        self.writes_resume = 0.0  # when the last throttle of a write ends
        self._faults: dict[Endpoint, _Fault] = {}
        self._managers: WeakSet[_Manager] = WeakSet()
        self._lock = Lock()

    def client(self, **config: Any) -> KafkaNetClient:
        """Make a client's network layer. Clients take this method as their `kafka_client`."""
        selector = NetworkSelector(**config)
        manager = _Manager(selector, self, **config)
        with self._lock:
            self._managers.add(manager)
        return _Client(selector, manager)

    def follow(self, brokers: list[Any], leader_epochs: Mapping[TopicPartition, int]) -> None:
        """Tell every client which brokers are alive, and how new the partitions' leaders are."""
        entry = MetadataResponse.MetadataResponseBroker
        self.brokers = {
            broker.node_id: entry(broker.node_id, broker.host, broker.port, broker.rack)
            for broker in brokers
        }
        with self._lock:
            managers = list(self._managers)
        for manager in managers:
            with suppress(RuntimeError):  # it has been closed
                manager.follow(self.brokers, leader_epochs)

    def supports(self, request_class: Any, version: int) -> bool:
        """Tell whether the brokers know this version of a request, or a later one."""
        known = self.versions.api_versions.get(request_class.API_KEY)
        if known is None:
            return False
        _, newest = known
        return bool(newest >= version)

    def fault(self, endpoint: Endpoint) -> Exception | None:
        """Return the error with which an address lately failed, unless it has answered since."""
        fault = self._faults.get(endpoint)
        if fault is None or time.monotonic() - fault.time >= _FAULT_SECONDS:
            return None
        return fault.error

    def failed(self, endpoint: Endpoint, error: Exception) -> None:
        self._faults[endpoint] = _Fault(time.monotonic(), error)

    def answered(self, endpoint: Endpoint, response: Any) -> None:
        """Note that an address works, and any throttle that its response announces."""
        response_name = type(response).__name__
        if not response_name.startswith(("ApiVersions", "Sasl")):  # a login may yet be refused
            self._faults.pop(endpoint, None)

        throttle_ms = getattr(response, "throttle_time_ms", None)
        if throttle_ms:
            seconds = throttle_ms / 1000
            end = time.monotonic() + seconds
            self.throttles.append(Throttle(end, seconds))
            if response_name.startswith("Produce"):
                self.writes_resume = max(self.writes_resume, end)


def _endpoints_of(brokers: Iterable[Any]) -> set[Endpoint]:
    return {Endpoint(broker.host, broker.port) for broker in brokers}


class _Manager(KafkaConnectionManager):
    """One client's connections. It reports to the shared `Network`, and is corrected by it."""

    bootstrapped = True

    def __init__(self, net: NetworkSelector, network: Network, **config: Any) -> None:
        super().__init__(net, **config)
        self.network = network
        self.broker_version_data = network.versions
        self.cluster._brokers = network.brokers
        # The client takes `allow_auto_create_topics`, and does not pass it on.
        self.cluster.config["allow_auto_create_topics"] = False

    def bootstrap(self, *_: Any) -> None:
        """Do nothing, since `Cluster` has found the brokers for all clients."""

    def maybe_raise_auth_failure(self, node_id: Node) -> None:
        """Do nothing, so that a refused login is tried again: a stale token may be to blame."""

    def endpoint(self, node: Node) -> Endpoint | None:
        broker = self.cluster.broker_metadata(node)
        return Endpoint(broker.host, broker.port) if broker else None

    def follow(self, brokers: dict[int, Any], leader_epochs: Mapping[TopicPartition, int]) -> None:
        """Take over the list of live brokers, and drop the routes and connections that are old."""
        cluster = self.cluster
        live = _endpoints_of(brokers.values())
        brokers_changed = live != _endpoints_of(cluster.brokers())
        cluster._brokers = brokers
        if (brokers_changed or self._has_old_leader(leader_epochs)) and cluster._topics:
            cluster.request_update()

        for node, connection in self._conns.copy().items():
            endpoint = getattr(connection, "endpoint", None)
            if endpoint and endpoint not in live and not cluster.is_bootstrap(node):
                cause = errors.KafkaConnectionError("it has left the cluster")
                self.call_soon(connection.close, cause)

    def get_connection(self, node_id: Node, *arguments: Any, **options: Any) -> Any:
        try:
            return super().get_connection(node_id, *arguments, **options)
        except errors.UnknownBrokerIdError:  # it has just joined, or just left
            self.cluster.request_update()
            raise errors.NodeNotReadyError(node_id) from None

    def least_loaded_node(self) -> Node | None:
        """Choose a broker for a request that any can answer, avoiding those that have failed."""
        ready = [
            node
            for node in self.cluster._brokers
            if not self.connection_delay(node) and not self._is_paused(node)
        ]
        return min(ready, key=self._cost, default=None)

    def _is_paused(self, node: Node) -> bool:
        return bool(getattr(self._conns.get(node), "paused", None))

    def _cost(self, node: Node) -> tuple[bool, int, bool, float]:
        """Rank a broker: a healthy one comes first, then an idle one, then a connected one."""
        endpoint = self.endpoint(node)
        has_failed = endpoint is not None and self.network.fault(endpoint) is not None
        connection = self._conns.get(node)
        unanswered = len(connection.in_flight_requests) if connection else 0
        is_connected = connection and connection.connected
        return has_failed, unanswered, not is_connected, random.random()

    def _has_old_leader(self, leader_epochs: Mapping[TopicPartition, int]) -> bool:
        for partition, epoch in leader_epochs.items():
            with suppress(KeyError):  # it is not one of this client's topics
                known = self.cluster._partitions[partition.topic][partition.partition]
                if known.leader_epoch < epoch:
                    return True
        return False

    async def _connect(self, node: Any, conn: Any, timeout_at: float, **_: Any) -> None:
        network = self.network
        endpoint = Endpoint(node.host, node.port)
        conn.endpoint = endpoint
        maybe_throttle = conn._maybe_throttle

        def on_response(response: Any) -> None:
            network.answered(endpoint, response)
            maybe_throttle(response)

        conn._maybe_throttle = on_response  # the one method that is given every response
        conn.close_future.add_errback(network.failed, endpoint)

        await super()._connect(node, conn, reset_backoff_on_connect=False, timeout_at=timeout_at)
        if conn.connected:
            self.reset_backoff(node.node_id)
            if not network.versions:
                network.versions = conn.broker_version_data
        else:  # the client would try a refused login again at once
            self.update_backoff(node.node_id)

    async def _build_transport(self, node: Any, timeout_at: float) -> PlainTransport | TlsTransport:
        options = self.config["socket_options"]
        sock = await create_connection(self._net, node.host, node.port, options, None, timeout_at)
        self.network.accepted = True
        if not self.ssl_enabled:
            return PlainTransport(self._net, sock, node.host)

        transport = None
        try:
            transport = TlsTransport(self._net, sock, node.host, **self.config)
            await transport.shake_hands(timeout_at)
        except (OSError, errors.KafkaTimeoutError) as error:
            if transport is None:
                sock.close()
            else:
                transport.close()
            raise errors.KafkaConnectionError(error) from error
        return transport


class _Client(KafkaNetClient):
    def await_ready(self, node_id: Node, timeout_ms: float = 0) -> bool:
        """Wait a moment for a connection, and return False if there is none.

        The client's own method raises, and the producer then forgets the request that it was to
        send. A transaction would wait for ever for a coordinator that had died.
        """
        deadline = time.monotonic() + _READY_SECONDS
        while not self.ready(node_id):
            self._net.poll(timeout_ms=_READY_POLL_MS)
            if node_id not in self._manager._conns or time.monotonic() > deadline:
                return False
        return True
