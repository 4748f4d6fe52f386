"""Every record that the engine stores or relays. See docs/stored-formats.md.

Each is a msgpack map that carries `format`. A released layout never changes meaning: a new field
needs a default, and anything more needs a new version and a migration in `load`.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from rfm_stream.blocks import ALONE, Membership
from rfm_stream.errors import Foreign, RfmError
from rfm_stream.fleet.reports import Enrolment, Report
from rfm_stream.fleet.sightings import Sighting
from rfm_stream.formats.options import Layout

log = logging.getLogger(__name__)

# Version 2 adds samples and missing cells. A job with neither is still stored as version 1.
FORMAT = 2
# Version 3 adds the detector's pieces, and only they carry it. An earlier release would pass over
# them, and lose the open incidents.
DETECTOR_FORMAT = 3
# Version 4 adds epochs, and kinds of column. Later manifests and the pieces of ticks carry it.
EPOCH_FORMAT = 4
# Version 5 adds groups and situations. A manifest carries it if it has groups, since an earlier
# release would send their keys to other partitions.
FLEET_FORMAT = 5
NEWEST_FORMAT = FLEET_FORMAT
# Half of a broker's usual limit, so that state needs no special topic setting.
PIECE_BYTES = 512 * 1024

# The names in a partition's state, or how they begin.
PROGRESS = "progress"
ROWS = "rows/"
POINTS = "points/"
UNSCORED = "unscored/"
STORE = "store/"
STANDING = "standing"  # among a key's pieces
CLOCK = "clock"  # and among those of a group's own key


class Stored(Struct, kw_only=True):
    """What every record has."""

    format: int = 1


class Manifest(Stored):
    """What shaped the state. `settings` is keyed by option name."""

    settings: dict[str, Any]
    layout: Layout
    source: dict[str, Any]
    asked: tuple[str, ...] = ()  # --columns as given, where one name may stand for a vector
    epoch: int = 0
    keyed_since: int = 0  # the epoch since which the same fields have been the key
    grouped_since: int = 0  # and the group

    @property
    def routed_since(self) -> int:
        """The epoch since which each key has gone to the same partition."""
        return max(self.keyed_since, self.grouped_since)


class Origin(Stored):
    """The source at a job's first start with --from latest, which may be long before a manifest."""

    source: dict[str, Any]


class Progress(Stored):
    """How far a partition has been read, and what was met on the way."""

    position: dict[str, Any] | None = None
    records: int = 0
    rejected: int = 0
    tombstones: int = 0
    expired_windows: int = 0  # fused for keys that have since expired
    # The newest that a partition of keys has met, as `Mark` has them.
    keyed_since: int = 0
    renamed_since: int | None = None


class Appended(Struct, array_like=True):
    """Waiting rows of one key. `fresh` drops what came before; `data` None forgets the key."""

    key: str
    fresh: bool
    data: bytes | None
    taken: int = 0
    seen: float = 0.0


class Chunk(Stored):
    """One record of a journal."""

    entries: list[Appended]


class Segment(Stored):
    """Consecutive estimates of one key, and its standing after them. `stored` 0: it expired."""

    estimates: bytes
    sequence: int
    stored: int
    sent: int
    sent_to: int
    feeders: list[str]
    memory: bytes


class Estimate(Stored):
    """One window's estimate on its way to the fuse stage.

    An empty one says that the partition has rows of the key, and None that it no longer has.
    """

    key: str
    partition: str
    window: int
    estimate: bytes | None


class Piece(Stored):
    """Part of one key's state in a job of samples."""

    data: bytes


class Pause(NamedTuple):
    """A time in which a key sent nothing, in microseconds."""

    length: int
    end: int

    @property
    def start(self) -> int:
        return self.end - self.length


class KeyStanding(Stored):
    """What `status` shows of a key in a job of samples, and how its silence is judged."""

    rows: int = 0
    sequence: int = 0  # windows fused
    stored: int = 0  # windows in its store
    waiting: int = 0  # samples in open ticks
    heard: float = 0.0  # when the last was read, in Unix time
    last_row: int | None = None  # its time
    pauses: list[Pause] = []  # the longest of late, shortest first
    silent_since: int | None = None  # when its incident opened
    given_up: bool = False  # silent for so long that this is its new normal
    keyed_since: int = 0  # of the manifest by which its last samples were read
    group: str = ""
    is_in_step: bool = True  # its last row was closed with those of its peers
    sightings: list[Sighting] = []  # of its labels
    enrolled: Enrolment | None = None  # as it counts among the job's keys
    names_silence: bool = False  # its id says that it is one. An earlier release's did not.

    @property
    def is_silent(self) -> bool:
        """Whether an incident of silence is open."""
        return self.silent_since is not None and not self.given_up


class RelayedKey(Struct, array_like=True):
    """Samples of one key. `runs` has a time, an origin and a count for each run of them."""

    key: str
    names: list[str]
    kinds: list[str]
    runs: bytes
    codes: bytes
    values: bytes
    membership: Membership = ALONE


class Mark(Struct, array_like=True, frozen=True):
    """How far an input partition has been read, as of all that it has relayed."""

    partition: int
    inputs: int
    watermark: int | None
    caught_up: bool
    keyed_since: int = 0  # the `routed_since` of its daemon's manifest
    renamed_since: int | None = None  # and its `keyed_since`, where that is earlier


class Dispatch(Struct, array_like=True):
    """Reports of one partition of keys, on their way to the daemon that makes situations."""

    partition: int
    sent: int  # how many reports it has ever sent, by the end of this checkpoint
    horizon: float | None  # in a checkpoint's last dispatch
    reports: list[Report | Enrolment]


class Relayed(Stored):
    """Samples on their way to their keys' partition."""

    sent: float
    keys: list[RelayedKey]
    mark: Mark | None = None
    dispatch: Dispatch | None = None


Record = TypeVar("Record", bound=Stored)
dump = msgspec.msgpack.Encoder().encode


def load(data: bytes, kind: type[Record]) -> Record:
    """Decode a record. Raises Foreign if it is damaged, and RfmError if its format is newer."""
    name = kind.__name__.lower()
    try:
        version = msgspec.msgpack.decode(data, type=Stored).format
        if version > NEWEST_FORMAT:
            raise RfmError(
                f"a stored {name} has format {version} and this release reads up to "
                f"{NEWEST_FORMAT}: "
                "upgrade rfm-stream"
            )
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Foreign(f"a stored {name} is damaged or not ours: {error}") from error


def stored_progress(entries: Mapping[str, bytes]) -> Progress:
    """A partition's progress, which is at the start if none is stored."""
    return load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()


def own_messages(messages: Iterable[bytes], kind: type[Record], partition: str) -> Iterator[Record]:
    """Decode the relay's messages, and skip any stray one, or it would stop the job for good."""
    strays = 0
    for message in messages:
        try:
            yield load(message, kind)
        except Foreign:
            strays += 1
    if strays:
        what = "estimates" if kind is Estimate else "samples"
        log.error("messages on %s that are no %s were skipped: %d", partition, what, strays)
