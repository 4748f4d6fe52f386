"""Uses the admin client's connections to put any request to a broker of our choice."""

from concurrent.futures import Future
from typing import Any

from kafka import KafkaAdminClient

from rfm_connectors.kafka.seam.network import Endpoint, Node


def send(admin: KafkaAdminClient, node: Node, request: Any) -> Future[Any]:
    """Send one request to one broker. Any thread may call this."""
    answer: Future[Any] = Future()
    sent = admin._manager.call_soon(admin._manager.send, request, node)
    sent.add_callback(answer.set_result).add_errback(answer.set_exception)
    return answer


def endpoint_of(admin: KafkaAdminClient, node: Node) -> Endpoint | None:
    return admin._manager.endpoint(node)


def bootstrap_nodes(admin: KafkaAdminClient) -> list[Node]:
    """List the client's names for the addresses that the user gave."""
    return [broker.node_id for broker in admin._manager.cluster.bootstrap_brokers()]


def forget_coordinators(admin: KafkaAdminClient) -> None:
    """Make the client look up coordinators and the controller again. It would keep the first."""
    admin._manager.cluster._coordinators.clear()
    admin._controller_id = None
