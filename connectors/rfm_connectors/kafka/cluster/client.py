"""The connection to one cluster: reaching it, asking again when it fails, and finding its topics.

How long a question may take depends on when it is asked. At the start nothing else can be done, so
the wait is long. Once the engine runs, each wait is short, and the engine's loop asks again.
"""

import logging
import time
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from kafka import TopicPartition, errors
from kafka.protocol.metadata import MetadataRequest

from rfm_connectors.kafka.cluster.brokers import Brokers
from rfm_connectors.kafka.cluster.descriptions import (
    Replicas,
    Topic,
    recency,
    replicas_among,
    topic_from_metadata,
)
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.config.clients import ClientConfig
from rfm_connectors.kafka.seam.admin import forget_coordinators
from rfm_connectors.kafka.seam.network import Network, Node
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

Reply = TypeVar("Reply")

# A patience is the number of seconds for which a question is asked again and again.
_RUNNING_PATIENCE = 5.0
_SHORT_PATIENCE = 10.0
_REFUSED_PATIENCE = 2.0
_RETRY_SECONDS = 0.1
_SECOND_OPINIONS = 2  # how many more brokers are asked, where one may be out of date
_OPINION_SECONDS = 1.0


class Cluster:
    """One cluster, which the source, the sinks and the state of a run all share."""

    def __init__(
        self, servers: tuple[str, ...], config: ClientConfig, status: Status, *, patient: bool
    ) -> None:
        """Connect, or raise. A job's start is `patient`: it outlasts the restart of a broker."""
        self.servers = servers
        self.config = config
        self.status = status
        self.network = Network()
        self.id = ""
        self.batch_limits: dict[str, int] = {}  # the most bytes that each topic is known to take
        self._starting = True
        self._silence = Stall(status, f"kafka {servers}", f"{self} answers again")

        if patient:
            self.patience = config.start_patience(None)
            refused_patience = _SHORT_PATIENCE
        else:
            self.patience = config.start_patience(_SHORT_PATIENCE)
            refused_patience = _REFUSED_PATIENCE

        with explained(self):
            self.brokers = Brokers(self.network, self.arguments())
        self.admin = self.brokers.admin
        try:
            self._reach(min(refused_patience, self.patience))
        except BaseException:
            self.close()
            raise

    def __str__(self) -> str:
        return f"Kafka at {','.join(self.servers)}"

    def arguments(self, *roles: str) -> dict[str, Any]:
        """Give kafka-python's arguments for a client with these roles, such as "consumer"."""
        return self.config.arguments(self.servers, *roles) | {"kafka_client": self.network.client}

    def started(self) -> None:
        """Make all later waits short, since the caller's own loop will wait out an outage."""
        self._starting = False
        self.patience = _RUNNING_PATIENCE

    def ask(self, question: Callable[[], Reply], patience: float | None = None) -> Reply:
        """Call `question` until it succeeds. Raise Unreachable after `patience` seconds."""
        if patience is None:
            patience = self.patience
        began = time.monotonic()
        stall = Stall(self.status, "question")
        try:
            while True:
                try:
                    return self._ask_once(question)
                except Unreachable as error:
                    if time.monotonic() - began >= patience:
                        raise
                    if self._starting and not self._silence.reported:
                        stall.note(f"{error}: waiting up to {patience:g} s", began)
                    self._pause()
        finally:
            stall.clear()

    def topics(
        self, names: Collection[str], patience: float | None = None, *, newest: bool = False
    ) -> dict[str, Topic]:
        """Describe those of these topics that exist.

        With `newest`, several brokers are asked, since one alone may name an old leader.
        """
        return self.ask(lambda: self._describe(names, newest), patience)

    def topic(self, name: str) -> Topic:
        """Describe a topic that must exist."""
        topics = self.topics([name])
        if name not in topics:
            raise RfmError(f"{self} has no topic {name!r}")
        return topics[name]

    def replicas(
        self, partitions: Collection[TopicPartition], *, newest: bool = False
    ) -> dict[TopicPartition, Replicas]:
        """Find the replicas of those of these partitions that exist, in a single try."""
        names = {partition.topic for partition in partitions}
        topics = self.topics(names, patience=0, newest=newest)
        return replicas_among(topics, partitions)

    def close(self) -> None:
        self.brokers.close()

    def _reach(self, refused_patience: float) -> None:
        """Wait for the first answer, or raise with the reason why none came."""
        began = time.monotonic()
        while True:
            try:
                self._describe([], newest=False)
                return
            except Unreachable:
                faults = self.brokers.bootstrap_faults()

            lasting = [fault.cause for fault in faults if fault.lasts]
            if lasting:
                raise Unreachable(f"cannot reach {self}: {'; '.join(lasting)}")

            waited = time.monotonic() - began
            if self.network.accepted:
                if waited > self.patience:
                    raise Unreachable(
                        f"cannot reach {self} in {self.patience:g} s: {self._why_silent()}"
                    )
            elif waited > refused_patience:
                # An address that has refused every connection is most likely mistyped.
                raise Unreachable(f"cannot reach {self}: {self._why_silent()}")
            self._pause()

    def _why_silent(self) -> str:
        causes = [fault.cause for fault in self.brokers.bootstrap_faults()]
        return "; ".join(causes) or "it lists no live broker"

    def _pause(self) -> None:
        if self._starting:
            # The engine's loop is not yet there to show signs of life, or to obey a signal.
            self.status.touch()
            if self.status.stopping:
                log.info("stopped while waiting for %s", self)
                raise SystemExit(0)
        time.sleep(_RETRY_SECONDS)

    def _ask_once(self, question: Callable[[], Reply]) -> Reply:
        try:
            with explained(self):
                return question()
        except Unreachable:
            forget_coordinators(self.admin)  # the next try must find out whether they have moved
            raise
        except RuntimeError as error:  # the client finds no controller, or was closed under us
            forget_coordinators(self.admin)
            raise Unreachable(f"{self} gives no answer: {error}") from error

    def _describe(self, names: Collection[str], newest: bool) -> dict[str, Topic]:
        def make_request() -> MetadataRequest:
            return MetadataRequest(
                topics=[MetadataRequest.MetadataRequestTopic(name=name) for name in names],
                allow_auto_topic_creation=False,
                include_topic_authorized_operations=newest,
            )

        began = time.monotonic()
        try:
            node, answer = self.brokers.ask_any(make_request, lambda answer: bool(answer.brokers))
        except errors.KafkaTimeoutError:
            cause = f"cut off from {self}: {self._why_silent()}"
            self._silence.note(cause, began)
            raise Unreachable(cause) from None
        self._silence.clear()

        if not self.id:
            self.id = answer.cluster_id or str(self)
        topics = self._adopt(answer)

        # This broker may not have heard of a new topic or a new leader yet.
        if newest or len(topics) < len(set(names)):
            others = self._second_opinions(node, make_request)
            best = max([answer, *others], key=recency)
            if best is not answer and best.brokers:
                topics = self._adopt(best)
        return topics

    def _second_opinions(self, first: Node, make_request: Callable[[], Any]) -> list[Any]:
        """Put a request to a few healthy brokers other than `first`, and return their answers."""
        healthy = [
            node
            for node in self.brokers.members()
            if node != first and not self.brokers.fault(node)
        ]
        requests = {node: make_request() for node in healthy[:_SECOND_OPINIONS]}
        return list(self.brokers.ask_each(requests, _OPINION_SECONDS).values())

    def _adopt(self, answer: Any) -> dict[str, Topic]:
        """Read the topics in a metadata answer, and correct every client's routes by it."""
        topics = {}
        for entry in answer.topics:
            error = errors.for_code(entry.error_code)
            if error is errors.NoError:
                topics[entry.name] = topic_from_metadata(entry)
            elif error is not errors.UnknownTopicOrPartitionError:
                raise error(entry.name)

        leader_epochs = {}
        for topic in topics.values():
            for partition, replicas in topic.replicas.items():
                leader_epochs[partition] = replicas.epoch
        self.network.follow(answer.brokers, leader_epochs)
        return topics
