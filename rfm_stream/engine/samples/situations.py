"""The stage that brings all incidents of a job together, and makes situations of them.

The daemon that has the first partition of keys does the joining. Each partition sends it its
reports and its *horizon*: the event time before which it has no more. They go directly if the
daemon is the same, and else through the relay. A horizon counts once all the reports before it have
arrived, so neither way can overtake the other.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from rfm_stream.detection.state import NEVER
from rfm_stream.engine.output.outbox import Outbox
from rfm_stream.engine.protocols import Entries, partition_number
from rfm_stream.engine.samples.keys.batch import KeyBatch
from rfm_stream.engine.stages import LOCAL_STORE
from rfm_stream.engine.state.pieces import PieceSet, stored_pieces
from rfm_stream.engine.state.stored import (
    FLEET_FORMAT,
    FORMAT,
    PIECE_BYTES,
    Dispatch,
    Relayed,
    dump,
)
from rfm_stream.fleet.joining import Joiner
from rfm_stream.fleet.reports import Enrolment, Report
from rfm_stream.fleet.situation import Roster
from rfm_stream.formats.output.encoding import MessageBatch

_HOME = "situations/"  # how its names in a partition's state begin
_PATIENCE = 60.0  # seconds for which a slow partition is waited for, while all inputs are read
_REMINDER = 2.0  # seconds after which a horizon is sent again, in case the owner is new


class _Sender:
    """What one partition of keys has told the owner."""

    def __init__(self, pieces: dict[str, bytes]) -> None:
        self.stored = PieceSet("", "sent", FLEET_FORMAT, _HOME)
        own = self.stored.take_own(pieces)
        self.sent: int = msgspec.msgpack.decode(own[""], type=int) if own else 0  # reports, ever
        self.horizon: float | None = None
        self.sent_at = -math.inf  # Unix time


class _Claim(NamedTuple):
    """A partition's latest horizon, which counts once so many of its reports have arrived."""

    reports: int
    horizon: float


class _Wait(NamedTuple):
    """Since this reading of the clock, something has waited for all to reach this event time."""

    since: float
    time: int


class _Owner:
    """The joiner, and how far each partition has come."""

    def __init__(self, pieces: dict[str, bytes], job: str | None, partitions: int) -> None:
        self.stored = PieceSet("", "joined.", FLEET_FORMAT, _HOME)
        own = self.stored.take_own(pieces)
        self.joiner = Joiner()
        self._received = [0] * partitions
        if own:
            self.joiner = msgspec.msgpack.decode(own["joiner"], type=Joiner)
            self.joiner.roster = msgspec.msgpack.decode(own["roster"], type=Roster)
            self._received = msgspec.msgpack.decode(own["received"], type=list[int])
        self.joiner.job = job
        self._horizons = [-math.inf] * partitions
        self._claims = [_Claim(0, -math.inf)] * partitions
        self._waits: deque[_Wait] = deque()
        self._newest: float = NEVER  # of all the times that it has heard of
        self._until = -math.inf
        self._every = 0  # the tick of the last report
        self.has_changed = False

    @property
    def joined(self) -> tuple[int, int] | None:
        """The event time up to which open situations are known to be so, and a tick's length."""
        reports = (next(iter(each.incidents.values())) for each in self.joiner.situations)
        self._every = max((report.every for report in reports), default=self._every)
        time = min(self._until, self._newest)
        return (int(time), self._every) if time > NEVER else None

    @property
    def horizon(self) -> float:
        return min(self._horizons)

    def accept(self, dispatch: Dispatch) -> None:
        number = dispatch.partition
        self.joiner.waiting += dispatch.reports
        self.has_changed |= bool(dispatch.reports)
        self._received[number] += len(dispatch.reports)
        if dispatch.horizon is not None and dispatch.sent >= self._claims[number].reports:
            self._claims[number] = _Claim(dispatch.sent, dispatch.horizon)
        sent, horizon = self._claims[number]
        times = [report.time for report in dispatch.reports]
        self._newest = max(self._newest, *times, horizon if horizon < math.inf else NEVER)
        if self._received[number] >= sent:
            self._horizons[number] = horizon

    def advance(self, listened: float) -> list[dict[str, Any]]:
        """`listened` is a clock that runs only while every input is read to its end."""
        until = self.horizon
        awaited = self.joiner.awaited
        if awaited is not None and not (self._waits and self._waits[-1].time >= awaited):
            self._waits.append(_Wait(listened, awaited))
        while self._waits and (self._waits[0].time <= until or self._is_overdue(listened)):
            until = max(until, self._waits.popleft().time)

        self._until = until
        waiting = len(self.joiner.waiting)
        messages = self.joiner.advance(until)
        self.has_changed |= len(self.joiner.waiting) != waiting or self.joiner.awaited != awaited
        self.has_changed |= bool(messages)
        return messages

    def pieces(self) -> dict[str, Any]:
        parts = {"joiner": self.joiner, "roster": self.joiner.roster, "received": self._received}
        return {name: dump(part) for name, part in parts.items()}

    def _is_overdue(self, listened: float) -> bool:
        return listened - self._waits[0].since > _PATIENCE


