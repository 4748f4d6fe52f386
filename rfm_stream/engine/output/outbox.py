"""Gathers everything that leaves with the next checkpoint, encoded for its sink.

Output is committed together with the positions and state that led to it, so none is sent from here.
The *relay* is a job's own topics, through which its daemons share their work and results. A run
without one has only the sinks that the user named.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from rfm_stream.blocks import Rejection
from rfm_stream.engine.intake import BROKEN_CURVE, Intake
from rfm_stream.engine.protocols import Checkpoint, Relay, Sink, partition_number
from rfm_stream.engine.state.stored import Estimate, dump
from rfm_stream.engine.status import Tally
from rfm_stream.formats.output.encoding import MessageBatch, dead_letters, encode
from rfm_stream.reasons import MISSING_FIELD, NOT_FINITE, NULL, WRONG_LENGTH
from rfm_stream.settings import Settings

if TYPE_CHECKING:  # only `watch` loads it
    from rfm_stream.engine.output.notifying import Notifier

log = logging.getLogger(__name__)

_FULL_BYTES = 32 * 1024 * 1024
_BATCH_OVERHEAD_BYTES = 200
_LOGGED_A_PERIOD = 10  # for each reason
_LOG_PERIOD = 60.0
_WRONG_COLUMNS = "if the columns were chosen wrongly, start afresh with --columns"
_KEEP = "--missing keep uses the rest of a row that has an empty cell"
_HINTS = {
    NULL: _KEEP,
    NOT_FINITE: _KEEP,
    MISSING_FIELD: f"{_KEEP}; {_WRONG_COLUMNS}",
    WRONG_LENGTH: _WRONG_COLUMNS,
    BROKEN_CURVE: "--missing keep uses the rest of a curve that lacks a value",
}


class Sinks(NamedTuple):
    """Where a job's output goes."""

    results: Sink
    outliers: Sink | None = None
    dead_letters: Sink | None = None
    relay: Relay | None = None
    incidents: Sink | None = None
    notifier: "Notifier | None" = None
    changes: Sink | None = None
    situations: Sink | None = None

    @property
    def results_are_relayed(self) -> bool:
        """Whether the sink of results is the job's own topic, which gets every result anyway."""
        return bool(self.relay and self.relay.results == self.results)


@dataclass
class PendingCommit:
    """A checkpoint, and what to show the monitor once it is committed."""

    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    tally: Tally = field(default_factory=Tally)
    # The latest result of each key, or None for a key that has expired.
    results: dict[str, Mapping[str, Any] | None] = field(default_factory=dict)
    outlying: Counter[str] = field(default_factory=Counter)  # windows, by key
    after: list[Callable[[], None]] = field(default_factory=list)  # to call once it is committed
    nbytes: int = 0


