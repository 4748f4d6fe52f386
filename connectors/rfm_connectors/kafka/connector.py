"""Opens kafka:// addresses: as a source, as a sink, and as the home of a job's state."""

from kafka.record import MemoryRecordsBuilder

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.creation import ensure_topics
from rfm_connectors.kafka.cluster.topics import ROOMY, JobTopics, TopicSpec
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
from rfm_connectors.kafka.records.wire import MESSAGE_FORMAT
from rfm_stream.engine.protocols import Connector, JobReport, Relay, Source, State
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError, SettingsError
from rfm_stream.settings import Settings


class KafkaConnector(Connector):
    """Makes the Kafka parts of one run, which share one connection to each cluster."""

    def __init__(self, settings: Settings, status: Status) -> None:
        super().__init__(settings, status)
        self._clusters: dict[tuple[str, ...], Cluster] = {}
        self._group: GroupSource | None = None  # the source, if the run is a job
        self._input: tuple[str, str] | None = None  # the source's cluster id and topic

    @staticmethod
    def compile() -> None:
        builder = MemoryRecordsBuilder(magic=MESSAGE_FORMAT, compression_type=0, batch_size=1024)
        builder.append(0, None, b"1")
        builder.close()
        if fetched := unpack(bytes(builder.buffer()), 0, []):
            list(pack(fetched.messages, 1024))

    def source(self, address: str) -> Source:
        settings = self.settings
        if settings.job and settings.state:
            raise SettingsError("a Kafka --job keeps its state in Kafka: leave out --state")
        if settings.job:
            JobTopics.of(settings.job)  # a bad name is refused before we wait for a broker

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

        owned = False
        if self._group:
            self._refuse_reserved(address, topic, self._group.topics)
            owned = topic in self._group.topics

        if topic not in cluster.topics([topic]):
            if not create:
                raise RfmError(
                    f"{cluster} has no topic {topic!r}, and a run without --job creates none"
                )
            ensure_topics(cluster, {topic: TopicSpec(1, ROOMY)})
        return TopicSink(cluster.id, topic, cluster, owned)

    def state(self, address: str) -> State | None:
        if self._group is None:
            return None
        cluster = self._group.cluster
        topics = self._group.topics

        def job_sink(topic: str) -> TopicSink:
            return TopicSink(cluster.id, topic, cluster, owned=True)

        keeps_dead_letters = self.settings.dead_letters is None
        relay = Relay(
            estimates=job_sink(topics.relay),
            results=job_sink(topics.results),
            dead_letters=job_sink(topics.dead_letters) if keeps_dead_letters else None,
            incidents=job_sink(topics.incidents) if topics.incidents else None,
            situations=job_sink(topics.situations) if topics.situations else None,
        )
        return KafkaState(self._group, relay)

    def inspect(self, address: str) -> JobReport:
        job = self._job_name()
        cluster, topic = self._locate(address)
        return admin.inspect(cluster, topic, job)

    def reset(self, address: str) -> None:
        job = self._job_name()
        cluster, topic = self._locate(address)
        admin.reset(cluster, topic, job)

    def close(self) -> None:
        for cluster in self._clusters.values():
            cluster.close()

    def _locate(self, address: str) -> tuple[Cluster, str]:
        """Return an address's cluster and topic, connecting to the cluster if that is new."""
        servers, topic = parse(address)
        if servers not in self._clusters:
            config = load_config(self.settings.kafka_config, servers)
            self._clusters[servers] = Cluster(
                servers, config, self.status, patient=bool(self.settings.job)
            )
        return self._clusters[servers], topic

    def _refuse_reserved(self, address: str, topic: str, topics: JobTopics) -> None:
        """Refuse a sink that would write into what the job itself reads back."""
        if topic in (topics.state, topics.relay):
            raise SettingsError(f"topic {topic} holds the job's own data, so it cannot be a sink")
        other_outputs = self.settings.outliers, self.settings.changes, self.settings.dead_letters
        if topic == topics.results and address in other_outputs:
            raise SettingsError(f"topic {topic} is for the job's results alone: use another")

    def _job_name(self) -> str:
        if self.settings.job is None:
            raise SettingsError("name the job with --job")
        return self.settings.job
