"""Questions about a consumer group, which can be asked without joining it."""

from kafka import TopicPartition, errors

from rfm_connectors.kafka.cluster.client import Cluster


def committed_offsets(cluster: Cluster, group: str) -> dict[TopicPartition, int]:
    answer = cluster.ask(lambda: cluster.admin.list_group_offsets({group: None}))
    return {partition: commit.offset for partition, commit in answer[group].items()}


def count_members(cluster: Cluster, group: str) -> int:
    """Count the group's members. A group that does not exist has none."""

    def question() -> int:
        description = cluster.admin.describe_groups([group])[group]
        error = description.get("error") or ""  # the client gives it as text
        if "GroupAuthorizationFailed" in error:
            raise errors.GroupAuthorizationFailedError(group)
        if error and "GroupIdNotFound" not in error:
            raise errors.KafkaError(error)
        return len(description.get("members") or ())

    return cluster.ask(question)
