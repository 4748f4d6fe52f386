"""The topics that a job owns: their names, their numbers of partitions and their settings."""

from collections.abc import Mapping
from typing import NamedTuple

from rfm_connectors.kafka.config.address import check_name

_MEGABYTE = 1024 * 1024
_LONGEST_JOB_NAME = 200  # which leaves room for a suffix in a topic's 249 characters
_FEWEST_KEYED_PARTITIONS = 6

ROOMY_BYTES = 8 * _MEGABYTE
ROOMY = {"max.message.bytes": str(ROOMY_BYTES)}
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
    """How a topic is to be made."""

    partitions: int
    settings: Mapping[str, str]


class JobTopics(NamedTuple):
    """The names of a job's topics. `name in topics` tells whether a topic is one of them."""

    state: str
    relay: str  # takes a key's estimates, or a shaped job's samples, to the daemon that owns it
    results: str
    dead_letters: str
    incidents: str | None = None
    situations: str | None = None  # which a job can do without

    @classmethod
    def of(cls, job: str, *, shaped: bool = False, incidents: bool = False) -> "JobTopics":
        check_name("--job", job, _LONGEST_JOB_NAME)
        return cls(
            state=f"{job}.state",
            relay=f"{job}.samples" if shaped else f"{job}.estimates",
            results=f"{job}.results",
            dead_letters=f"{job}.dead-letters",
            incidents=f"{job}.incidents" if incidents else None,
            situations=f"{job}.situations" if incidents else None,
        )

    def wanted(self, inputs: int, *, keyed: bool, dead_letters: bool) -> dict[str, TopicSpec]:
        """Say how each topic is to be made, for an input of so many partitions."""
        relays = max(inputs, _FEWEST_KEYED_PARTITIONS) if keyed else 1
        wanted = {
            # Partition 0 is for the job's own records, and each partition of work has another.
            self.state: TopicSpec(1 + inputs + relays, _COMPACTED),
            self.relay: TopicSpec(relays, _QUEUE),
            self.results: TopicSpec(relays, _COMPACTED),
        }
        if dead_letters:
            wanted[self.dead_letters] = TopicSpec(1, ROOMY)
        if self.incidents:
            wanted[self.incidents] = TopicSpec(1, ROOMY)
        return wanted
