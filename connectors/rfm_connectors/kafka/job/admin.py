"""Prepares a job's topics, reports what a job holds, and deletes it.

A job's name is also a consumer group's and the start of topics' names, any of which may belong to
another application. So nothing is joined or deleted before it is known to be the job's own.
"""

import logging
from contextlib import closing, suppress
from functools import partial

from kafka import TopicPartition, errors
from kafka.protocol.producer import TxnOffsetCommitRequest

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.creation import ensure_topics
from rfm_connectors.kafka.cluster.failures import Unreachable
from rfm_connectors.kafka.cluster.groups import committed_offsets, count_members
from rfm_connectors.kafka.cluster.leaders import edge_offsets
from rfm_connectors.kafka.cluster.topics import ROOMY, JobTopics, TopicSpec
from rfm_connectors.kafka.job.state_topic import StateTopic
from rfm_stream.engine.protocols import ESTIMATES, INPUT, MANIFEST, ORIGIN, JobReport
from rfm_stream.engine.state.stored import Manifest, Origin, load
from rfm_stream.errors import Foreign, RfmError, SettingsError
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)


def prepare(cluster: Cluster, topic: str, job: str, settings: Settings) -> JobTopics:
    """Check that a job of this name can read `topic`, and make the topics that it lacks."""
    # Before version 3 the client leaves the group's generation out of a commit, in silence.
    if not cluster.network.supports(TxnOffsetCommitRequest, 3):
        raise RfmError(
            f"{cluster} is older than Kafka 2.5, and would accept a stale daemon's checkpoint: "
            "upgrade it, or use --state FILE in place of --job"
        )

    shaped = settings.reading.shaped
    topics = JobTopics.of(job, shaped=shaped, incidents=settings.watching)
    # If the job was stored with the other relay, the engine will refuse these settings. No topic
    # must be made for them until then.
    with_other_relay = JobTopics.of(job, shaped=not shaped)
    if (
        _is_visible(cluster, with_other_relay.relay)
        and _stored_topics(cluster, job) == with_other_relay
    ):
        topics = with_other_relay
    if topic in topics:
        raise SettingsError(f"topic {topic} belongs to job {job}: use another --job")
    wanted = topics.wanted(
        len(cluster.topic(topic).partitions),
        keyed=shaped or settings.reading.key is not None,
        dead_letters=settings.dead_letters is None,
    )

    # The group is looked at before the topics. A daemon that starts beside us makes the topics
    # before it joins, so if we see it in the group, we will see its topics too.
    group_in_use = committed_offsets(cluster, job) or count_members(cluster, job)
    if group_in_use and not _exists(cluster, job, topics):
        raise SettingsError(
            f"consumer group {job} is in use, and not by a job of rfm-stream, which would "
            "overwrite its offsets: use another --job, or delete the group if it is a leftover"
        )

    ensure_topics(cluster, wanted)
    relay_partitions = len(cluster.topic(topics.relay).partitions)
    if relay_partitions == 1 and wanted[topics.relay].partitions > 1:
        log.warning("%s has one partition, so one daemon fuses every key", topics.relay)
    return _with_situations_if_allowed(cluster, topics)


def _with_situations_if_allowed(cluster: Cluster, topics: JobTopics) -> JobTopics:
    """The login of a job from before situations may have rights to its other topics alone."""
    try:
        if topics.situations:
            ensure_topics(cluster, {topics.situations: TopicSpec(1, ROOMY)})
    except Unreachable:
        raise
    except RfmError as error:
        log.warning("going on without %s: %s", topics.situations, error)
        return topics._replace(situations=None)
    return topics


def inspect(cluster: Cluster, topic: str, job: str) -> JobReport:
    """Read a job's state and its lag, without joining its group."""
    topics, manifest = _find(cluster, topic, job)
    partitions: dict[str, TopicPartition] = {}
    input_topic = cluster.topics([topic]).get(topic)
    if input_topic:  # it may have been deleted
        for partition in input_topic.partitions:
            partitions[f"{INPUT}{partition.partition}"] = partition
    for partition in cluster.topic(topics.relay).partitions:
        partitions[f"{ESTIMATES}{partition.partition}"] = partition

    with closing(StateTopic(cluster, topics)) as state_topic:
        entries = cluster.ask(partial(state_topic.load, list(partitions)))

    ends = edge_offsets(cluster, partitions.values(), "latest")
    starts = edge_offsets(cluster, partitions.values(), "earliest")
    reached = starts | committed_offsets(cluster, job)
    lag = {
        name: max(ends[partition] - reached[partition], 0) for name, partition in partitions.items()
    }
    return JobReport(manifest, entries, lag, count_members(cluster, job))


