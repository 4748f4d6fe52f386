"""One cluster: reaching it, and asking it about topics and groups."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

from kafka import TopicPartition, errors
from kafka.admin import OffsetSpec
from kafka.protocol.admin import DescribeConfigsRequest
from kafka.protocol.consumer import ListOffsetsRequest
from kafka.protocol.metadata import MetadataRequest

from rfm_connectors.kafka.cluster.brokers import REQUEST_SECONDS, Brokers
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.config.clients import ClientConfig
from rfm_connectors.kafka.seam.network import Network, Node, forget_coordinators
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

Reply = TypeVar("Reply")
Edge = Literal["earliest", "latest", "stable"]  # `stable` is the end of the committed records
_RUNNING_PATIENCE = 5.0  # after which the engine's loop goes round, and asks again
_SHORT_PATIENCE = 10.0
_REFUSED_PATIENCE = 2.0
_SECOND_OPINIONS, _OPINION_SECONDS = 2, 1.0
_TOPIC_RESOURCE, _DELETE_OPERATION = 2, 6


class Replicas(NamedTuple):
    leader: int  # -1 if there is none
    epoch: int
    count: int  # type: ignore[assignment]
    in_sync: int


class Topic(NamedTuple):
    id: str | None
    partitions: list[TopicPartition]
    replicas: dict[TopicPartition, Replicas]
    deletable: bool


class Cluster:
    def __init__(
        self, servers: tuple[str, ...], config: ClientConfig, status: Status, *, patient: bool
    ) -> None:
        """A `patient` start, which is a job's, outlasts a broker's restart."""
        self.servers, self.config, self.status = servers, config, status
        self.network = Network()
        self.id = ""
        self.batch_limits: dict[str, int] = {}  # the most that each topic is known to take
        self.patience = config.start_patience(None if patient else _SHORT_PATIENCE)
        self._starting = True
        self._silence = Stall(status, f"kafka {servers}", f"{self} answers again")
        with explained(self):
            self.brokers = Brokers(self.network, self.arguments())
        self.admin = self.brokers.admin
        try:
            self._reach(min(_SHORT_PATIENCE if patient else _REFUSED_PATIENCE, self.patience))
        except BaseException:
            self.close()
            raise

    def __str__(self) -> str:
        return f"Kafka at {','.join(self.servers)}"

    def arguments(self, *kinds: str) -> dict[str, Any]:
        return self.config.arguments(self.servers, *kinds) | {"kafka_client": self.network.client}

    def started(self) -> None:
        """From now on the caller waits out an outage, and no question holds it up for long."""
        self._starting, self.patience = False, _RUNNING_PATIENCE

    def ask(self, question: Callable[[], Reply], patience: float | None = None) -> Reply:
        """Ask again through the errors that pass."""
        patience = self.patience if patience is None else patience
        began, stall = time.monotonic(), Stall(self.status, "question")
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
        """Those that exist. With `newest`, no single broker is believed about the leaders."""
        return self.ask(lambda: self._describe(names, newest), patience)

    def topic(self, name: str) -> Topic:
        found = self.topics([name])
        if name not in found:
            raise RfmError(f"{self} has no topic {name!r}")
        return found[name]

    def replicas(
        self, partitions: Collection[TopicPartition], *, newest: bool = False
    ) -> dict[TopicPartition, Replicas]:
        topics = self.topics({each.topic for each in partitions}, 0, newest=newest)
        return replicas_among(topics, partitions)

    def ask_leaders(
        self,
        replicas: Mapping[TopicPartition, Replicas],
        request: Callable[[dict[str, list[int]]], Any],
        seconds: float = REQUEST_SECONDS,
    ) -> dict[TopicPartition, Any]:
        """Each partition's part of its leader's answer, where there was one without an error."""
        led: dict[Node, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for partition, each in replicas.items():
            if each.leader >= 0:
                led[each.leader][partition.topic].append(partition.partition)
        requests, found = {leader: request(own) for leader, own in led.items()}, {}
        for answer in self.brokers.ask_each(requests, seconds).values():
            for topic in answer.topics:
                name = topic.name if hasattr(topic, "name") else topic.topic
                for part in topic.partitions:
                    number = part.partition if hasattr(part, "partition") else part.partition_index
                    if part.error_code == errors.TopicAuthorizationFailedError.errno:
                        with explained(self):
                            raise errors.TopicAuthorizationFailedError(name)
                    if not part.error_code:
                        found[TopicPartition(name, number)] = part
        return found

    def offsets_now(
        self,
        replicas: Mapping[TopicPartition, Replicas],
        edge: Edge,
        seconds: float = REQUEST_SECONDS,
    ) -> dict[TopicPartition, int]:
        """Of those whose leader answers, and knows itself to be the leader."""
        of_topic, when = ListOffsetsRequest.ListOffsetsTopic, OffsetSpec.LATEST
        when = OffsetSpec.EARLIEST if edge == "earliest" else when

        def wanted(topic: str, number: int) -> Any:
            epoch = replicas[TopicPartition(topic, number)].epoch
            return of_topic.ListOffsetsPartition(
                partition_index=number, current_leader_epoch=epoch, timestamp=int(when)
            )

        def request(own: dict[str, list[int]]) -> Any:
            topics = [
                of_topic(name=name, partitions=[wanted(name, number) for number in numbers])
                for name, numbers in own.items()
            ]
            isolation = int(edge == "stable")
            return ListOffsetsRequest(replica_id=-1, isolation_level=isolation, topics=topics)

        found = self.ask_leaders(replicas, request, seconds)
        return {partition: each.offset for partition, each in found.items() if each.offset >= 0}

    def offsets(
        self, partitions: Collection[TopicPartition], edge: Edge, patience: float | None = None
    ) -> dict[TopicPartition, int]:
        """Of them all. A leader that is cut off from its peers would give an old end."""

        def question() -> dict[TopicPartition, int]:
            replicas = self.replicas(partitions, newest=True)
            found = self.offsets_now(replicas, edge)
            for partition in set(partitions) - found.keys():
                raise Unreachable(self.why_unreadable(partition, replicas.get(partition)))
            return found

        return self.ask(question, patience)

    def why_unreadable(self, partition: TopicPartition, replicas: Replicas | None) -> str:
        where = f"partition {partition.partition} of {partition.topic}"
        if replicas is None or replicas.leader < 0:
            return f"{where} has no leader"
        if silent := self.brokers.why_silent(replicas.leader):
            return f"{where} is led by {silent}"
        return f"{where} is not served by its leader, broker {replicas.leader}"

    def committed(self, group: str) -> dict[TopicPartition, int]:
        found = self.ask(lambda: self.admin.list_group_offsets({group: None}))
        return {partition: each.offset for partition, each in found[group].items()}

    def members(self, group: str) -> int:
        def question() -> int:
            found = self.admin.describe_groups([group])[group]
            error = found.get("error") or ""
            if "GroupAuthorizationFailed" in error:
                raise errors.GroupAuthorizationFailedError(group)
            if error and "GroupIdNotFound" not in error:
                raise errors.KafkaError(error)
            return len(found.get("members") or ())

        return self.ask(question)

    def topic_settings(self, name: str, patience: float | None = None) -> dict[str, str]:
        """Empty where we may not see them."""

        def request() -> Any:
            resource = DescribeConfigsRequest.DescribeConfigsResource(
                resource_type=_TOPIC_RESOURCE, resource_name=name, configuration_keys=None
            )
            return DescribeConfigsRequest(resources=[resource])

        def knows_it(answer: Any) -> bool:
            return not issubclass(
                errors.for_code(answer.results[0].error_code), errors.RetriableError
            )

        if not self.network.supports(DescribeConfigsRequest, 0):
            return {}
        _, answer = self.ask(lambda: self.brokers.ask_any(request, knows_it), patience)
        return {each.name: each.value for each in answer.results[0].configs}

    def close(self) -> None:
        self.brokers.close()

    def _reach(self, refused_patience: float) -> None:
        """An address that only ever refuses connections is most likely mistyped."""
        began = time.monotonic()
        while True:
            try:
                self._describe([], newest=False)
                return
            except Unreachable:
                faults = self.brokers.bootstrap_faults()
            lasting = [cause for cause, lasts in faults if lasts]
            waited = time.monotonic() - began
            if lasting or waited > (self.patience if self.network.accepted else refused_patience):
                after = "" if lasting or not self.network.accepted else f" in {self.patience:g} s"
                raise Unreachable(
                    f"cannot reach {self}{after}: {'; '.join(lasting) or self._why()}"
                )
            self._pause()

    def _why(self) -> str:
        causes = [cause for cause, _ in self.brokers.bootstrap_faults()]
        return "; ".join(causes) or "it lists no live broker"

    def _pause(self) -> None:
        if self._starting:
            self.status.touch()
            if self.status.stopping:  # by a signal, and before any work
                log.info("stopped while waiting for %s", self)
                raise SystemExit(0)
        time.sleep(0.1)

    def _ask_once(self, question: Callable[[], Reply]) -> Reply:
        try:
            with explained(self):
                return question()
        except Unreachable:
            forget_coordinators(self.admin)
            raise
        except RuntimeError as error:  # the client finds no controller, or was closed under us
            forget_coordinators(self.admin)
            raise Unreachable(f"{self} gives no answer: {error}") from error

    def _describe(self, names: Collection[str], newest: bool) -> dict[str, Topic]:
        def request() -> Any:
            return MetadataRequest(
                topics=[MetadataRequest.MetadataRequestTopic(name=name) for name in names],
                allow_auto_topic_creation=False,
                include_topic_authorized_operations=newest,
            )

        began = time.monotonic()
        try:
            node, answer = self.brokers.ask_any(request, lambda answer: answer.brokers)
        except errors.KafkaTimeoutError:
            cause = f"cut off from {self}: {self._why()}"
            self._silence.note(cause, began)
            raise Unreachable(cause) from None
        self._silence.clear()
        self.id = self.id or answer.cluster_id or str(self)
        found = self._adopt(answer)
        # A broker may not have heard of a new topic or leader yet.
        if newest or len(found) < len(set(names)):
            others = [n for n in self.brokers.members() if n != node and not self.brokers.fault(n)]
            asked = {other: request() for other in others[:_SECOND_OPINIONS]}
            answers = [answer, *self.brokers.ask_each(asked, _OPINION_SECONDS).values()]
            if (best := max(answers, key=_recency)) is not answer and best.brokers:
                found = self._adopt(best)
        return found

    def _adopt(self, answer: Any) -> dict[str, Topic]:
        found = {}
        for topic in answer.topics:
            error = errors.for_code(topic.error_code)
            if error is errors.NoError:
                found[topic.name] = _topic(topic)
            elif error is not errors.UnknownTopicOrPartitionError:
                raise error(topic.name)
        epochs = {p: each.epoch for topic in found.values() for p, each in topic.replicas.items()}
        self.network.follow(answer.brokers, epochs)
        return found


def replicas_among(
    topics: Mapping[str, Topic], partitions: Iterable[TopicPartition]
) -> dict[TopicPartition, Replicas]:
    return {
        each: topics[each.topic].replicas[each]
        for each in partitions
        if each.topic in topics and each in topics[each.topic].replicas
    }


def _topic(answer: Any) -> Topic:
    replicas = {
        TopicPartition(answer.name, each.partition_index): Replicas(
            each.leader_id, each.leader_epoch, len(each.replica_nodes), len(each.isr_nodes)
        )
        for each in answer.partitions
    }
    allowed = answer.authorized_operations
    deletable = not allowed or _DELETE_OPERATION in allowed
    return Topic(str(answer.topic_id or "") or None, sorted(replicas), replicas, deletable)


def _recency(answer: Any) -> tuple[int, int]:
    """Partitions are only ever added, and their leader epochs only rise."""
    partitions = [each for topic in answer.topics for each in topic.partitions]
    return len(partitions), sum(each.leader_epoch for each in partitions)
