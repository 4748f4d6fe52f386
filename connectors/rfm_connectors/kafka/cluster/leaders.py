"""Questions that only a partition's leader can answer, such as where its log begins and ends."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

from kafka import TopicPartition, errors
from kafka.admin import OffsetSpec
from kafka.protocol.consumer import ListOffsetsRequest, OffsetForLeaderEpochRequest

from rfm_connectors.kafka.cluster.brokers import REQUEST_SECONDS
from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.descriptions import Replicas, partition_in_words
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.seam.network import Node

# "latest" is the high watermark. "stable" is the end of the committed records, which lies before
# the first transaction that is still open.
Edge = Literal["earliest", "latest", "stable"]
LedPartitions = dict[str, list[int]]  # the numbers of one leader's partitions, by topic

_NOT_A_REPLICA = -1  # the replica id of an ordinary client
_READ_UNCOMMITTED = 0
_READ_COMMITTED = 1


class EpochEnd(NamedTuple):
    """A leader epoch and the offset at which it ends. Both are -1 if the leader cannot say."""

    epoch: int = -1
    offset: int = -1


def ask_leaders(
    cluster: Cluster,
    replicas: Mapping[TopicPartition, Replicas],
    make_request: Callable[[LedPartitions], Any],
    seconds: float = REQUEST_SECONDS,
) -> dict[TopicPartition, Any]:
    """Send each leader one request about its partitions, and sort the answers by partition.

    A partition is left out if it has no leader, or if its answer is late or an error.
    """
    by_leader: dict[Node, LedPartitions] = defaultdict(lambda: defaultdict(list))
    for partition, copies in replicas.items():
        if copies.leader >= 0:
            by_leader[copies.leader][partition.topic].append(partition.partition)
    requests = {leader: make_request(led) for leader, led in by_leader.items()}

    parts = {}
    for answer in cluster.brokers.ask_each(requests, seconds).values():
        for topic in answer.topics:
            # Kafka's answers do not agree on what these two fields are called.
            name = topic.name if hasattr(topic, "name") else topic.topic
            for part in topic.partitions:
                number = part.partition if hasattr(part, "partition") else part.partition_index
                if part.error_code == errors.TopicAuthorizationFailedError.errno:
                    with explained(cluster):
                        raise errors.TopicAuthorizationFailedError(name)
                if not part.error_code:
                    parts[TopicPartition(name, number)] = part
    return parts


def available_offsets(
    cluster: Cluster,
    replicas: Mapping[TopicPartition, Replicas],
    edge: Edge,
    seconds: float = REQUEST_SECONDS,
) -> dict[TopicPartition, int]:
    """Ask once for an edge of each log. Only a broker that knows itself to lead will answer."""
    topic_entry = ListOffsetsRequest.ListOffsetsTopic
    timestamp = OffsetSpec.EARLIEST if edge == "earliest" else OffsetSpec.LATEST
    isolation = _READ_COMMITTED if edge == "stable" else _READ_UNCOMMITTED

    def partition_entry(topic: str, number: int) -> Any:
        epoch = replicas[TopicPartition(topic, number)].epoch
        return topic_entry.ListOffsetsPartition(
            partition_index=number, current_leader_epoch=epoch, timestamp=int(timestamp)
        )

    def make_request(led: LedPartitions) -> ListOffsetsRequest:
        topics = []
        for name, numbers in led.items():
            partitions = [partition_entry(name, number) for number in numbers]
            topics.append(topic_entry(name=name, partitions=partitions))
        return ListOffsetsRequest(
            replica_id=_NOT_A_REPLICA, isolation_level=isolation, topics=topics
        )

    answers = ask_leaders(cluster, replicas, make_request, seconds)
    return {partition: answer.offset for partition, answer in answers.items() if answer.offset >= 0}


def edge_offsets(
    cluster: Cluster,
    partitions: Collection[TopicPartition],
    edge: Edge,
    patience: float | None = None,
) -> dict[TopicPartition, int]:
    """Find an edge of every one of these logs, or raise Unreachable."""

    def question() -> dict[TopicPartition, int]:
        # A former leader that is cut off from its peers would give an old end.
        replicas = cluster.replicas(partitions, newest=True)
        offsets = available_offsets(cluster, replicas, edge)
        unanswered = set(partitions) - offsets.keys()
        if unanswered:
            partition = next(iter(unanswered))
            raise Unreachable(why_unreadable(cluster, partition, replicas.get(partition)))
        return offsets

    return cluster.ask(question, patience)


def epoch_ends(
    cluster: Cluster,
    replicas: Mapping[TopicPartition, Replicas],
    epochs: Mapping[TopicPartition, int],
) -> dict[TopicPartition, EpochEnd]:
    """Ask each leader for its last epoch up to the given one, and where in its log that ends.

    If we have read past that end under that epoch, the log has lost records that we have read.
    """
    if not cluster.network.supports(OffsetForLeaderEpochRequest, 3):  # before Kafka 2.3
        return dict.fromkeys(epochs, EpochEnd())
    topic_entry = OffsetForLeaderEpochRequest.OffsetForLeaderTopic

    def partition_entry(topic: str, number: int) -> Any:
        partition = TopicPartition(topic, number)
        return topic_entry.OffsetForLeaderPartition(
            partition=number,
            current_leader_epoch=replicas[partition].epoch,
            leader_epoch=epochs[partition],
        )

    def make_request(led: LedPartitions) -> OffsetForLeaderEpochRequest:
        topics = []
        for name, numbers in led.items():
            partitions = [partition_entry(name, number) for number in numbers]
            topics.append(topic_entry(topic=name, partitions=partitions))
        return OffsetForLeaderEpochRequest(replica_id=_NOT_A_REPLICA, topics=topics)

    asked = {partition: replicas[partition] for partition in epochs}
    answers = ask_leaders(cluster, asked, make_request)
    return {
        partition: EpochEnd(answer.leader_epoch, answer.end_offset)
        for partition, answer in answers.items()
    }


def why_unreadable(cluster: Cluster, partition: TopicPartition, replicas: Replicas | None) -> str:
    """Say why a partition's leader has given no answer."""
    where = partition_in_words(partition)
    if replicas is None or replicas.leader < 0:
        return f"{where} has no leader"
    if silent := cluster.brokers.why_silent(replicas.leader):
        return f"{where} is led by {silent}"
    return f"{where} is not served by its leader, broker {replicas.leader}"
