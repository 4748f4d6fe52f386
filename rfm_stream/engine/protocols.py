"""What the engine asks of a connector: a Source, a Sink and a State.

Work and state are divided into named partitions. A checkpoint holds state changes, outputs and
source positions, and a State commits all of it or none. No call but `Sink.write` and
`State.commit`, which have a thread to themselves, may block for more than a few seconds.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rfm_stream.blocks import Block, Samples
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import Settings

Position = Mapping[str, Any]  # plain values; only the source that made it reads it
Entries = dict[str, bytes]  # one partition's state

# How the name of a partition begins: one of the source, or one of keys.
INPUT = "input/"
ESTIMATES = "estimates/"

# The names of the records of a job as a whole.
MANIFEST = "manifest"
ORIGIN = "origin"

_NO_STATE = "no state is named: give --state FILE, or a kafka:// topic and --job"


def partition_number(partition: str) -> int:
    """The number in a name such as input/3."""
    return int(partition.rpartition("/")[2])


class Rows(NamedTuple):
    """Decoded records, and where the partition goes on after them."""

    partition: str
    block: Block | Samples
    position: Position


class Estimates(NamedTuple):
    """Estimates or samples that some daemon sent through the relay, to a partition of keys."""

    partition: str
    messages: Sequence[bytes]
    position: Position


class Results(NamedTuple):
    """Published results, by message key, to score against. None withdraws one."""

    messages: Mapping[bytes, bytes | None]


class Assigned(NamedTuple):
    """The partitions to work on. Those not `kept` are loaded, and stay silent until `seek`."""

    partitions: frozenset[str]
    kept: frozenset[str] = frozenset()
    # It comes back in each checkpoint, so that the State can refuse a stale one.
    generation: Any = None


@dataclass(frozen=True)
class Rebalancing:
    """The next poll may take partitions away: commit what can be committed."""


class Ended(NamedTuple):
    """There is nothing more to read."""

    elsewhere: Mapping[bytes, bytes] = {}  # final results that other daemons may hold, by key


Event = Rows | Estimates | Results | Assigned | Rebalancing | Ended


class NothingToRead(Exception):
    """The source ended before its first record."""


class CheckpointLost(Exception):
    """A commit failed, or its outcome is unknown. Load every partition again, and go on."""


class Source:
    """Where records come from. Subclasses write `choose_layout`, `poll` and, to resume, `seek`."""

    finite = False  # publish at the end only
    whole_file = False  # one finite partition, whose samples may be in any order of time
    position_word = "record"  # what a log line calls a position

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        """Settle the columns without consuming anything. None means: ask again."""
        raise SettingsError(f"{type(self).__name__} cannot be read")

    def describe(self) -> Mapping[str, Any]:
        """Facts to keep with a new job's state. `start` gets the first that were ever kept."""
        return {}

    def recall(self, description: Mapping[str, Any]) -> None:
        """With --from latest, before `choose_layout`: the first description that was kept."""

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        """Called before the first poll, and again if another daemon corrects the layout."""

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        """The first event is `Assigned`. While paused, stay alive and deliver no records."""
        return [Ended()]

    def seek(self, partition: str, position: Position | None) -> None:
        """Go on from a committed position, or from the start."""

    def inputs(self) -> int:
        """How many input partitions there are, whichever daemons own them."""
        return 1

    def caught_up(self) -> Collection[str]:
        """The owned partitions that are known to be read to their end. None in an outage."""
        return ()

    def hold(self, partitions: Collection[str]) -> None:
        """Until the next call, deliver no records of these."""

    def close(self) -> None:
        """Release what is held."""


