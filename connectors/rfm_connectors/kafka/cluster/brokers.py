"""Sends requests to brokers, of which any may be down, hung or out of date.

The admin client picks one broker and waits for it. Here a request can go to several, and the wait
is always bounded. Any thread may ask.
"""

import random
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any

from kafka import KafkaAdminClient, errors

from rfm_connectors.kafka.cluster.failures import ConnectionFault, connection_fault
from rfm_connectors.kafka.seam import admin as seam
from rfm_connectors.kafka.seam.network import Network, Node

REQUEST_SECONDS = 5.0
_HEDGE_SECONDS = 0.25  # after this long without an answer, the next broker is asked as well


class Brokers:
    """The brokers of one cluster, and what is known of their health."""

    def __init__(self, network: Network, arguments: Mapping[str, Any]) -> None:
        self._network = network
        options = {**arguments, "request_timeout_ms": int(1000 * REQUEST_SECONDS)}
        self.admin = KafkaAdminClient(**options)

    def members(self) -> list[Node]:
        """List the live brokers in random order, with those that have lately failed last."""
        nodes: list[Node] = list(self._network.brokers)
        random.shuffle(nodes)
        return sorted(nodes, key=lambda node: self.fault(node) is not None)

    def ask_any(
        self, make_request: Callable[[], Any], is_usable: Callable[[Any], bool]
    ) -> tuple[Node, Any]:
        """Ask one broker after another. Return the first usable answer and its sender."""
        # The bootstrap addresses come last, in case all the brokers have moved.
        untried = [*self.members(), *seam.bootstrap_nodes(self.admin)]
        pending: dict[Future[Any], Node] = {}
        while untried or pending:
            if untried:
                node = untried.pop(0)
                answer = seam.send(self.admin, node, make_request())
                pending[answer] = node

            seconds = _HEDGE_SECONDS if untried else REQUEST_SECONDS
            arrived = wait(pending, seconds, FIRST_COMPLETED).done
            for answer in arrived:
                node = pending.pop(answer)
                if not answer.exception() and is_usable(answer.result()):
                    return node, answer.result()

            if not arrived:
                self._note_silence(pending)
                if not untried:
                    break
        raise errors.KafkaTimeoutError("no broker answers")

    def ask_each(self, requests: Mapping[Node, Any], seconds: float) -> dict[Node, Any]:
        """Send each broker its request, and return the answers that come in time."""
        pending = {seam.send(self.admin, node, request): node for node, request in requests.items()}
        arrived, late = wait(pending, seconds)
        self._note_silence({answer: pending[answer] for answer in late})
        return {pending[answer]: answer.result() for answer in arrived if not answer.exception()}

    def fault(self, node: Node) -> Exception | None:
        """Return the error with which this broker has lately failed, if it has."""
        endpoint = seam.endpoint_of(self.admin, node)
        if endpoint is None:
            return None
        return self._network.fault(endpoint)

    def why_silent(self, node: Node) -> str | None:
        """Say where a broker that has lately failed is, and how it failed."""
        endpoint = seam.endpoint_of(self.admin, node)
        error = self.fault(node)
        if endpoint is None or error is None:
            return None
        cause = connection_fault(error, known=True).cause
        return f"broker {node} at {endpoint.host}:{endpoint.port}: {cause}"

    def bootstrap_faults(self) -> list[ConnectionFault]:
        """List the distinct ways in which the user's own addresses have failed."""
        faults = set()
        for node in seam.bootstrap_nodes(self.admin):
            if error := self.fault(node):
                faults.add(connection_fault(error, known=bool(self._network.brokers)))
        return sorted(faults)

    def throttled(self, window: float) -> float:
        """Add up the seconds of throttling that ended in the last `window` seconds, or will end."""
        since = time.monotonic() - window
        throttles = list(self._network.throttles)  # a copy, since other threads add to it
        return sum(throttle.seconds for throttle in throttles if throttle.end > since)

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self.admin.close()

    def _note_silence(self, pending: Mapping[Future[Any], Node]) -> None:
        """Count a late answer as a fault, unless a more telling fault is known already."""
        for answer, node in pending.items():
            endpoint = seam.endpoint_of(self.admin, node)
            if endpoint and not answer.done() and not self.fault(node):
                self._network.failed(endpoint, errors.KafkaTimeoutError())
