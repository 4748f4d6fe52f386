"""The connections of all clients of one cluster, which share what any of them finds out.

Left alone, each client bootstraps from a random address, keeps its list of brokers for five
minutes, and waits half a minute for a broker that hangs. Here a client starts from the brokers last
seen, so making one never blocks. Each look at the cluster corrects every client's routes, and ends
its connections to brokers that the cluster has fenced.
"""

import concurrent.futures
import random
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from threading import Lock
from typing import Any
from weakref import WeakSet

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.inet import create_connection
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.metadata import MetadataResponse

from rfm_connectors.kafka.seam.sockets import PlainTransport, TlsTransport

Node = int | str  # a broker's id, or the client's name for a bootstrap address
Endpoint = tuple[str, int]
_FAULT_SECONDS = 10.0  # for this long a broker that failed is asked last
_READY_SECONDS, _READY_POLL_MS = 1.0, 50


class Network:
    def __init__(self) -> None:
        self.brokers: dict[int, Any] = {}
        self.versions: Any = None
        self.accepted = False  # some address has accepted a connection
        self.throttles: deque[tuple[float, float]] = deque(maxlen=1000)  # each one's end and length
        self.writes_resume = 0.0  # when the last throttle of a write ends
        self._faults: dict[Endpoint, tuple[float, Exception]] = {}
        self._managers: WeakSet[_Manager] = WeakSet()
        self._lock = Lock()

    def client(self, **config: Any) -> KafkaNetClient:
        """For the clients' argument `kafka_client`."""
        net = NetworkSelector(**config)
        manager = _Manager(net, self, **config)
        with self._lock:
            self._managers.add(manager)
        return _Client(net, manager)

    def follow(self, brokers: list[Any], leader_epochs: Mapping[TopicPartition, int]) -> None:
        broker = MetadataResponse.MetadataResponseBroker
        self.brokers = {b.node_id: broker(b.node_id, b.host, b.port, b.rack) for b in brokers}
        with self._lock:
            managers = list(self._managers)
        for manager in managers:
            with suppress(RuntimeError):  # it has been closed
                manager.follow(self.brokers, leader_epochs)

    def supports(self, request: Any, version: int) -> bool:
        return bool(self.versions.api_versions.get(request.API_KEY, (0, -1))[1] >= version)

    def fault(self, endpoint: Endpoint | None) -> Exception | None:
        """How it failed of late, unless it has answered since."""
        when, error = self._faults.get(endpoint or ("", 0), (0.0, None))
        return error if time.monotonic() - when < _FAULT_SECONDS else None

    def failed(self, endpoint: Endpoint, error: Exception) -> None:
        self._faults[endpoint] = time.monotonic(), error

    def answered(self, endpoint: Endpoint, response: Any) -> None:
        name = type(response).__name__
        if not name.startswith(("ApiVersions", "Sasl")):  # a login may yet be refused
            self._faults.pop(endpoint, None)
        if seconds := (getattr(response, "throttle_time_ms", 0) or 0) / 1000:
            end = time.monotonic() + seconds
            self.throttles.append((end, seconds))
            if name.startswith("Produce"):
                self.writes_resume = max(self.writes_resume, end)


class _Manager(KafkaConnectionManager):
    bootstrapped = True

    def __init__(self, net: NetworkSelector, network: Network, **config: Any) -> None:
        super().__init__(net, **config)
        self.network = network
        self.broker_version_data = network.versions
        self.cluster._brokers = network.brokers
        # The client takes `allow_auto_create_topics`, and does not pass it on.
        self.cluster.config["allow_auto_create_topics"] = False

    def bootstrap(self, *_: Any) -> None:
        """`Cluster` does it, once for all."""

    def maybe_raise_auth_failure(self, node_id: Node) -> None:
        """The client would never try again, though a token or a broker's start may be to blame."""

    def endpoint(self, node: Node) -> Endpoint | None:
        broker = self.cluster.broker_metadata(node)
        return broker and (broker.host, broker.port)

    def follow(self, brokers: dict[int, Any], leader_epochs: Mapping[TopicPartition, int]) -> None:
        cluster, live = self.cluster, {(each.host, each.port) for each in brokers.values()}
        stale = live != {(each.host, each.port) for each in cluster.brokers()}
        cluster._brokers = brokers
        for partition, epoch in leader_epochs.items():
            with suppress(KeyError):  # not one of its topics
                stale |= (
                    cluster._partitions[partition.topic][partition.partition].leader_epoch < epoch
                )
        if stale and cluster._topics:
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
        def cost(node: Node) -> tuple[bool, int, bool, float]:
            connection = self._conns.get(node)
            waiting = len(connection.in_flight_requests) if connection else 0
            connected = connection and connection.connected
            return (
                bool(self.network.fault(self.endpoint(node))),
                waiting,
                not connected,
                random.random(),
            )

        nodes = [
            node
            for node in self.cluster._brokers
            if not (self.connection_delay(node) or getattr(self._conns.get(node), "paused", None))
        ]
        return min(nodes, key=cost, default=None)

    async def _connect(self, node: Any, conn: Any, timeout_at: float, **_: Any) -> None:
        network, throttle = self.network, conn._maybe_throttle
        conn.endpoint = endpoint = node.host, node.port

        def answered(response: Any) -> None:
            network.answered(endpoint, response)
            throttle(response)

        conn._maybe_throttle = answered  # it is given each response
        conn.close_future.add_errback(network.failed, endpoint)
        await super()._connect(node, conn, reset_backoff_on_connect=False, timeout_at=timeout_at)
        if conn.connected:
            self.reset_backoff(node.node_id)
            network.versions = network.versions or conn.broker_version_data
        else:  # the client would try a refused login again at once
            self.update_backoff(node.node_id)

    async def _build_transport(self, node: Any, timeout_at: float) -> Any:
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
            (transport or sock).close()
            raise errors.KafkaConnectionError(error) from error
        return transport


class _Client(KafkaNetClient):
    def await_ready(self, node_id: Node, timeout_ms: float = 0) -> bool:
        """The client's own raises, and the producer then forgets the request that it was to send:
        a transaction would wait for ever for a coordinator that had died."""
        deadline = time.monotonic() + _READY_SECONDS
        while not self.ready(node_id):
            self._net.poll(timeout_ms=_READY_POLL_MS)
            if node_id not in self._manager._conns or time.monotonic() > deadline:
                return False
        return True


def send(admin: KafkaAdminClient, node: Node, request: Any) -> concurrent.futures.Future[Any]:
    """One request to one broker, from any thread."""
    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()
    sent = admin._manager.call_soon(admin._manager.send, request, node)
    sent.add_callback(answer.set_result).add_errback(answer.set_exception)
    return answer


def endpoint_of(admin: KafkaAdminClient, node: Node) -> Endpoint | None:
    return admin._manager.endpoint(node)


def bootstrap_nodes(admin: KafkaAdminClient) -> list[Node]:
    return [each.node_id for each in admin._manager.cluster.bootstrap_brokers()]


def forget_coordinators(admin: KafkaAdminClient) -> None:
    """The admin client keeps the first that it found, and the first controller, for good."""
    admin._manager.cluster._coordinators.clear()
    admin._controller_id = None