class Sink:
    """Where messages go. Subclasses write `write`."""

    keeps = True  # what is written outlasts the run, so an unchanged result is not sent again
    was_empty = False  # then whatever an earlier run sent is gone
    largest: int | None = None  # bytes in one message
    partitions = 1  # among which a batch may choose

    def reserve(self, size: int) -> None:
        """Make room for messages of this size, or raise SettingsError."""

    def begin(self) -> None:
        """Replace what an old run wrote, even if nothing will be written. `write` implies it."""

    def write(self, batches: Sequence[MessageBatch]) -> None:
        """Return once they are safe."""
        raise SettingsError(f"{type(self).__name__} cannot be written")

    def close(self) -> None:
        """Release what is held."""


@dataclass
class Checkpoint:
    """All that is committed together: changes and positions by partition, and outputs by sink."""

    changes: dict[str, dict[str, bytes | None]] = field(default_factory=dict)  # None deletes
    positions: dict[str, Position] = field(default_factory=dict)  # also among the changes
    outputs: dict[Sink, list[MessageBatch]] = field(default_factory=dict)
    generation: Any = None

    def change(
        self, partition: str, changes: dict[str, bytes | None], position: Position | None
    ) -> None:
        """Set a partition's changes, and the position that they stand for."""
        if changes:
            self.changes[partition] = changes
            if position is not None:
                self.positions[partition] = position

    def send(self, sink: Sink, batch: MessageBatch) -> None:
        self.outputs.setdefault(sink, []).append(batch)

    def write_outputs(self) -> None:
        for sink, batches in self.outputs.items():
            sink.write(batches)


class Relay(NamedTuple):
    """The sinks through which the daemons of one job work together."""

    estimates: Sink
    results: Sink
    dead_letters: Sink | None
    incidents: Sink | None = None
    situations: Sink | None = None


class State:
    """As it stands, this keeps nothing: the state of a run without --state or --job."""

    durable = False
    relay: Relay | None = None  # without one, estimates go straight to the fuse stage

    def manifest(self) -> bytes | None:
        """The record of the settings that shaped the state."""
        return None

    def origin(self) -> bytes | None:
        """The record of where a job with --from latest first looked."""
        return None

    def job_record(self, name: str) -> bytes | None:
        """What `agree` has kept under this name. A state without it forgets corrected shapes."""
        return None

    def agree(self, record: bytes, name: str = MANIFEST) -> bytes:
        """Keep this record unless there is one of its name already. Return the one that holds."""
        return record

    def reserve(self, size: int) -> None:
        """Make room for values of this size, or raise SettingsError."""

    def load(self, partitions: Collection[str]) -> dict[str, Entries] | None:
        """Read the state of these partitions. None means: not yet, ask again."""
        return {partition: {} for partition in partitions}

    def commit(self, checkpoint: Checkpoint) -> None:
        """Commit all of it or none. Raise CheckpointLost unless it is known to have been all."""
        checkpoint.write_outputs()

    def close(self) -> None:
        """Release what is held."""


class JobReport(NamedTuple):
    """What `rfm-stream status` shows."""

    manifest: bytes | None
    partitions: dict[str, Entries]
    lag: Mapping[str, int]
    members: int


class Connector:
    """Opens the addresses of one URL scheme. One instance serves a whole run."""

    def __init__(self, settings: Settings, status: Status) -> None:
        self.settings = settings
        self.status = status

    @staticmethod
    def compile() -> None:
        """Call each kernel of the connector's own once, for `rfm-stream compile`."""

    def source(self, address: str) -> Source:
        raise SettingsError(f"{address} cannot be a source")

    def sink(self, address: str, *, create: bool = False) -> Sink:
        raise SettingsError(f"{address} cannot be a sink")

    def state(self, address: str) -> State | None:
        """The state kept at this address. A source that keeps none gives None."""
        return None

    def inspect(self, address: str) -> JobReport:
        """Read the state at this address, for `rfm-stream status`."""
        raise SettingsError(_NO_STATE)

    def reset(self, address: str) -> None:
        """Delete the state at this address, for `rfm-stream reset`."""
        raise SettingsError(_NO_STATE)

    def close(self) -> None:
        """Release what its sources and sinks shared."""
