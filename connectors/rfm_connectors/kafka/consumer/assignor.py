"""Shares out each topic's partitions evenly, and moves as few as that allows.

The client's own sticky assignor evens out a job's two topics together, so one daemon may get all
the input and another all the fusing.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.coordinator.assignors.abstract import (
    AbstractPartitionAssignor,
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
)

_Shares = dict[str, list[TopicPartition]]  # by member


class _Claim(NamedTuple):
    """What a member last had. It sends this to the group's leader as a JSON array."""

    generation: int
    partitions: list[TopicPartition]

    @classmethod
    def decode(cls, data: bytes) -> "_Claim":
        generation, partitions = json.loads(data)
        return cls(generation, [TopicPartition(topic, number) for topic, number in partitions])


def assign_evenly(
    partitions: Collection[TopicPartition], claims: Mapping[str, Collection[TopicPartition]]
) -> _Shares:
    """Give each member its share. `claims` holds what each has now, and the first claim wins."""
    owners: dict[TopicPartition, str] = {}
    for member, claimed in claims.items():
        for partition in claimed:
            owners.setdefault(partition, member)

    shares: _Shares = {member: [] for member in claims}
    for topic in sorted({partition.topic for partition in partitions}):
        of_topic = sorted(partition for partition in partitions if partition.topic == topic)
        _share_out(of_topic, owners, shares)
    return shares


def _share_out(
    partitions: list[TopicPartition], owners: Mapping[TopicPartition, str], shares: _Shares
) -> None:
    """Add one topic's partitions to the members' shares."""
    held: _Shares = {member: [] for member in shares}
    free = []
    for partition in partitions:
        if partition in owners:
            held[owners[partition]].append(partition)
        else:
            free.append(partition)

    # If the partitions do not divide evenly, some members get one more. First come those that have
    # it already, so that it need not move, and then those that have least of the other topic.
    least, left_over = divmod(len(partitions), len(shares))
    members = sorted(
        shares, key=lambda member: (len(held[member]) <= least, len(shares[member]), member)
    )
    quotas = dict.fromkeys(members, least)
    for member in members[:left_over]:
        quotas[member] += 1

    for member, quota in quotas.items():
        free += held[member][quota:]
    for member, quota in quotas.items():
        share = held[member][:quota]
        while len(share) < quota:
            share.append(free.pop(0))
        shares[member] += share


class EvenStickyAssignor(AbstractPartitionAssignor):
    """Offers `assign_evenly` to the client. Only the group's leader is asked to `assign`."""

    name = "rfm-even-sticky-1"  # the number is the version of the claim that a member sends

    def __init__(self) -> None:
        self._claim = _Claim(generation=-1, partitions=[])

    def metadata(self, topics: Collection[str]) -> ConsumerProtocolSubscription:
        return ConsumerProtocolSubscription(0, sorted(topics), json.dumps(self._claim).encode())

    def on_assignment(self, assignment: ConsumerProtocolAssignment, generation: int) -> None:
        self._claim = _Claim(generation, list(assignment.partitions()))

    def assign(self, cluster: Any, members: Sequence[Any]) -> dict[str, ConsumerProtocolAssignment]:
        # All members read the same topics, since a daemon with others is refused before it joins.
        topics = {topic for member in members for topic in member.metadata.topics}
        partitions = set()
        for topic in topics:
            for number in cluster.partitions_for_topic(topic) or ():
                partitions.add(TopicPartition(topic, number))

        claims = {
            member.member_id: _Claim.decode(bytes(member.metadata.user_data)) for member in members
        }
        # A member that has missed a generation may claim what has since gone to another.
        newest_first = sorted(claims, key=lambda member: -claims[member].generation)
        claimed = {member: claims[member].partitions for member in newest_first}
        shares = assign_evenly(partitions, claimed)
        return {member: _as_assignment(share) for member, share in shares.items()}


def _as_assignment(share: list[TopicPartition]) -> ConsumerProtocolAssignment:
    numbers_by_topic = defaultdict(list)
    for topic, number in sorted(share):
        numbers_by_topic[topic].append(number)
    return ConsumerProtocolAssignment(0, list(numbers_by_topic.items()), b"")
