"""kafka:// addresses."""

from kafka.record import MemoryRecordsBuilder

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.topics import ROOMY, JobTopics, TopicSpec, ensure
from rfm_connectors.kafka.config.address import parse
from rfm_connectors.kafka.config.clients import load_config
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.consumer.read_ahead import ReadAhead
from rfm_connectors.kafka.consumer.source import TopicSource
from rfm_connectors.kafka.job import admin
from rfm_connectors.kafka.job.state import KafkaState
from rfm_connectors.kafka.producer.sink import TopicSink
from rfm_connectors.kafka.records.packing import pack
from rfm_connectors.kafka.records.unpacking import unpack
from rfm_stream.engine.protocols import Connector, JobReport, Relay, Source, State
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError, SettingsError
from rfm_stream.settings import Settings


class KafkaConnector(Connector):
    def __init__(self, settings: Settings, status: Status) -> None:
        super().__init__(settings, status)
        self._clusters: dict[tuple[str, ...], Cluster] = {}
        self._group: GroupSource | None = None
        self._input: tuple[str, str] | None = None

    @staticmethod
    def compile() -> None:
        builder = MemoryRecordsBuilder(magic=2, compression_type=0, batch_size=1024)
        builder.append(0, None, b"1")
        builder.close()
        if fetched := unpack(bytes(builder.buffer()), 0, []):
            list(pack(fetched.messages, 1024))

    def source(self, address: str) -> Source:
        settings = self.settings
        if settings.job and settings.state:
            raise SettingsError("a Kafka --job keeps its state in Kafka: leave out --state")
        if settings.job:
            JobTopics.of(settings.job)  # checks the name
        cluster, topic = self._locate(address)
        self._input = cluster.id, topic
        if not settings.job:
            return ReadAhead(TopicSource(cluster, topic, settings, self.status))
        topics = admin.prepare(cluster, topic, settings.job, settings)
        self._group = GroupSource(cluster, topic, topics, settings, self.status)
        return ReadAhead(self._group)

    def sink(self, address: str, *, create: bool = False) -> TopicSink:
        cluster, topic = self._locate(address)
        if (cluster.id, topic) == self._input:
            raise SettingsError(f"topic {topic} is the source, so it cannot be a sink too")
        if self._group and topic in (self._group.topics.state, self._group.topics.relay):
            raise SettingsError(f"topic {topic} holds the job's own data, so it cannot be a sink")
        besides_results = self.settings.outliers, self.settings.dead_letters
        if self._group and topic == self._group.topics.results and address in besides_results:
            raise SettingsError(f"topic {topic} is for the job's results alone: use another")
        if topic not in cluster.topics([topic]):
            if not create:
                raise RfmError(
                    f"{cluster} has no topic {topic!r}, and a run without --job creates none"
                )
            ensure(cluster, {topic: TopicSpec(1, ROOMY)})
        return self._sink(cluster, topic, owned=bool(self._group and topic in self._group.topics))

    def state(self, address: str) -> State | None:
        if self._group is None:
            return None
        cluster, topics = self._group.cluster, self._group.topics
        own_letters = self.settings.dead_letters is None
        relay = Relay(
            self._sink(cluster, topics.relay, owned=True),
            self._sink(cluster, topics.results, owned=True),
            self._sink(cluster, topics.dead_letters, owned=True) if own_letters else None,
            self._sink(cluster, topics.incidents, owned=True) if topics.incidents else None,
        )
        return KafkaState(self._group, relay)

    def inspect(self, address: str) -> JobReport:
        job = self._job()
        return admin.inspect(*self._locate(address), job)

    def reset(self, address: str) -> None:
        job = self._job()
        admin.reset(*self._locate(address), job)

    def close(self) -> None:
        for cluster in self._clusters.values():
            cluster.close()

    def _locate(self, address: str) -> tuple[Cluster, str]:
        servers, topic = parse(address)
        if servers not in self._clusters:
            config = load_config(self.settings.kafka_config, servers)
            self._clusters[servers] = Cluster(
                servers, config, self.status, patient=bool(self.settings.job)
            )
        return self._clusters[servers], topic

    def _sink(self, cluster: Cluster, topic: str, *, owned: bool) -> TopicSink:
        return TopicSink(cluster.id, topic, cluster, owned)

    def _job(self) -> str:
        if self.settings.job is None:
            raise SettingsError("name the job with --job")
        return self.settings.job
