"""Asking the brokers, of which any may be down, hung or out of date. Any thread may ask."""

import random
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any

from kafka import KafkaAdminClient, errors

from rfm_connectors.kafka.cluster.failures import connection_fault
from rfm_connectors.kafka.seam import network as seam
from rfm_connectors.kafka.seam.network import Network, Node

REQUEST_SECONDS = 5.0
_HEDGE_SECONDS = 0.25  # then the next broker is asked as well


class Brokers:
    def __init__(self, network: Network, arguments: Mapping[str, Any]) -> None:
        self._network = network
        timeout = {"request_timeout_ms": int(1000 * REQUEST_SECONDS)}
        self.admin = KafkaAdminClient(**{**arguments, **timeout})

    def members(self) -> list[Node]:
        """Those that the cluster counts as alive, in a new order, with any that failed last."""
        nodes: list[Node] = list(self._network.brokers)
        random.shuffle(nodes)
        return sorted(nodes, key=lambda node: self.fault(node) is not None)

    def ask_any(
        self, request: Callable[[], Any], usable: Callable[[Any], object] = lambda _: True
    ) -> tuple[Node, Any]:
        """The first answer. The bootstrap addresses come last, in case all brokers have moved."""
        untried = [*self.members(), *seam.bootstrap_nodes(self.admin)]
        asked: dict[Future[Any], Node] = {}
        while untried or asked:
            if untried:
                node = untried.pop(0)
                asked[seam.send(self.admin, node, request())] = node
            seconds = _HEDGE_SECONDS if untried else REQUEST_SECONDS
            done = wait(asked, seconds, FIRST_COMPLETED).done
            for answer in done:
                node = asked.pop(answer)
                if not answer.exception() and usable(answer.result()):
                    return node, answer.result()
            if not done:
                self._note_silence(asked)
                if seconds == REQUEST_SECONDS:
                    break
        raise errors.KafkaTimeoutError("no broker answers")

    def ask_each(self, requests: Mapping[Node, Any], seconds: float) -> dict[Node, Any]:
        """The answers that came in time."""
        asked = {seam.send(self.admin, node, each): node for node, each in requests.items()}
        done, late = wait(asked, seconds)
        self._note_silence({answer: asked[answer] for answer in late})
        return {asked[answer]: answer.result() for answer in done if not answer.exception()}

    def fault(self, node: Node) -> Exception | None:
        return self._network.fault(seam.endpoint_of(self.admin, node))

    def why_silent(self, node: Node) -> str | None:
        endpoint, fault = seam.endpoint_of(self.admin, node), self.fault(node)
        if not (endpoint and fault):
            return None
        cause, _ = connection_fault(fault, known=True)
        return f"broker {node} at {endpoint[0]}:{endpoint[1]}: {cause}"

    def bootstrap_faults(self) -> list[tuple[str, bool]]:
        faults = map(self.fault, seam.bootstrap_nodes(self.admin))
        return sorted(
            {
                connection_fault(fault, known=bool(self._network.brokers))
                for fault in faults
                if fault
            }
        )

    def throttled(self, window: float) -> float:
        """The seconds of throttling that ended within the last `window` seconds, or will."""
        since = time.monotonic() - window
        return sum(seconds for end, seconds in list(self._network.throttles) if end > since)

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self.admin.close()

    def _note_silence(self, asked: Mapping[Future[Any], Node]) -> None:
        for answer, node in asked.items():
            endpoint = seam.endpoint_of(self.admin, node)
            if endpoint and not (answer.done() or self.fault(node)):
                self._network.failed(endpoint, errors.KafkaTimeoutError())
