"""The stage that puts each key's samples into ticks, and makes rows of the ticks that close."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec

from rfm_stream.blocks import SECOND
from rfm_stream.detection.state import NEVER
from rfm_stream.engine.intake import KEY_LIMIT
from rfm_stream.engine.samples.keys.batch import (
    Census,
    Closing,
    GroupWork,
    KeyBatch,
    KeyStage,
    KeyWork,
    RestoredKey,
)
from rfm_stream.engine.samples.keys.key_trials import TRIAL, KeyTrials, Span
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.keys.together import GroupClock, GroupClosing, Member, clock_of
from rfm_stream.engine.state.pieces import PieceSet
from rfm_stream.engine.state.stored import (
    CLOCK,
    EPOCH_FORMAT,
    FLEET_FORMAT,
    FORMAT,
    STANDING,
    KeyStanding,
    dump,
    load,
)
from rfm_stream.fleet.names import group_of_key, is_generated, key_of_group
from rfm_stream.fleet.sightings import note_sighting
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.ticks import TickTable

_KEY_BYTES = 5000  # the Python objects behind one key, in all stages
_FEW_PODS = 100
_AWAITED_TICKS = 6  # for which a key that sends nothing holds up the situations


class _KeyTicks:
    """One key's open ticks and its standing, with what is stored of each."""

    def __init__(self, key: str, timing: Timing) -> None:
        self.table = TickTable(key, timing, compiled=True)
        self.standing = KeyStanding(format=FORMAT)
        self.quiet = 0  # as of the last batch
        self.stored_table = PieceSet(key, "ticks.", EPOCH_FORMAT)
        self.stored_standing = PieceSet(key, STANDING)


class _GroupTicks(NamedTuple):
    clock: GroupClock
    stored: PieceSet


