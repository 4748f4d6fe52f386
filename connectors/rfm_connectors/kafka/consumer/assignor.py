"""Shares out each topic evenly, and moves as few partitions as that allows.

The client's own sticky assignor evens out the two topics together, so one daemon may get all the
input and another all the fusing.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from kafka import TopicPartition
from kafka.coordinator.assignors.abstract import (
    AbstractPartitionAssignor,
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
)


def assign_evenly(
    partitions: Collection[TopicPartition], claims: Mapping[str, Collection[TopicPartition]]
) -> dict[str, list[TopicPartition]]:
    """`claims` holds what each member has now. Of two that claim a partition, the first wins."""
    shares: dict[str, list[TopicPartition]] = {member: [] for member in claims}
    owners = {each: member for member in reversed(list(claims)) for each in claims[member]}
    for topic in sorted({each.topic for each in partitions}):
        held: dict[str | None, list[TopicPartition]] = defaultdict(list)
        for partition in sorted(each for each in partitions if each.topic == topic):
            held[owners.get(partition)].append(partition)
        least, extra = divmod(sum(map(len, held.values())), len(shares))
        members = sorted(shares, key=lambda m: (len(held[m]) <= least, len(shares[m]), m))
        quotas = {member: least + (rank < extra) for rank, member in enumerate(members)}
        free = held[None] + [each for member in members for each in held[member][quotas[member] :]]
        for member, quota in quotas.items():
            kept = held[member][:quota]
            shares[member] += kept + [free.pop(0) for _ in range(quota - len(kept))]
    return shares


class EvenStickyAssignor(AbstractPartitionAssignor):
    name = "rfm-even-sticky-1"  # the number is the version of the claim that a member sends

    def __init__(self) -> None:
        self._claim: tuple[int, list[TopicPartition]] = -1, []

    def metadata(self, topics: Collection[str]) -> Any:
        return ConsumerProtocolSubscription(0, sorted(topics), json.dumps(self._claim).encode())

    def on_assignment(self, assignment: Any, generation: int) -> None:
        self._claim = generation, list(assignment.partitions())

    def assign(self, cluster: Any, members: Sequence[Any]) -> dict[str, Any]:
        """A member with other topics than the job's is refused before it joins."""
        partitions = {
            TopicPartition(topic, number)
            for member in members
            for topic in member.metadata.topics
            for number in cluster.partitions_for_topic(topic) or ()
        }
        claims = {each.member_id: json.loads(bytes(each.metadata.user_data)) for each in members}
        newest_first = sorted(claims, key=lambda member: -claims[member][0])
        owned = {member: [TopicPartition(*p) for p in claims[member][1]] for member in newest_first}
        assignments = {}
        for member, share in assign_evenly(partitions, owned).items():
            by_topic = defaultdict(list)
            for topic, number in sorted(share):
                by_topic[topic].append(number)
            assignments[member] = ConsumerProtocolAssignment(0, list(by_topic.items()), b"")
        return assignments
