"""The topics that a job owns: their names and settings, creating them, and checking them."""

import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

from kafka import errors
from kafka.admin import ConfigResource
from kafka.protocol.admin import CreateTopicsRequest

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable, summary
from rfm_connectors.kafka.config.address import check_name
from rfm_stream.errors import RfmError, SettingsError

log = logging.getLogger(__name__)

_MEGABYTE = 1024 * 1024
USUAL_LIMIT = 1_048_588
BATCH_OVERHEAD = 8192  # a key, and the headers of a record and its batch
_KEYED_PARTITIONS = 6
_MAKING_SECONDS = 30.0
ROOMY = {"max.message.bytes": str(8 * _MEGABYTE)}
# Small segments and eager cleaning keep a restore short.
_COMPACTED = ROOMY | {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 * _MEGABYTE),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
}
# Bounded by size and not by age, so that estimates outlast a long stop.
_QUEUE = ROOMY | {
    "cleanup.policy": "delete",
    "retention.ms": "-1",
    "retention.bytes": str(1024 * _MEGABYTE),
    "segment.bytes": str(128 * _MEGABYTE),
}


class TopicSpec(NamedTuple):
    partitions: int
    settings: Mapping[str, str]


class JobTopics(NamedTuple):
    """The relay takes a key's estimates, or a shaped job's samples, to the daemon that owns it."""

    state: str
    relay: str
    results: str
    dead_letters: str
    incidents: str | None = None

    @classmethod
    def of(cls, job: str, *, shaped: bool = False, incidents: bool = False) -> "JobTopics":
        check_name("--job", job, 200)
        relay = "samples" if shaped else "estimates"
        names = (f"{job}.{role}" for role in ("state", relay, "results", "dead-letters"))
        return cls._make([*names, f"{job}.incidents" if incidents else None])

    def wanted(self, inputs: int, *, keyed: bool, dead_letters: bool) -> dict[str, TopicSpec]:
        relays = max(inputs, _KEYED_PARTITIONS) if keyed else 1
        wanted = {
            # Partition 0 is the manifest's alone.
            self.state: TopicSpec(1 + inputs + relays, _COMPACTED),
            self.relay: TopicSpec(relays, _QUEUE),
            self.results: TopicSpec(relays, _COMPACTED),
        }
        logs = self.dead_letters if dead_letters else None, self.incidents
        return wanted | dict.fromkeys(filter(None, logs), TopicSpec(1, ROOMY))


def ensure(cluster: Cluster, wanted: Mapping[str, TopicSpec]) -> None:
    """Create those that are missing, and refuse one whose cleanup policy would lose data."""
    existing = cluster.topics(wanted)
    for name in existing:
        needed = wanted[name].settings.get("cleanup.policy")
        policy = needed and cluster.topic_settings(name).get("cleanup.policy", needed)
        if policy != needed:
            raise SettingsError(f"topic {name} has cleanup.policy={policy}, and needs {needed}")
    if missing := {name: each for name, each in wanted.items() if name not in existing}:
        _create(cluster, missing)


def _create(cluster: Cluster, missing: Mapping[str, TopicSpec]) -> None:
    largest = cluster.config.largest_batch
    if largest < int(ROOMY["max.message.bytes"]):
        smaller = {"max.message.bytes": str(largest)}
        missing = {n: s._replace(settings={**s.settings, **smaller}) for n, s in missing.items()}
    if refused := _try_to_create(cluster, missing):
        # A managed service allows few settings, and only the cleanup policy cannot be done without.
        bare = {
            name: TopicSpec(count, {k: v for k, v in settings.items() if k == "cleanup.policy"})
            for name, (count, settings) in missing.items()
            if name in refused
        }
        if still := _try_to_create(cluster, bare):
            raise RfmError(_refusal({name: missing[name] for name in still}, still))
        log.warning(
            "%s refused the settings of %s (%s), so they have its own: see docs/clusters.md",
            cluster,
            ", ".join(refused),
            _reasons(refused),
        )
    deadline = time.monotonic() + max(cluster.patience, _MAKING_SECONDS)
    while len(found := cluster.topics(missing)) < len(missing):
        if time.monotonic() > deadline:
            raise Unreachable(f"{cluster} has not made {', '.join(missing)}")
        time.sleep(0.05)
    replicas = {p: each.count for topic in found.values() for p, each in topic.replicas.items()}
    # Answered only once each partition has its leader.
    cluster.offsets(replicas, "latest", max(cluster.patience, _MAKING_SECONDS))
    if min(replicas.values()) == 1 < len(cluster.network.brokers):
        log.warning(
            "the new topics have one replica, so they are lost with one broker: raise the "
            "cluster's default.replication.factor, or set replication.factor in --kafka-config"
        )


