"""Why a write does not go through. The client only tries again, and the broker's error code seldom
says: a coordinator that lacks replicas is just "not available"."""

from collections.abc import Collection, Mapping
from contextlib import suppress

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_stream.errors import RfmError

GROUP_LOG, TRANSACTION_LOG = "__consumer_offsets", "__transaction_state"
_THROTTLE_WINDOW, _NOTABLE_THROTTLE = 10.0, 3.0


def why_throttled(cluster: Cluster) -> str | None:
    if cluster.brokers.throttled(_THROTTLE_WINDOW) < _NOTABLE_THROTTLE:
        return None
    client = cluster.arguments()["client_id"]
    return f"throttled by {cluster}: the quota of client.id {client}, or of its user, is used up"


def why_unwritable(
    cluster: Cluster, partitions: Collection[TopicPartition], coordinated: Mapping[str, str]
) -> str | None:
    """`coordinated` gives, for each of Kafka's own logs that is needed, our name in it."""
    with suppress(RfmError):
        if cause := _first_fault(cluster, partitions):
            return cause
    for log, name in coordinated.items():
        with suppress(RfmError):  # we may have no right to look
            if topic := cluster.topics([log], patience=0).get(log):
                place = topic.partitions[_java_hash(name) % len(topic.partitions)]
                if cause := _first_fault(cluster, [place]):
                    return cause
    return None


def _first_fault(cluster: Cluster, partitions: Collection[TopicPartition]) -> str | None:
    replicas, needed = cluster.replicas(partitions), {}
    for partition, each in sorted(replicas.items()):
        if each.leader < 0 or cluster.brokers.fault(each.leader):
            return cluster.why_unreadable(partition, each)
        if partition.topic not in needed:
            settings = cluster.topic_settings(partition.topic, patience=0)
            needed[partition.topic] = int(settings.get("min.insync.replicas") or 1)
        if each.in_sync < needed[partition.topic]:
            return (
                f"partition {partition.partition} of {partition.topic} has too few replicas in "
                f"sync: {each.in_sync} of {each.count}, and min.insync.replicas is "
                f"{needed[partition.topic]}"
            )
    return None


def _java_hash(name: str) -> int:
    """The size of `String.hashCode`, by which Kafka gives a name its coordinator."""
    value = 0
    for character in name:
        value = (31 * value + ord(character)) % 2**32
    return min(value, 2**32 - value) % 2**31
