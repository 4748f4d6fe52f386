"""A job as a whole: whether its name is free, what it holds, and deleting it.

A job's name is also a consumer group's and the start of topics' names, any of which may belong to
another application. Nothing is joined or deleted before it is known to be the job's own.
"""

import logging
from contextlib import closing, suppress
from functools import partial

from kafka import errors
from kafka.protocol.producer import TxnOffsetCommitRequest

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable
from rfm_connectors.kafka.cluster.topics import JobTopics, ensure
from rfm_connectors.kafka.job.state import StateTopic
from rfm_stream.engine.protocols import ESTIMATES, INPUT, MANIFEST, ORIGIN, JobReport
from rfm_stream.engine.state.stored import Manifest, Origin, load
from rfm_stream.errors import Foreign, RfmError, SettingsError
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)


def prepare(cluster: Cluster, topic: str, job: str, settings: Settings) -> JobTopics:
    """Make the topics that the job lacks."""
    # Before version 3 the client leaves the generation out, in silence.
    if not cluster.network.supports(TxnOffsetCommitRequest, 3):
        raise RfmError(
            f"{cluster} is older than Kafka 2.5, and would accept a stale daemon's checkpoint: "
            "upgrade it, or use --state FILE in place of --job"
        )
    shaped = settings.reading.shaped
    topics = JobTopics.of(job, shaped=shaped, incidents=settings.task.task == "series")
    other = JobTopics.of(job, shaped=not shaped)
    if _is_visible(cluster, other.relay) and _stored_topics(cluster, job) == other:
        topics = other  # the engine will refuse the settings, so nothing must be made for them
    if topic in topics:
        raise SettingsError(f"topic {topic} belongs to job {job}: use another --job")
    wanted = topics.wanted(
        len(cluster.topic(topic).partitions),
        keyed=shaped or settings.reading.key is not None,
        dead_letters=settings.dead_letters is None,
    )
    # The group first: a daemon that starts beside us makes the topics before it joins.
    in_use = cluster.committed(job) or cluster.members(job)
    if in_use and not _exists(cluster, job, topics):
        raise SettingsError(
            f"consumer group {job} is in use, and not by a job of rfm-stream, which would "
            "overwrite its offsets: use another --job, or delete the group if it is a leftover"
        )
    ensure(cluster, wanted)
    if len(cluster.topic(topics.relay).partitions) == 1 < wanted[topics.relay].partitions:
        log.warning("%s has one partition, so one daemon fuses every key", topics.relay)
    return topics


def inspect(cluster: Cluster, topic: str, job: str) -> JobReport:
    topics, manifest = _find(cluster, topic, job)
    inputs = cluster.topics([topic])  # it may have been deleted
    partitions = {
        **{f"{INPUT}{p.partition}": p for each in inputs.values() for p in each.partitions},
        **{f"{ESTIMATES}{p.partition}": p for p in cluster.topic(topics.relay).partitions},
    }
    with closing(StateTopic(cluster, topics)) as state:
        found = cluster.ask(partial(state.load, list(partitions)))
    ends = cluster.offsets(partitions.values(), "latest")
    reached = cluster.offsets(partitions.values(), "earliest") | cluster.committed(job)
    lag = {name: max(ends[each] - reached[each], 0) for name, each in partitions.items()}
    return JobReport(manifest, found, lag, cluster.members(job))


def reset(cluster: Cluster, topic: str, job: str) -> None:
    """Dead letters and incidents stay: they are the only copy."""
    topics, _ = _find(cluster, topic, job)
    if members := cluster.members(job):
        raise RfmError(
            f"job {job} has running daemons ({members}): stop them first. Kafka counts one that "
            "was killed, or that has a group.instance.id, until its session.timeout.ms has passed"
        )

    doomed = cluster.topics([topics.state, topics.relay, topics.results], newest=True)
    if barred := [name for name, each in doomed.items() if not each.deletable]:
        raise RfmError(
            f"{cluster} denied access (Delete on topic {', '.join(barred)}), so nothing was "
            "deleted: docs/security.md lists the ACLs needed"
        )

    def delete_group() -> None:
        outcome = cluster.admin.delete_groups([job])[job]
        if outcome not in ("OK", errors.GroupIdNotFoundError.__name__):
            raise getattr(errors, outcome, errors.KafkaError)(job)

    def delete_topic(name: str) -> None:
        with suppress(errors.UnknownTopicOrPartitionError):  # an answer was lost
            cluster.admin.delete_topics([name])

    # Stopped after any step, the job still runs. The group only mirrors the state, and without the
    # state whatever is left is ignored.
    cluster.ask(delete_group)
    for name in (topics.state, topics.relay, topics.results):
        if name in doomed:
            cluster.ask(partial(delete_topic, name))

    def confirm() -> None:
        if left := cluster.topics(doomed, patience=0):
            raise Unreachable(f"{cluster} has yet to delete {', '.join(left)}")

    cluster.ask(confirm)


def _exists(cluster: Cluster, job: str, topics: JobTopics) -> bool:
    """Also when one of its topics has been deleted."""
    return (
        len(cluster.topics([topics.state, topics.relay])) == 2
        or any(each.topic == topics.relay for each in cluster.committed(job))
        or _first(cluster, topics, MANIFEST) is not None
    )


def _is_visible(cluster: Cluster, topic: str) -> bool:
    """ACLs may name just the topics that the job has."""
    try:
        return bool(cluster.topics([topic]))
    except Unreachable:
        raise
    except RfmError:
        return False


def _first(cluster: Cluster, topics: JobTopics, name: str) -> bytes | None:
    if not cluster.topics([topics.state]):
        return None
    with closing(StateTopic(cluster, topics)) as state:
        return state.first(name)


def _stored_topics(cluster: Cluster, job: str) -> JobTopics | None:
    """As the manifest has it. A name alone may mislead: JOB.samples may be somebody's input."""
    if manifest := _first(cluster, JobTopics.of(job), MANIFEST):
        with suppress(Foreign):
            return JobTopics.of(job, shaped=load(manifest, Manifest).layout.shape is not None)
    return None


def _find(cluster: Cluster, topic: str, job: str) -> tuple[JobTopics, bytes | None]:
    """The topics and the manifest of a job that exists, and that reads this topic."""
    plain, shaped = JobTopics.of(job), JobTopics.of(job, shaped=True)
    kinds = [each for each in (plain, shaped) if each.relay != topic]
    topics = _stored_topics(cluster, job) or next(
        (each for each in kinds if _exists(cluster, job, each)), None
    )
    if topics is None:
        raise RfmError(f"{cluster} has no job {job!r}")
    manifest = _first(cluster, topics, MANIFEST)
    record = manifest or _first(cluster, topics, ORIGIN)  # either has the `source`
    with suppress(Foreign):  # a damaged job can still be reset
        own = load(record, Origin).source.get("topic", topic) if record else topic
        if own != topic:
            raise SettingsError(f"job {job} reads topic {own}, not {topic}: check both names")
    return topics, manifest