class TickStage(KeyStage):
    """Turns `arrivals` into `rows`, and lists the `groups` whose members closed theirs together.

    It also keeps each key's standing, a small record to which the later stages add their counts.
    """

    def __init__(self, rules: KeyRules) -> None:
        self._rules = rules
        self._keys: dict[str, _KeyTicks] = {}
        self._groups: dict[str, _GroupTicks] = {}  # by the group's own key
        self._trials = KeyTrials(rules.typical_key)

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        for restored in keys:
            if restored.is_group:
                stored = PieceSet(restored.key, CLOCK, FLEET_FORMAT)
                data = stored.take_own(restored.pieces)[""]
                clock = msgspec.msgpack.decode(data, type=GroupClock)
                self._groups[restored.key] = _GroupTicks(clock, stored)
                continue
            ticks = self._add_key(restored.key)
            standing = ticks.stored_standing.take_own(restored.pieces)[""]
            ticks.standing = load(standing, KeyStanding)
            ticks.table.restore(ticks.stored_table.take_own(restored.pieces))
            restored.standing = ticks.standing

    def process(self, batch: KeyBatch) -> None:
        spans = {work.key: span for work in batch.works if (span := self._span_on_trial(work))}
        pods = [work.key for work in batch.works if work.key in spans and _is_pod(work)]
        if len(pods) <= max(_FEW_PODS, len(batch.works) - len(spans)):  # a deploy, and no flood
            for key in pods:
                del spans[key]
        established = [work for work in batch.works if work.key not in spans]
        self._process_keys(established, batch)
        self._trials.follow([work.rows[-1] for work in established if work.rows])
        if spans:
            self._try_keys(spans, batch)
        if batch.has_all_keys:
            self._end_empty_groups(batch)

    def _span_on_trial(self, work: KeyWork) -> Span | None:
        table = self._keys[work.key].table if work.key in self._keys else None
        if not (self._rules.tries_keys and work.key) or work.expired or (table and table.every):
            return None
        times = [table.open.oldest, table.open.newest] if table and table.open.count else []
        for arrival in work.arrivals:
            times += (int(arrival.samples.times.min()), int(arrival.samples.times.max()))
        if not times or max(times) - min(times) >= TRIAL:
            return None
        if work.group and max(times) - min(times) >= SECOND:  # a member that has spoken twice
            is_expected = key_of_group(work.group) in self._groups or _is_pod(work)
            if is_expected:
                return None
        return Span(min(times), max(times))

    def _try_keys(self, spans: dict[str, Span], batch: KeyBatch) -> None:
        new = spans.keys() - self._keys.keys()
        failed = self._trials.failed(spans, new, established=len(batch.works) - len(spans))
        detail = f"{self._rules.key_name} is new in too many records: see --key and --where"
        for work in batch.works:
            if work.key in failed and work.key in new:
                for arrival in work.arrivals:
                    batch.rejections += arrival.samples.rejections(KEY_LIMIT, detail)
            elif work.key in spans:
                table = self._add_samples(work)
                if work.key in failed:
                    table.give_up(KEY_LIMIT, detail)
                    work.expired = True
                self._conclude(work, batch)
        batch.gone += failed
        batch.works = [w for w in batch.works if w.key not in failed or w.key not in new]

    def _process_keys(self, works: Sequence[KeyWork], batch: KeyBatch) -> None:
        groups = defaultdict(list)
        for work in works:
            table = self._add_samples(work)
            if work.group:
                groups[work.group].append(
                    Member(work, table, (table.columns.columns, table.columns.kinds))
                )
        for name, members in groups.items():
            self._close_group(name, members, batch)
        for work in works:
            self._conclude(work, batch)

    def _add_samples(self, work: KeyWork) -> TickTable:
        ticks = self._keys.get(work.key) or self._add_key(work.key)
        table = ticks.table
        work.standing = ticks.standing
        ticks.quiet = work.quiet
        if work.arrivals:
            newest = table.open.newest if table.open.count else None
            for arrival in work.arrivals:
                table.add(arrival.samples, arrival.sent)
                if labels := arrival.samples.membership.labels:
                    times = arrival.samples.times
                    note_sighting(work.standing.sightings, labels, times.item(0), times.item(-1))
            work.has_moved_on = bool(table.open.count) and table.open.newest != newest
        work.closed_samples = table.open.count + table.lost
        return table

    def _close_group(self, name: str, members: Sequence[Member], batch: KeyBatch) -> None:
        key = key_of_group(name)
        known = self._groups.get(key)
        clock = clock_of(members, batch, known.clock if known else None)
        if clock is None:
            return
        stored = known.stored if known else PieceSet(key, CLOCK, FLEET_FORMAT)
        self._groups[key] = _GroupTicks(clock, stored)
        closing = GroupClosing(clock, members, batch)
        ticks = closing.close()
        is_new = known is None or known.clock is not clock
        own = KeyWork(key, group=name, is_group=True, has_news=is_new or closing.has_learnt)
        batch.groups.append(GroupWork(own, [each.work for each in members], clock.every, ticks))

    def _conclude(self, work: KeyWork, batch: KeyBatch) -> None:
        """Close the key's ticks, unless its group has, and count what became of its samples."""
        table = self._keys[work.key].table
        if not work.is_closed:
            work.rows = _close(table, work, batch)
        work.closed_samples -= table.open.count + table.lost
        work.has_moved_on |= bool(work.rows)
        work.every = table.every
        work.width = table.width

        if table.rejections:
            batch.rejections += table.rejections
            work.lost_samples = table.lost
            table.rejections = []
            table.lost = 0

        work.standing.heard = work.heard
        work.standing.waiting = table.open.count
        work.standing.group = work.group
        if work.keyed_since is not None:
            work.standing.keyed_since = work.keyed_since
        for rows in work.rows:
            work.standing.rows += len(rows.times)

    def _end_empty_groups(self, batch: KeyBatch) -> None:
        if len(self._groups) == len(batch.groups):
            return
        peopled = {key_of_group(work.group) for work in batch.works if work.group}
        for key in self._groups.keys() - peopled:
            own = KeyWork(key, group=group_of_key(key), is_group=True, expired=True)
            batch.groups.append(GroupWork(own, [], self._groups[key].clock.every, range(0)))

    def horizon(self, reached: float | None) -> float:
        """The time before which no key that still sends will make another row.

        `reached` is how far all inputs have come. It is None where the keys' own samples say so.
        """
        known = [ticks for ticks in self._keys.values() if ticks.table.every]
        if reached is None:
            reached = max((ticks.table.newest for ticks in known), default=-math.inf)
        horizon = math.inf
        for ticks in known:
            every = ticks.table.every or 1
            patience = _AWAITED_TICKS * every + self._rules.timing.grace
            if ticks.quiet > patience or ticks.table.newest + patience < reached < math.inf:
                continue
            next_row = ticks.table.closed_before or NEVER
            if ticks.table.grid:
                next_row = ticks.table.grid.tick_of_row(next_row) * every
            if group := self._groups.get(key_of_group(ticks.standing.group)):
                next_row = max(next_row, group.clock.closed_before * group.clock.every)
            horizon = min(horizon, next_row)
        return min(horizon, reached)

    def save(self, batch: KeyBatch) -> None:
        if not self._rules.durable:
            return
        for work in batch.works:
            if work.is_group:
                clock, stored = self._groups[work.key]
                work.changes += stored.replace({} if work.expired else {"": dump(clock)})
                continue
            ticks = self._keys[work.key]
            if work.expired:
                work.changes += ticks.stored_table.replace({})
                work.changes += ticks.stored_standing.replace({})
            else:
                work.changes += ticks.stored_table.replace(ticks.table.pieces())
                work.changes += ticks.stored_standing.put("", dump(ticks.standing))

    def forget(self, keys: Collection[str]) -> None:
        for key in keys:
            self._keys.pop(key, None)
            self._groups.pop(key, None)

    def measure(self, census: Census) -> None:
        census.keys += len(self._keys)
        for ticks in self._keys.values():
            census.open_samples += ticks.table.open.count
            census.held_bytes += ticks.table.nbytes + _KEY_BYTES
            if ticks.standing.rows > census.most_rows:
                census.most_rows = ticks.standing.rows
            # Counted here, since a run that does not judge silence may still restore one.
            if ticks.standing.is_silent:
                census.silent_keys += 1

    def _add_key(self, key: str) -> _KeyTicks:
        self._keys[key] = _KeyTicks(key, self._rules.timing)
        return self._keys[key]


def _is_pod(work: KeyWork) -> bool:
    return bool(work.group) and is_generated(work.key)


def _close(table: TickTable, work: KeyWork, batch: KeyBatch) -> list[KeyRows]:
    now = batch.moment.now
    closing = batch.moment.closing
    if work.expired:
        return table.close_all(now, more_may_come=False)
    if closing is Closing.PASSED:
        return table.close(now, batch.watermark, batch.heard_by, work.quiet)
    if closing is Closing.COMPLETE:
        passed = table.close(now, batch.watermark, batch.heard_by, work.quiet)
        return passed + table.close_complete()
    return table.close_all(now, more_may_come=closing is Closing.END_FOR_NOW)