class Outbox:
    """The stages add their output to `pending`, and a checkpoint takes it all at once."""

    def __init__(self, settings: Settings, sinks: Sinks, position_word: str) -> None:
        self.sinks = sinks
        self.pending = PendingCommit()
        self._settings = settings
        self._rejection_log = RejectionLog(position_word, settings.reading.missing == "keep")

    @property
    def full(self) -> bool:
        """Whether reading should pause, and a checkpoint be made before it is due."""
        return self.pending.nbytes >= _FULL_BYTES

    def take(self) -> PendingCommit:
        commit = self.pending
        self.pending = PendingCommit()
        return commit

    def message_key(self, key: str) -> bytes:
        """A compacted topic needs a key on each message, so an unkeyed run uses its job's name."""
        reading = self._settings.reading
        if key or (reading.key and not reading.shaped):
            return key.encode()
        return (self._settings.job or "result").encode()

    def origin(self, partition: str) -> dict[str, Any]:
        """Return the fields that say where a dead letter came from."""
        number = partition_number(partition)
        return {"job": self._settings.job, "source": self._settings.source, "partition": number}

    def send(self, sink: Sink, batch: MessageBatch) -> None:
        self.pending.checkpoint.send(sink, batch)
        self.pending.nbytes += len(batch.data) + _BATCH_OVERHEAD_BYTES

    def result(
        self, key: str, fields: Mapping[str, Any], *, to_sink: bool, outlying: int = 0
    ) -> None:
        """Publish a key's result. `outlying` counts its outlying windows since the last one.

        The monitor and the relay get every result, and the user's sink only those with `to_sink`.
        """
        self.pending.outlying[key] += outlying
        self.pending.tally.outlying_windows += outlying
        self.pending.results[key] = fields
        self.pending.tally.results += 1

        relay = self.sinks.relay
        if not (to_sink or relay):
            return
        batch = self._encode_result(key, fields)
        if relay:
            self.send(relay.results, batch)
        if to_sink and not self.sinks.results_are_relayed:
            self.send(self.sinks.results, batch)

    def changes(self, key: str, changes: Sequence[Mapping[str, Any]]) -> None:
        """Publish the changes that were just found in a key's baseline."""
        self.pending.tally.changes += len(changes)
        if changes and self.sinks.changes:
            batch = encode(changes, self._settings.to_format, self.message_key(key))
            self.send(self.sinks.changes, batch)

    def repeat(self, key: str, fields: Mapping[str, Any]) -> None:
        """Send the sink a result that the job's own topic has already."""
        self.send(self.sinks.results, self._encode_result(key, fields))

    def withdraw(self, key: str) -> None:
        """Delete the result of a key that has expired."""
        self.pending.results[key] = None
        self.pending.tally.expired_keys += 1
        if self.sinks.relay:
            self.send(self.sinks.relay.results, MessageBatch(self.message_key(key), b"", ()))

    def relay(self, partition: str, key: str, first: int, payloads: Iterable[bytes | None]) -> None:
        """Send the estimates of a key's windows, numbered from `first`, to the key's owner.

        That is the daemon that fuses the key. An empty payload is no estimate, but says that the
        partition has rows of the key. None says that it no longer has.
        """
        assert self.sinks.relay
        messages = [
            dump(Estimate(key=key, partition=partition, window=window, estimate=payload))
            for window, payload in enumerate(payloads, first)
        ]
        self.send(self.sinks.relay.estimates, MessageBatch.of(self.message_key(key), messages))

    def account(self, partition: str, intake: Intake) -> None:
        """Count what was read from a partition, and log and send on what was rejected."""
        tally = self.pending.tally
        tally.records += intake.records
        tally.tombstones += intake.tombstones
        tally.skipped += intake.skipped
        if not (intake.rejections or intake.dropped):
            return

        tally.rejected.update([rejection.reason for rejection in intake.rejections])
        for rejection, records in intake.dropped:  # one dead letter may stand for several records
            tally.rejected[rejection.reason] += records
        rejections = intake.rejections + [rejection for rejection, _ in intake.dropped]
        self._rejection_log.note(partition, rejections)

        sink = self.sinks.dead_letters
        if sink:
            letters = dead_letters(rejections, self.origin(partition), sink.largest)
            self.send(sink, encode(letters, self._settings.to_format))

    def _encode_result(self, key: str, fields: Mapping[str, Any]) -> MessageBatch:
        return encode([fields], self._settings.to_format, self.message_key(key))


class RejectionLog:
    """Names the first few rejections of each reason in each minute, and counts the rest.

    A reason that first goes over the limit gets its hint, once. `position_word` is what the source
    calls a position, such as "offset" or "line".
    """

    def __init__(self, position_word: str, keeps_missing: bool = False) -> None:
        self._word = position_word
        self._hints = {WRONG_LENGTH: _WRONG_COLUMNS} if keeps_missing else dict(_HINTS)
        self._counts: Counter[str] = Counter()
        self._since = time.monotonic()

    def note(self, partition: str, rejections: Sequence[Rejection]) -> None:
        if time.monotonic() - self._since > _LOG_PERIOD:
            self._begin_period()

        counts = Counter([rejection.reason for rejection in rejections])
        if all(self._counts[reason] > _LOGGED_A_PERIOD for reason in counts):  # a flood goes on
            self._counts += counts
            return

        for rejection in rejections:
            self._counts[rejection.reason] += 1
            if self._counts[rejection.reason] <= _LOGGED_A_PERIOD:
                where = self._where(partition, rejection)
                log.warning("rejected %s (%s): %s", where, rejection.reason, rejection.detail)
            elif hint := self._hints.pop(rejection.reason, None):
                log.warning("%s", hint)

    def _begin_period(self) -> None:
        for reason, count in self._counts.items():
            if count > _LOGGED_A_PERIOD:
                log.warning("%d more were rejected as %s", count - _LOGGED_A_PERIOD, reason)
        self._counts.clear()
        self._since = time.monotonic()

    def _where(self, partition: str, rejection: Rejection) -> str:
        if rejection.position < 0:
            return f"values of key {rejection.key!r}" if rejection.key else "values"
        where = f"{self._word} {rejection.position}"
        if self._word == "offset":
            where += f" of partition {partition.rpartition('/')[2]}"
        return where
