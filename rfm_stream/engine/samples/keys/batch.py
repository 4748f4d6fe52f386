"""The batch that passes through the stages of keys, and the methods that every such stage has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

from rfm_stream.blocks import Rejection
from rfm_stream.engine.protocols import Position
from rfm_stream.engine.samples.models.outcome import Outcome
from rfm_stream.engine.state.pieces import Change
from rfm_stream.engine.state.stored import CLOCK, Dispatch, KeyStanding
from rfm_stream.engine.status import Loss
from rfm_stream.fleet.names import Labels
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.keys import KeySamples

if TYPE_CHECKING:  # only `watch` loads it
    from rfm_stream.detection.announcing import News
    from rfm_stream.detection.company import Company
    from rfm_stream.detection.detector import Placed
    from rfm_stream.fleet.news import Turn


class Closing(Enum):
    """Which of a key's open ticks a batch closes."""

    PASSED = auto()  # those that the input has passed by the grace
    COMPLETE = auto()  # also the newest one, if it has a value in every column
    END_FOR_NOW = auto()  # all of them, though a later run or call may bring more samples
    END_FOR_GOOD = auto()  # all of them, and no more samples will ever come


class Moment(NamedTuple):
    """When a batch is made, and how far it goes."""

    now: float  # Unix time
    closing: Closing = Closing.PASSED
    notes: Sequence[str] = ()  # for the last results, at the end of the input

    @property
    def is_end(self) -> bool:
        return self.closing in (Closing.END_FOR_NOW, Closing.END_FOR_GOOD)


class Arrival(NamedTuple):
    """Samples of one key that reached its partition together."""

    samples: KeySamples
    sent: float  # when they were read, in Unix time
    quiet_before: int  # microseconds for which the key had sent nothing


@dataclass(slots=True)
class KeyWork:
    """One key's share of a batch. Each stage reads what the earlier ones wrote, and adds to it."""

    key: str

    # From the inbox.
    arrivals: Sequence[Arrival] = ()
    heard: float = 0.0  # when its last samples were read, in Unix time
    quiet: int = 0  # microseconds for which it has sent nothing
    # It is to be forgotten. Later stages say so too: of a key that has failed its trial, that has
    # ended in its group, or that has moved.
    expired: bool = False
    may_have_moved: bool = False  # to another partition, with its new group
    keyed_since: int | None = None  # of the manifest by which its arrivals were read
    group: str = ""

    # From the tick stage.
    standing: KeyStanding = field(init=False)
    every: int | None = None  # the length of its ticks, once that is known
    rows: Sequence[KeyRows] = ()
    is_closed: bool = False  # its group has made those
    closed_samples: int = 0  # how many left its open ticks
    lost_samples: int = 0  # how many were rejected
    has_moved_on: bool = False  # it has made rows, or sent a later time than any that is open
    width: int = 0  # its columns

    # From the fleet stage. A group as a whole is one more key, with no samples and no standing.
    is_group: bool = False
    has_news: bool = False  # though it may have no sample and no row
    company: "Company | None" = None
    members: Sequence["KeyWork"] = ()  # of a group
    turns: Sequence["Turn"] = ()  # and which of them begin or end

    # From the detector.
    placed: Sequence["Placed"] = ()  # the rows, once it has made room for them
    news: tuple["News", ...] = ()
    born: int | None = None  # when it took up another key's baseline, or dropped its own
    ended: int | None = None

    # From the silence stage: the message that opens or closes an incident, or both.
    silences: tuple[dict[str, Any], ...] = ()

    # For the model stage, and for every stage's `save`. Most keys are idle at most checkpoints,
    # so these are made only for one to which something has happened.
    outcome: Outcome = field(init=False)
    changes: list[Change] = field(init=False)

    @property
    def labels(self) -> Labels:
        """All that the key has had of late, and so may stand in its columns' names."""
        sightings = self.standing.sightings
        if len(sightings) == 1:
            return sightings[0].labels
        return tuple(label for sighting in sightings for label in sighting.labels)


class GroupWork(NamedTuple):
    """One group's share of a batch."""

    own: KeyWork
    members: Sequence[KeyWork]  # all of them
    every: int
    ticks: range  # that they have closed together, counted from the epoch


@dataclass(slots=True)
class KeyBatch:
    """What the keys of one partition have to do at one checkpoint."""

    partition: str
    moment: Moment
    works: list[KeyWork]

    # How far the inputs have been read: see `Watermarks`.
    watermark: float = 0.0
    heard_by: float = 0.0
    listened: float = 0.0
    has_all_keys: bool = True

    groups: list[GroupWork] = field(default_factory=list)

    # For situations: see `SituationStage`.
    horizon: float = -math.inf
    dispatches: list[Dispatch] = field(default_factory=list)
    situations: list[dict[str, Any]] = field(default_factory=list)
    joined: tuple[int, int] | None = None  # how far open ones have been followed, and their tick

    samples: int = 0  # that arrived since the last batch
    rejections: list[Rejection] = field(default_factory=list)  # samples that gave no cell
    gone: list[str] = field(default_factory=list)  # keys that failed their trial

    # The partition's own state as of this batch, as opposed to that of its keys.
    changes: dict[str, bytes | None] = field(default_factory=dict)
    position: Position | None = None


@dataclass(slots=True)
class RestoredKey:
    """One key of a partition that is being loaded."""

    key: str
    pieces: dict[str, bytes]  # each stage takes its own out

    standing: KeyStanding = field(init=False)
    result: Mapping[str, Any] | None = None
    open_deviations: Sequence[Mapping[str, Any]] = ()
    open_silence: Mapping[str, Any] | None = None
    is_group: bool = field(init=False)  # then it has no standing

    def __post_init__(self) -> None:
        self.is_group = CLOCK in self.pieces


@dataclass(slots=True)
class Census:
    """What the stages hold, summed over keys."""

    keys: int = 0
    groups: int = 0
    learning_keys: int = 0
    silent_keys: int = 0
    open_samples: int = 0
    stored_windows: int = 0
    store_capacity: int = 0
    held_bytes: int = 0
    most_rows: int = 0  # that any one key has made
    fault: str | None = None  # why some key will have no result
    open_deviations: list[Mapping[str, Any]] = field(default_factory=list)
    losses: dict[str, Loss] = field(default_factory=dict)


class KeyStage(ABC):
    """One step in the way from a key's samples to its incidents or results.

    A stage keeps its own state for all the keys of its partition, and every method takes many keys
    at once. `save`, and `process` of a stage that runs in the pool, are called on several threads
    at a time, each with different keys. `measure` may be called meanwhile, so it goes through a
    copy of any dict that they add to.
    """

    def restore(self, keys: Sequence[RestoredKey]) -> None:  # noqa: B027
        """Take up the stored state of these keys."""

    def prepare(self, batch: KeyBatch) -> None:  # noqa: B027
        """Do on one thread what a stage of the pool cannot do on several."""

    @abstractmethod
    def process(self, batch: KeyBatch) -> None:
        """Do this stage's work on the batch, and leave in it what the next stages need."""

    def save(self, batch: KeyBatch) -> None:  # noqa: B027
        """Add to each key's `changes` what must be stored. Every stage has processed the batch."""

    def forget(self, keys: Collection[str]) -> None:  # noqa: B027
        """Free the memory of keys that have expired."""

    def measure(self, census: Census) -> None:  # noqa: B027
        """Add what this stage holds to the census."""