def _try_to_create(cluster: Cluster, topics: Mapping[str, TopicSpec]) -> dict[str, str]:
    """The broker's reason for each that it refuses."""
    replicas = cluster.config.value("replication.factor")
    if replicas < 0 and not cluster.network.supports(CreateTopicsRequest, 4):  # before Kafka 2.4
        replicas = min(3, len(cluster.network.brokers))
    request = {
        name: {"num_partitions": count, "replication_factor": replicas, "configs": dict(settings)}
        for name, (count, settings) in topics.items()
    }

    def create() -> dict[str, str]:
        answers = cluster.admin.create_topics(request, raise_errors=False)["topics"]
        if created := [each["name"] for each in answers if not each["error_code"]]:
            log.info("created %s", ", ".join(created))
        refused = {}
        for each in answers:
            error = errors.for_code(each["error_code"])(each.get("error_message"))
            if isinstance(error, errors.RetriableError):
                raise error
            if not isinstance(error, errors.NoError | errors.TopicAlreadyExistsError):
                refused[each["name"]] = summary(error)
        return refused

    return cluster.ask(create)


def _reasons(refused: Mapping[str, str]) -> str:
    return "; ".join(" ".join(reason.split()) for reason in dict.fromkeys(refused.values()))


def _refusal(missing: Mapping[str, TopicSpec], refused: Mapping[str, str]) -> str:
    described = (
        f"{name} (partitions={count} {' '.join(f'{k}={v}' for k, v in settings.items())})"
        for name, (count, settings) in missing.items()
    )
    return f"may not create topics ({_reasons(refused)}); have these made: {'; '.join(described)}"


def message_limit(cluster: Cluster, topic: str) -> int:
    """Asked afresh, and kept for the producers."""
    own = int(cluster.topic_settings(topic).get("max.message.bytes") or USUAL_LIMIT)
    cluster.batch_limits[topic] = limit = min(own, cluster.config.largest_batch)
    return limit


def make_room(cluster: Cluster, topic: str, size: int, *, owned: bool) -> None:
    """Raise the limit of a topic that is the job's own. For any other, say what to raise."""
    needed, limit = size + BATCH_OVERHEAD, message_limit(cluster, topic)
    if needed <= limit:
        return
    if needed > cluster.config.largest_batch:
        bound = (
            "max.request.size allows"
            if "max.request.size" in cluster.config.tuned
            else "Kafka carries"
        )
        raise SettingsError(
            f"messages on {topic} may reach {size:,} bytes, more than {bound}: "
            "use fewer --columns, or --to-format msgpack"
        )
    if owned:
        resource = ConfigResource("TOPIC", topic, {"max.message.bytes": str(needed)})
        try:
            cluster.ask(lambda: cluster.admin.alter_configs([resource], raise_on_unknown=False))
        except Unreachable:
            raise
        except RfmError as error:
            log.debug("cannot alter %s: %s", topic, error)
        for _ in range(30):
            if message_limit(cluster, topic) >= needed:
                return
            time.sleep(0.1)
    raise too_small(topic, size, limit)


def too_small(topic: str, size: int, limit: int | None = None) -> SettingsError:
    takes = "refuses that" if limit is None else f"takes {limit:,}"
    return SettingsError(
        f"messages on {topic} may reach {size:,} bytes, and it {takes}: "
        f"set its max.message.bytes to {size + BATCH_OVERHEAD}, or use fewer --columns"
    )