def reset(cluster: Cluster, topic: str, job: str) -> None:
    """Delete a job's group and topics. Dead letters, incidents and situations stay."""
    topics, _ = _find(cluster, topic, job)
    if members := count_members(cluster, job):
        raise RfmError(
            f"job {job} has running daemons ({members}): stop them first. Kafka counts one that "
            "was killed, or that has a group.instance.id, until its session.timeout.ms has passed"
        )

    in_order = [topics.state, topics.relay, topics.results]
    existing = cluster.topics(in_order, newest=True)
    barred = [name for name, description in existing.items() if not description.deletable]
    if barred:
        raise RfmError(
            f"{cluster} denied access (Delete on topic {', '.join(barred)}), so nothing was "
            "deleted: docs/security.md lists the ACLs needed"
        )

    # In this order the job can still run, wherever we are stopped. The group only mirrors the
    # state, and once the state is gone, whatever is left is ignored.
    cluster.ask(partial(_delete_group, cluster, job))
    for name in in_order:
        if name in existing:
            cluster.ask(partial(_delete_topic, cluster, name))
    cluster.ask(partial(_confirm_deleted, cluster, list(existing)))


def _delete_group(cluster: Cluster, group: str) -> None:
    outcome = cluster.admin.delete_groups([group])[group]  # "OK", or the name of an error's class
    if outcome not in ("OK", errors.GroupIdNotFoundError.__name__):
        error_class = getattr(errors, outcome, errors.KafkaError)
        raise error_class(group)


def _delete_topic(cluster: Cluster, name: str) -> None:
    # An earlier try may have worked, though its answer was lost.
    with suppress(errors.UnknownTopicOrPartitionError):
        cluster.admin.delete_topics([name])


def _confirm_deleted(cluster: Cluster, names: list[str]) -> None:
    if left := cluster.topics(names, patience=0):
        raise Unreachable(f"{cluster} has yet to delete {', '.join(left)}")


def _exists(cluster: Cluster, job: str, topics: JobTopics) -> bool:
    """Tell whether there is a job with these topics, even if one of them has been deleted."""
    essential = [topics.state, topics.relay]
    if len(cluster.topics(essential)) == len(essential):
        return True
    if any(partition.topic == topics.relay for partition in committed_offsets(cluster, job)):
        return True
    return _job_record(cluster, topics, MANIFEST) is not None


def _is_visible(cluster: Cluster, topic: str) -> bool:
    """Tell whether a topic exists and we may see it. ACLs may name only those that the job has."""
    try:
        return bool(cluster.topics([topic]))
    except Unreachable:
        raise
    except RfmError:
        return False


def _job_record(cluster: Cluster, topics: JobTopics, name: str) -> bytes | None:
    """Read the job's manifest or its origin, if there is a state topic that holds one."""
    if not cluster.topics([topics.state]):
        return None
    with closing(StateTopic(cluster, topics)) as state_topic:
        return state_topic.job_record(name)


def _stored_topics(cluster: Cluster, job: str) -> JobTopics | None:
    """Name the job's topics by its manifest. Names alone mislead: JOB.samples may be an input."""
    record = _job_record(cluster, JobTopics.of(job), MANIFEST)
    if not record:
        return None
    try:
        manifest = load(record, Manifest)
    except Foreign:
        return None
    return JobTopics.of(job, shaped=manifest.layout.shape is not None)


def _guess_topics(cluster: Cluster, topic: str, job: str) -> JobTopics:
    """Name the topics of a job that has no readable manifest, by which relay there is."""
    for shaped in (False, True):
        topics = JobTopics.of(job, shaped=shaped)
        if topics.relay != topic and _exists(cluster, job, topics):
            return topics
    raise RfmError(f"{cluster} has no job {job!r}")


def _find(cluster: Cluster, topic: str, job: str) -> tuple[JobTopics, bytes | None]:
    """Return the topics and the manifest of a job, which must exist and must read this topic."""
    topics = _stored_topics(cluster, job)
    if topics is None:
        topics = _guess_topics(cluster, topic, job)

    manifest = _job_record(cluster, topics, MANIFEST)
    record = manifest or _job_record(cluster, topics, ORIGIN)  # either describes the source
    if record:
        with suppress(Foreign):  # a damaged job can still be reset
            stored_topic = load(record, Origin).source.get("topic", topic)
            if stored_topic != topic:
                raise SettingsError(
                    f"job {job} reads topic {stored_topic}, not {topic}: check both names"
                )
    return topics, manifest
