"""Finds out why a write does not go through, so that the log can say it.

The client only tries again, and the broker's error code seldom tells: a coordinator that lacks
replicas is just "not available".
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.descriptions import partition_in_words
from rfm_connectors.kafka.cluster.leaders import why_unreadable
from rfm_connectors.kafka.cluster.limits import topic_settings
from rfm_stream.errors import RfmError

# The topics in which Kafka's coordinators keep groups and transactions.
GROUP_LOG = "__consumer_offsets"
TRANSACTION_LOG = "__transaction_state"

# Throttling is worth a word if it comes to so many seconds within the window.
_NOTABLE_THROTTLE_SECONDS = 3.0
_THROTTLE_WINDOW_SECONDS = 10.0


def why_throttled(cluster: Cluster) -> str | None:
    if cluster.brokers.throttled(_THROTTLE_WINDOW_SECONDS) < _NOTABLE_THROTTLE_SECONDS:
        return None
    client = cluster.arguments()["client_id"]
    return f"throttled by {cluster}: the quota of client.id {client}, or of its user, is used up"


def why_unwritable(
    cluster: Cluster, partitions: Collection[TopicPartition], coordinator_logs: Mapping[str, str]
) -> str | None:
    """Name a fault of one of these partitions, or of a coordinator that the write needs.

    `coordinator_logs` maps `GROUP_LOG` or `TRANSACTION_LOG` to the name that we have in it.
    """
    with suppress(RfmError):
        if cause := _first_fault(cluster, partitions):
            return cause

    for log_name, our_name in coordinator_logs.items():
        with suppress(RfmError):  # we may have no right to look
            topic = cluster.topics([log_name], patience=0).get(log_name)
            if topic is None:
                continue
            partition = topic.partitions[_java_hash(our_name) % len(topic.partitions)]
            if cause := _first_fault(cluster, [partition]):
                return cause
    return None


def _first_fault(cluster: Cluster, partitions: Collection[TopicPartition]) -> str | None:
    """Describe the first of these partitions that lacks a leader or enough replicas."""
    needed_in_sync: dict[str, int] = {}
    for partition, replicas in sorted(cluster.replicas(partitions).items()):
        if replicas.leader < 0 or cluster.brokers.fault(replicas.leader):
            return why_unreadable(cluster, partition, replicas)

        if partition.topic not in needed_in_sync:
            settings = topic_settings(cluster, partition.topic, patience=0)
            needed_in_sync[partition.topic] = int(settings.get("min.insync.replicas") or 1)
        needed = needed_in_sync[partition.topic]
        if replicas.in_sync < needed:
            return (
                f"{partition_in_words(partition)} has too few replicas in sync: "
                f"{replicas.in_sync} of {replicas.total}, and min.insync.replicas is {needed}"
            )
    return None


def _java_hash(name: str) -> int:
    """Return the absolute value of Java's `String.hashCode`, by which Kafka picks a coordinator."""
    value = 0
    for character in name:
        value = (31 * value + ord(character)) % 2**32
    return min(value, 2**32 - value) % 2**31
