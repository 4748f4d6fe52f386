"""The other side of the broker, played by librdkafka so that our client never checks itself."""

import ctypes
import json
import time
import uuid
from contextlib import suppress
from functools import reduce

import msgpack
from confluent_kafka import (
    Consumer,
    ElectionType,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)
from kafka import KafkaAdminClient
from kafka.protocol.admin import AlterClientQuotasRequest

from tests.support.cli import wait_for

# A commit is answered before its markers are written, so a reader gives them this long to come.
_MARKER_SECONDS = 0.5


def name(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


def packed(rows):
    return list(map(msgpack.packb, rows.tolist()))


class Kafka:
    def __init__(self, servers):
        self.servers = servers
        self.config = {"bootstrap.servers": servers, "log_level": 0}
        self.config |= {"topic.metadata.refresh.interval.ms": 2000, "reconnect.backoff.max.ms": 500}
        self.admin = AdminClient(self.config | {"allow.auto.create.topics": False})

    def url(self, topic):
        return f"kafka://{self.servers}/{topic}"

    def create(self, topic=None, partitions=1, replicas=None, **settings):
        """`replicas` lists the brokers of each partition, the preferred leader first."""
        topic = topic or name("topic")
        settings = {key.replace("_", "."): str(value) for key, value in settings.items()}
        placed = {"replica_assignment": replicas} if replicas else {}
        new = NewTopic(topic, partitions, config=settings, **placed)
        self.admin.create_topics([new])[topic].result()
        wait_for(lambda: self.partitions(topic) == partitions)
        return topic

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        wait_for(lambda: not self.partitions(topic))

    def alter(self, topic, **settings):
        entries = [
            ConfigEntry(
                key.replace("_", "."), str(value), incremental_operation=AlterConfigOpType.SET
            )
            for key, value in settings.items()
        ]
        resource = ConfigResource("TOPIC", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_for(lambda: all(self.setting(topic, each.name) == each.value for each in entries))

    def setting(self, topic, key):
        resource = ConfigResource("TOPIC", topic)
        return self.admin.describe_configs([resource])[resource].result()[key].value

    def limit_writes(self, client, bytes_a_second):
        """By kafka-python, since librdkafka cannot set a quota."""
        entry = AlterClientQuotasRequest.EntryData
        who = entry.EntityData(entity_type="client-id", entity_name=client)
        rate = entry.OpData(key="producer_byte_rate", value=float(bytes_a_second), remove=False)
        request = AlterClientQuotasRequest(entries=[entry(entity=[who], ops=[rate])])
        with KafkaAdminClient(bootstrap_servers=self.servers) as admin:
            assert not admin._manager.run(admin._manager.send, request).entries[0].error_code

    def elect_preferred_leaders(self):
        self.admin.elect_leaders(ElectionType.PREFERRED).result()

    def elect_uncleanly(self, topic):
        """If its one partition has no leader. Returns the leader."""
        with suppress(KafkaException):
            self.admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(topic, 0)]).result()
        return self.topics()[topic].partitions[0].leader

    def all_in_sync(self):
        partitions = [
            each for topic in self.topics().values() for each in topic.partitions.values()
        ]
        return all(len(each.isrs) == len(each.replicas) for each in partitions)

    def coordinator(self, transactional_id):
        """The broker that leads this name's partition of the transaction log."""
        partitions = self.topics()["__transaction_state"].partitions
        code = reduce(lambda code, byte: 31 * code + byte, transactional_id.encode(), 0)
        return partitions[abs(ctypes.c_int32(code).value) % len(partitions)].leader

    def topics(self):
        return self.admin.list_topics(timeout=30).topics

    def partitions(self, topic):
        found = self.admin.list_topics(topic, timeout=30).topics.get(topic)
        return len(found.partitions) if found else 0

    def producer(self, **settings):
        settings = {key.replace("_", "."): value for key, value in settings.items()}
        usual = {"enable.idempotence": True, "queue.buffering.max.messages": 10_000_000}
        return Producer(self.config | usual | settings)

    def send(self, topic, values, keys=None, partition=None, producer=None, **settings):
        if producer is None:
            producer = self.producer(**settings)
            # Without a connection, it would ask for its producer id only after half a second.
            with suppress(KafkaException):
                producer.list_topics(topic, timeout=1)
        place, failures = {} if partition is None else {"partition": partition}, []

        def report(error, _):
            failures.extend([error] if error else [])

        for index, value in enumerate(values):
            producer.produce(topic, value, keys and keys[index], on_delivery=report, **place)
        assert producer.flush(120) == 0
        assert not failures

    def read(self, topic):
        """All committed messages so far, partition by partition."""
        consumer = Consumer(
            self.config
            | {
                "group.id": name("reader"),
                "auto.offset.reset": "earliest",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "fetch.wait.max.ms": 10,
                "isolation.level": "read_committed",
            }
        )
        # From offset 0, since librdkafka takes half a second to look up "the beginning".
        starts = [TopicPartition(topic, number, 0) for number in range(self.partitions(topic))]
        consumer.assign(starts)
        deadline = time.monotonic() + _MARKER_SECONDS
        messages = []
        ends = {}  # of what is committed, for each partition that has been read so far

        def is_settled(start):
            _, written = consumer.get_watermark_offsets(start, cached=True)
            return ends[start.partition] >= written or time.monotonic() > deadline

        while len(ends) < len(starts) or not all(map(is_settled, starts)):
            for message in consumer.consume(10_000, 0.02):
                if not message.error():
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    ends[message.partition()] = message.offset()
        consumer.close()
        return sorted(messages, key=lambda message: (message.partition(), message.offset()))

    def documents(self, topic):
        return [json.loads(message.value()) for message in self.read(topic) if message.value()]

    def latest(self, job):
        """The newest result of each key."""
        return {result["key"]: result for result in self.documents(f"{job}.results")}

    def windows(self, job):
        return sum(result["sequence"] for result in self.latest(job).values())


def impatient(folder, **more):
    """The flags of a daemon whose death is noticed at once."""
    settings = {"session.timeout.ms": 3000, "transaction.timeout.ms": 3000, "fetch.max.wait.ms": 50}
    settings |= {key.replace("_", "."): value for key, value in more.items()}
    path = folder / f"{name('client')}.properties"
    path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    return ["--kafka-config", path]