class SituationStage:
    """Takes judged batches, and leaves the messages of situations in that of the owner.

    Without an `outbox`, there is no relay and nothing is stored.
    """

    def __init__(
        self, job: str | None, outbox: Outbox | None = None, durable: bool = False
    ) -> None:
        self._job = job
        self._outbox = outbox
        self._durable = durable
        self._relay = outbox.sinks.relay.estimates if outbox and outbox.sinks.relay else None
        self._senders: dict[str, _Sender] = {}
        self._owner: _Owner | None = None
        self.has_ended = False  # this daemon's keys have had their last rows

    @property
    def awaits_others(self) -> bool:
        """Whether other daemons may yet send something, now that this one has ended."""
        return self._owner is not None and self._owner.horizon < math.inf

    @property
    def is_waiting(self) -> bool:
        """Whether a later horizon could bring a message."""
        return self._owner is not None and self._owner.joiner.awaited is not None

    @property
    def open_count(self) -> int:
        situations = self._owner.joiner.situations if self._owner else []
        return sum(situation.told is not None for situation in situations)

    def open_in(self, partition: str) -> list[dict[str, Any]]:
        """The open situations, if this partition is the one that has them."""
        is_home = partition == LOCAL_STORE
        return self._owner.joiner.open_messages() if self._owner and is_home else []

    def restore(self, partition: str, entries: Entries) -> None:
        pieces = stored_pieces(entries, _HOME).get("", {})
        self._senders[partition] = _Sender(pieces)
        if partition == LOCAL_STORE:
            self._owner = _Owner(pieces, self._job, self._relay.partitions if self._relay else 1)

    def drop(self, partitions: Collection[str]) -> None:
        for partition in partitions:
            self._senders.pop(partition, None)
        if LOCAL_STORE in partitions:
            self._owner = None

    def process(self, batches: Sequence[KeyBatch]) -> None:
        home = next((batch for batch in batches if batch.partition == LOCAL_STORE), None)
        for batch in batches:
            dispatches = self._dispatches(batch)
            if home:
                home.dispatches += dispatches
            elif dispatches and self._outbox and self._relay:
                now = batch.moment.now
                messages = [
                    dump(Relayed(now, [], None, each, format=FORMAT)) for each in dispatches
                ]
                self._outbox.send(
                    self._relay, MessageBatch.of(None, messages)._replace(partition=0)
                )

        if home and self._owner:
            owner = self._owner
            for dispatch in home.dispatches:
                owner.accept(dispatch)
            home.situations = owner.advance(home.listened)
            home.joined = owner.joined
            if owner.has_changed and self._durable:
                home.changes.update(owner.stored.replace(owner.pieces()))
            owner.has_changed = False

    def _dispatches(self, batch: KeyBatch) -> list[Dispatch]:
        sender = self._senders[batch.partition]
        reports = [report for work in batch.works for report in work.outcome.reports]
        horizon = math.inf if self.has_ended else batch.horizon
        is_due = batch.moment.now - sender.sent_at > _REMINDER
        if not (reports or horizon != sender.horizon or is_due):
            return []
        sender.horizon = horizon
        sender.sent_at = batch.moment.now
        sender.sent += len(reports)
        if reports and self._durable:
            batch.changes.update(sender.stored.put("", dump(sender.sent)))

        number = partition_number(batch.partition)
        *earlier, last = _in_parts(reports)
        dispatches = [Dispatch(number, sender.sent, None, part) for part in earlier]
        return [*dispatches, Dispatch(number, sender.sent, horizon, last)]


def _in_parts(reports: list[Report | Enrolment]) -> Iterator[list[Report | Enrolment]]:
    """Yield at least one part, each of which fits a message."""
    if len(reports) < 2 or len(dump(reports)) <= PIECE_BYTES:
        yield reports
    else:
        yield from _in_parts(reports[: len(reports) // 2])
        yield from _in_parts(reports[len(reports) // 2 :])
