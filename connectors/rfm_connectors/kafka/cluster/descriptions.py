"""What a broker's metadata says about a topic: its id, its partitions and their leaders."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from kafka import TopicPartition

_DELETE_OPERATION = 6  # Kafka's number for the right to delete


class Replicas(NamedTuple):
    """The copies of one partition."""

    leader: int  # the id of the leading broker, or -1 if there is none
    epoch: int  # the leader epoch, which rises with each change of leader
    total: int
    in_sync: int


class Topic(NamedTuple):
    """One topic. Its id changes if it is deleted and made again under the same name."""

    id: str | None  # None where the brokers are too old to give one
    partitions: list[TopicPartition]
    replicas: dict[TopicPartition, Replicas]
    deletable: bool  # by our login


def topic_from_metadata(entry: Any) -> Topic:
    """Read one topic's entry in a broker's answer to a metadata request."""
    replicas = {}
    for partition in entry.partitions:
        replicas[TopicPartition(entry.name, partition.partition_index)] = Replicas(
            leader=partition.leader_id,
            epoch=partition.leader_epoch,
            total=len(partition.replica_nodes),
            in_sync=len(partition.isr_nodes),
        )

    # The list of rights is empty if it was not asked for, or if the broker cannot give it.
    rights = entry.authorized_operations
    deletable = not rights or _DELETE_OPERATION in rights
    topic_id = str(entry.topic_id) if entry.topic_id else None
    return Topic(topic_id, sorted(replicas), replicas, deletable)


def recency(answer: Any) -> tuple[int, int]:
    """Rank a metadata answer by how new it is. Partitions are only added, and epochs only rise."""
    partitions = [partition for topic in answer.topics for partition in topic.partitions]
    return len(partitions), sum(partition.leader_epoch for partition in partitions)


def replicas_among(
    topics: Mapping[str, Topic], partitions: Iterable[TopicPartition]
) -> dict[TopicPartition, Replicas]:
    """Look up the replicas of these partitions, leaving out any that the topics do not have."""
    replicas = {}
    for partition in partitions:
        topic = topics.get(partition.topic)
        if topic is not None and partition in topic.replicas:
            replicas[partition] = topic.replicas[partition]
    return replicas


def partition_in_words(partition: TopicPartition) -> str:
    return f"partition {partition.partition} of {partition.topic}"
