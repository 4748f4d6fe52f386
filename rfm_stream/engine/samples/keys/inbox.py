"""Where samples wait for the next batch of their partition.

The inbox decides which keys there are. It admits a new key unless a limit refuses it, knows how
long each key has been quiet, and lets one expire that has been quiet for too long. So does a key
that the job's shape no longer gives, since that was corrected.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import msgspec

from rfm_stream.blocks import SECOND, Rejection
from rfm_stream.engine.intake import KEY_LIMIT
from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.samples.keys.batch import Arrival, KeyBatch, KeyWork, Moment, RestoredKey
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.keys.watermarks import Watermarks
from rfm_stream.engine.state.stored import PROGRESS, Dispatch, Mark, Progress, dump, stored_progress
from rfm_stream.shaping.keys import KeySamples

_OUTDATED_AFTER = 5 * SECOND  # sooner than any silence


class Parcel(NamedTuple):
    """Samples of many keys, read from one input partition."""

    keys: Sequence[KeySamples]
    mark: Mark | None  # how far that input has been read, as of these samples
    sent: float  # when they were read, in Unix time


class Inbox:
    """Gathers parcels, and turns all that it has gathered into a batch."""

    def __init__(self, rules: KeyRules, partition: str) -> None:
        self._rules = rules
        self._partition = partition
        self.watermarks = Watermarks()
        self.progress = Progress()
        self._saved_progress = Progress()
        self._heard: dict[str, float] = {}  # every key, and when its last samples were read
        self._listened: dict[str, float] = {}  # and that time as `Watermarks.listened` counts it
        # The keys whose last samples were read by an earlier shape, each with its epoch.
        self._outdated: dict[str, int] = {}
        self._groups: dict[str, str] = {}  # of each key that has one
        self._members: dict[str, dict[str, None]] = {}  # by group

        # Since the last batch:
        self.held = 0  # samples
        self._arrivals: dict[str, list[Arrival]] = {}
        self._refused: list[Rejection] = []
        self.dispatches: list[Dispatch] = []

    @property
    def keys(self) -> Collection[str]:
        """The partition's keys, in the order in which they were admitted."""
        return self._heard.keys()

    @property
    def groups(self) -> Collection[str]:
        return self._members.keys()

    def restore(self, entries: Entries, keys: Sequence[RestoredKey]) -> None:
        keys = [restored for restored in keys if not restored.is_group]
        for restored in keys:
            self._set_group(restored.key, restored.standing.group)
        self.progress = stored_progress(entries)
        self._saved_progress = msgspec.structs.replace(self.progress)
        self._heard = {restored.key: restored.standing.heard for restored in keys}
        # The job listened until it last heard any key.
        stopped = max(self._heard.values(), default=0.0)
        self.watermarks.note_hearing(stopped)
        self._listened = {key: heard - stopped for key, heard in self._heard.items()}
        self._outdated = {
            restored.key: restored.standing.keyed_since
            for restored in keys
            if restored.standing.keyed_since < self.progress.keyed_since
        }

    def accept(self, parcel: Parcel, refusal: Callable[[], str | None] = lambda: None) -> None:
        """Hold a parcel's samples. `refusal` is asked about each new key, and says why not."""
        keyed_since = parcel.mark.keyed_since if parcel.mark else self.progress.keyed_since
        if parcel.mark and keyed_since > self.progress.keyed_since:
            self._outdated = dict.fromkeys(self._heard, self.progress.keyed_since) | self._outdated
            self.progress.keyed_since = keyed_since
            self.progress.renamed_since = parcel.mark.renamed_since
        listened = self.watermarks.listened(parcel.sent)

        for samples in parcel.keys:
            key = samples.key
            self.held += len(samples.times)

            if key and key not in self._heard:
                cause = refusal()
                if cause:
                    self._refused += samples.rejections(KEY_LIMIT, cause)
                    continue

            # A key stays in its first group, until the job's shape is corrected.
            if key in self._outdated or (samples.membership.group and key not in self._groups):
                self._set_group(key, samples.membership.group)

            arrival = Arrival(samples, parcel.sent, self._quiet(key))
            self._arrivals.setdefault(key, []).append(arrival)
            self._heard[key] = max(self._heard.get(key, 0.0), parcel.sent)
            self._listened[key] = max(self._listened.get(key, listened), listened)
            if keyed_since < self.progress.keyed_since:
                self._outdated[key] = keyed_since
            else:
                self._outdated.pop(key, None)

        if parcel.mark:
            self.watermarks.note(parcel.mark, parcel.sent)

    def take(self, moment: Moment, keys: Iterable[str] | None = None) -> KeyBatch:
        """Begin a batch with all that has arrived, for every key or for some and their peers."""
        self.watermarks.note_hearing()
        has_all_keys = keys is None
        keys = list(self._heard) if keys is None else self._with_peers(keys)
        batch = KeyBatch(
            self._partition,
            moment,
            works=[self._work_of(key, moment) for key in keys],
            watermark=self.watermarks.watermark,
            heard_by=self.watermarks.heard_by,
            listened=self.watermarks.quiet(0.0),
            has_all_keys=has_all_keys,
            dispatches=self.dispatches,
            samples=self.held,
            rejections=self._refused,
            position=self.progress.position,
        )
        self.held = 0
        self._refused = []
        self.dispatches = []
        return batch

    def record_progress(self, batch: KeyBatch) -> None:
        """Count a closed batch's rejections, and add the progress to its changes if it is new."""
        self.progress.rejected += len(batch.rejections)
        if self.progress != self._saved_progress:
            self._saved_progress = msgspec.structs.replace(self.progress)
            batch.changes[PROGRESS] = dump(self.progress)

    def forget(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._heard.pop(key, None)
            self._listened.pop(key, None)
            self._outdated.pop(key, None)
            self._set_group(key, "")

    def _set_group(self, key: str, group: str) -> None:
        if former := self._groups.pop(key, ""):
            del self._members[former][key]
            if not self._members[former]:
                del self._members[former]
        if group:
            self._groups[key] = group
            self._members.setdefault(group, {})[key] = None

    def _with_peers(self, keys: Iterable[str]) -> dict[str, None]:
        chosen = dict.fromkeys(key for key in keys if key in self._heard)
        for group in dict.fromkeys(self._groups.get(key, "") for key in list(chosen)):
            chosen |= self._members.get(group, {})
        return chosen

    def _work_of(self, key: str, moment: Moment) -> KeyWork:
        work = KeyWork(key, self._arrivals.pop(key, ()), self._heard[key], self._quiet(key))
        work.group = self._groups.get(key, "")
        renamed_since = self.progress.renamed_since
        if (
            key in self._outdated
            and renamed_since is not None
            and self._outdated[key] >= renamed_since
        ):
            work.may_have_moved = True  # only its group has changed
        elif key in self._outdated:
            work.expired = moment.is_end or work.quiet > _OUTDATED_AFTER
        elif work.arrivals:
            work.keyed_since = self.progress.keyed_since

        expiry = self._rules.expiry
        work.expired |= expiry is not None and work.quiet > expiry * SECOND
        return work

    def _quiet(self, key: str) -> int:
        """The microseconds in which a key could have been heard again, and was not."""
        if not self._rules.live or key not in self._listened:
            return 0
        return round(SECOND * self.watermarks.quiet(self._listened[key]))
