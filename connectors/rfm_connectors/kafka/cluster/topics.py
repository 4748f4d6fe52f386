"""The topics that a job owns: their names and settings, creating them, and checking them."""

import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

from kafka import errors
from kafka.admin import ConfigResource

from rfm_connectors.kafka.cluster.client import Cluster, Unreachable
from rfm_connectors.kafka.config.address import check_name
from rfm_connectors.kafka.config.clients import LARGEST_MESSAGE
from rfm_stream.errors import RfmError, SettingsError

log = logging.getLogger(__name__)

_MEGABYTE = 1024 * 1024
USUAL_LIMIT = 1_048_588
BATCH_OVERHEAD = 8192  # a key, and the headers of a record and its batch
_KEYED_PARTITIONS = 6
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
    replicas = min(3, len(cluster.description["brokers"]))
    request = {
        name: {"num_partitions": count, "replication_factor": replicas, "configs": dict(settings)}
        for name, (count, settings) in missing.items()
    }
    answer = cluster.ask(lambda: cluster.admin.create_topics(request, raise_errors=False))
    outcomes = {each["name"]: errors.for_code(each["error_code"]) for each in answer["topics"]}
    fine = errors.NoError, errors.TopicAlreadyExistsError
    if refused := {name: error for name, error in outcomes.items() if error not in fine}:
        raise RfmError(
            _refusal({name: missing[name] for name in refused}, next(iter(refused.values())))
        )
    if created := [name for name, error in outcomes.items() if error is errors.NoError]:
        log.info("created %s", ", ".join(created))
    deadline = time.monotonic() + 30
    while len(found := cluster.topics(missing)) < len(missing):
        if time.monotonic() > deadline:
            raise Unreachable(f"{cluster} has not made {', '.join(missing)} in 30 seconds")
        time.sleep(0.05)
    # Answered only once each partition has its leader.
    cluster.offsets([each for topic in found.values() for each in topic.partitions], "latest", 30)


def _refusal(missing: Mapping[str, TopicSpec], error: type[Exception]) -> str:
    described = (
        f"{name} (partitions={count} {' '.join(f'{k}={v}' for k, v in settings.items())})"
        for name, (count, settings) in missing.items()
    )
    return f"may not create topics ({error.__name__}); have these made: {'; '.join(described)}"


def message_limit(cluster: Cluster, topic: str) -> int:
    return int(cluster.topic_settings(topic).get("max.message.bytes") or USUAL_LIMIT)


def make_room(cluster: Cluster, topic: str, size: int, *, owned: bool) -> None:
    """Raise the limit of a topic that is the job's own. For any other, say what to raise."""
    needed, limit = size + BATCH_OVERHEAD, message_limit(cluster, topic)
    if needed <= limit:
        return
    if needed > LARGEST_MESSAGE:
        raise SettingsError(
            f"messages on {topic} may reach {size:,} bytes, more than Kafka carries: "
            "use fewer --columns, or --to-format msgpack"
        )
    if owned:
        resource = ConfigResource("TOPIC", topic, {"max.message.bytes": str(needed)})
        try:
            cluster.ask(lambda: cluster.admin.alter_configs([resource], raise_on_unknown=False))
        except RfmError as error:
            log.debug("cannot alter %s: %s", topic, error)
        for _ in range(30):
            if message_limit(cluster, topic) >= needed:
                return
            time.sleep(0.1)
    raise SettingsError(
        f"messages on {topic} may reach {size:,} bytes, and it takes {limit:,}: "
        f"set its max.message.bytes to {needed}, or use fewer --columns"
    )
