"""Closes the ticks of a group's members together, so that each row meets those of its peers.

A new member takes the group's cadence as soon as two of its samples bear it out. A member that is
far behind or ahead of the others, or has another cadence, closes its ticks by itself and is not
compared. So a group makes no sample late. Ticks are counted from the epoch here.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from rfm_stream.blocks import COUNTER, SECOND
from rfm_stream.detection.state import NEVER
from rfm_stream.engine.samples.keys.batch import Closing, KeyBatch, KeyWork
from rfm_stream.fleet.names import is_generated, shared_name
from rfm_stream.fleet.tuning import END_TICKS, SETTLING_TICKS
from rfm_stream.shaping.chunks import distinct
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.ticks import TickTable

_LAG_TICKS = 4  # for which a member is waited for. A new one needs three.
_EARLY_TICKS = 1.5  # hold a new member's first two samples
_MOST_AHEAD = 120  # seconds, of the wall clock
_MOST_NAMES = 5000
_FOR_EVER = -NEVER  # later than any time or tick


class Member(NamedTuple):
    """A key of a group, as one batch has it."""

    work: KeyWork
    table: TickTable
    layout: tuple[tuple[str, ...], tuple[str, ...]]  # its columns and their kinds, before that


class GroupClock(Struct):
    """A group's cadence, and how far it has closed its ticks. It is stored under these names."""

    every: int
    since: int  # the time at which the cadence had shown
    closed_before: int = NEVER  # a tick
    # The columns that members have had, each with the time since which it is known as a counter.
    columns: dict[str, int | None] = {}


def clock_of(
    members: Sequence[Member], batch: KeyBatch, old: GroupClock | None
) -> GroupClock | None:
    """The clock to go on with. It follows the majority's cadence, once some member shows one."""
    if old and all(table.every == old.every for _, table, _ in members):
        return old
    cadences = Counter(table.every for _, table, _ in members if table.every)
    if cadences:
        [(every, count)] = cadences.most_common(1)
        if old is None or count > 2 * cadences[old.every]:
            return GroupClock(every, NEVER, columns=old.columns if old else {})
    if old:
        return old

    passed = max(_passed(member, batch) for member in members)
    time, _, (work, table, _) = min((_founding_time(each), each.work.key, each) for each in members)
    if time > passed or time == math.inf:
        return None
    names = (shared_name(name, work.labels) for name in table.columns.names[:_MOST_NAMES])
    return GroupClock(table.grid_by(time).every, int(time), columns=dict.fromkeys(names))


def _founding_time(member: Member) -> float:
    """When its samples show a cadence. Pods that all live for minutes never have enough."""
    table = member.table
    time = table.time_of_enough()
    if time == math.inf and table.open.count and is_generated(member.work.key):
        times = distinct(table.open.all().times)
        if len(times) > 2:
            return times.item(0) + SETTLING_TICKS * table.grid_by(time).every
    return time


def _passed(member: Member, batch: KeyBatch) -> float:
    if batch.moment.is_end:
        return np.finfo(float).max
    return member.table.passed(batch.watermark, batch.heard_by, member.work.quiet)


