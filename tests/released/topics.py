"""Copies a job's topics out of one broker, and puts them back into another."""

import gzip
from uuid import UUID

import msgpack
from confluent_kafka import TopicCollection

COMPACTED = ("state", "results")
RELAYS = ("estimates", "samples")  # the job's stored positions refer to their offsets


def topic_id(kafka, topic):
    """The topic's id, as a job stores it."""
    found = kafka.admin.describe_topics(TopicCollection([topic]))[topic].result().topic_id
    halves = found.get_most_significant_bits(), found.get_least_significant_bits()
    whole = b"".join(half.to_bytes(8, signed=True) for half in halves)
    return str(UUID(bytes=whole)).encode()


def copy_out(kafka, job):
    """All the topics of a job that is named after its input."""
    topics = {}
    for name in sorted(kafka.topics()):
        if not name.startswith(f"{job}."):
            continue
        messages = [
            (message.partition(), message.offset(), message.key(), message.value())
            for message in kafka.read(name)
        ]
        role = name.removeprefix(f"{job}.")
        topics[role] = {"partitions": kafka.partitions(name), "messages": messages}
    return msgpack.packb({"id": topic_id(kafka, job), "topics": topics})


def put_back(kafka, job, path):
    """Make the job's topics from a frozen copy. Its input must exist already.

    Each message of a relay keeps its offset: tombstones stand where transactions' markers did.
    """
    copy = msgpack.unpackb(gzip.decompress(path.read_bytes()))
    new_id = topic_id(kafka, job)
    producer = kafka.producer()
    for role, kept in copy["topics"].items():
        policy = "compact" if role in COMPACTED else "delete"
        name = kafka.create(f"{job}.{role}", kept["partitions"], cleanup_policy=policy)
        next_offsets = {}
        for partition, offset, key, value in kept["messages"]:
            if role in RELAYS:
                for _ in range(offset - next_offsets.get(partition, 0)):
                    producer.produce(name, None, b"", partition)
                next_offsets[partition] = offset + 1
            if value is not None:
                value = value.replace(copy["id"], new_id)
            producer.produce(name, value, key, partition)
        for partition in next_offsets:
            producer.produce(name, None, b"", partition)
    assert producer.flush(60) == 0