class GroupClosing:
    """The closing of one group in one batch."""

    def __init__(self, clock: GroupClock, members: Sequence[Member], batch: KeyBatch) -> None:
        self._clock = clock
        self._members = members
        self._batch = batch
        self._first = clock.closed_before
        self.has_learnt = False  # of columns, which must then be stored

    def close(self) -> range:
        """Give the members that are in step their rows. Returns the ticks that are complete."""
        clock = self._clock
        self._settle_newcomers()
        in_step = [
            member
            for member in self._members
            if member.table.grid and member.table.every == clock.every and not member.work.expired
        ]
        # The old close first, since the new learn from them which columns are counters.
        in_step.sort(key=lambda member: NEVER if member.table.width else _oldest(member.table))

        if self._batch.moment.is_end:
            end = self._close_to_the_end(in_step)
        else:
            end = self._close_passed(in_step, with_complete=False)
            if self._batch.moment.closing is Closing.COMPLETE:
                end = max(end, self._close_passed(in_step, with_complete=True))

        for work, _, _ in in_step:
            if work.rows and (last := work.rows[-1].times.item(-1) // clock.every) < end:
                clock.closed_before = max(clock.closed_before, last + 1)
        self._end_stillborn()
        return range(self._first, clock.closed_before)

    def _settle_newcomers(self) -> None:
        clock = self._clock
        newcomers = [
            each for each in self._members if each.table.open.count and not each.table.every
        ]
        if not newcomers:
            return
        of_group = max(_passed(member, self._batch) for member in self._members)
        for member in newcomers:
            work, table, _ = member
            time = max(table.open.oldest + round(_EARLY_TICKS * clock.every), clock.since)
            passed = max(_passed(member, self._batch), of_group - clock.every)
            if passed < time:
                continue
            known = [
                shared_name(name, work.labels) in clock.columns for name in table.columns.names
            ]
            expected = clock.every if 2 * sum(known) >= len(known) else None
            # At the end of a run, a pod's only sample must not wait for its second.
            is_sure = self._batch.moment.is_end and is_generated(work.key)
            table.settle_by(time, expected, is_sure and table.newest < time - clock.every)

    def _close_passed(self, in_step: Sequence[Member], with_complete: bool) -> int:
        """Close up to the slowest member that is not far behind, and return that tick."""
        if not in_step:
            return self._first
        reaches = [self._reach(member, with_complete) for member in in_step]
        lead = self._lead(reaches)
        starts = [
            table.open.oldest // self._clock.every
            for _, table, _ in self._members
            if table.open.count and not table.every
        ]
        end = min(tick for tick in (*reaches, *starts) if tick >= lead - _LAG_TICKS)

        for member, reach in zip(in_step, reaches, strict=True):
            table = member.table
            if not (table.open.count or member.work.arrivals) or not table.grid:
                continue
            own_end = end
            if reach > lead:  # its clock is ahead
                own_end = reach
            elif table.open.count and table.grid.tick_of_row(table.open.oldest) < self._first:
                own_end = min(reach, end)  # it is behind, and its last tick may get more
            self._prepare(member)
            passed = table.grid.start_of_row(own_end)
            self._take(member, table.close(self._batch.moment.now, passed=passed))
        return end

    def _lead(self, reaches: Sequence[int]) -> int:
        """How far the first member has come. One in the future counts only if most are."""
        present = (self._batch.moment.now + _MOST_AHEAD) * SECOND // self._clock.every
        credible = [reach for reach in reaches if reach <= present]
        if 2 * len(credible) < len(reaches):
            return max(reaches)
        if self._first > present:  # most were, and their clocks have been set back
            self._first = self._clock.closed_before = NEVER
        return max(credible)

    def _close_to_the_end(self, in_step: Sequence[Member]) -> int:
        moment = self._batch.moment
        for member in in_step:
            self._prepare(member)
            more_may_come = moment.closing is Closing.END_FOR_NOW
            self._take(member, member.table.close_all(moment.now, more_may_come))
        return _FOR_EVER

    def _reach(self, member: Member, with_complete: bool) -> int:
        """The first tick that the member could not close by itself."""
        table = member.table
        time = max(_passed(member, self._batch), table.closed_before or NEVER)
        if table.grid is None or time <= NEVER:
            return NEVER // self._clock.every
        if with_complete and table.is_complete():
            time = table.grid.end_of(table.open.newest)
        return table.grid.tick_of_row(int(time))

    def _prepare(self, member: Member) -> None:
        """Two samples do not tell a counter from a gauge, so a newcomer takes the group's word."""
        work, table, _ = member
        if table.width or _oldest(table) <= self._clock.since:
            return
        for name in table.columns.names:
            since = self._clock.columns.get(shared_name(name, work.labels))
            if since is not None and since + self._clock.every < _oldest(table):
                table.columns.take_as_counter(name)

    def _take(self, member: Member, all_rows: list[KeyRows]) -> None:
        work = member.work
        work.rows = [*work.rows, *all_rows]
        work.is_closed = True
        for rows in all_rows:
            if (rows.columns, rows.kinds) != member.layout:
                self._note_columns(rows, work)

    def _note_columns(self, rows: KeyRows, work: KeyWork) -> None:
        self.has_learnt = True
        known = self._clock.columns
        for column, kind in zip(rows.columns, rows.kinds, strict=True):
            name = shared_name(column, work.labels)
            since = known.pop(name, None)  # so that the oldest are forgotten first
            if kind == COUNTER:
                since = min(rows.times.item(0), _FOR_EVER if since is None else since)
            known[name] = since
        while len(known) > _MOST_NAMES:
            del known[next(iter(known))]

    def _end_stillborn(self) -> None:
        """A pod that went before it had a cadence."""
        long_ago = (self._clock.closed_before - 2 * END_TICKS) * self._clock.every
        for work, table, _ in self._members:
            if table.open.count and not table.every and table.open.newest < long_ago:
                work.expired |= is_generated(work.key)


def _oldest(table: TickTable) -> int:
    return table.open.oldest if table.open.count else 0
