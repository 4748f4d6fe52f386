"""The kernel that takes a group's new rows, tick by tick.

What it finds does not depend on how ticks are split between calls. Members are numbered in the
order of their names, so it does not depend on which came first either.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.detection.state import NEVER, Record, Records
from rfm_stream.fleet.kernels.churn import deepest_member, end_members, follow_loss, note_size
from rfm_stream.fleet.kernels.events import Events, add_event
from rfm_stream.fleet.kernels.mishaps import follow_rash
from rfm_stream.fleet.kernels.partings import end_if_due, follow_members
from rfm_stream.fleet.kernels.peers import Crowd, band_of, compare
from rfm_stream.fleet.state import AMONG, BORN, ENDED, NOBODY, PARTED
from rfm_stream.fleet.tuning import (
    COLD,
    FEWEST_PEERS,
    LASTING_ROWS,
    LEAST_BAND,
    SETTLING_TICKS,
    SIZES,
    SPREADS,
    USUAL_ROWS,
    WARMING_ROWS,
    YOUTH,
)
from rfm_stream.jit import BORROWS, borrower, kernel, subkernel

_LARGEST = 1e290  # as in the detector


class GroupState(NamedTuple):
    """The arrays that `state` declares."""

    group: Records  # one
    columns: Records
    members: Records
    cells: Records  # by column and member


class GroupRows(NamedTuple):
    """Rows of many members, in runs that each have one member and one list of columns."""

    starts: Ints  # by tick, and one more: where its rows begin in `order`
    order: Ints  # the rows, by tick and then by member
    runs: Ints  # by row
    times: Ints
    first_cells: Ints
    members: Ints  # by run
    widths: Ints
    first_places: Ints
    places: Ints  # the group's number of each run's columns, or -1
    values: Floats


class TickReadings(NamedTuple):
    """What the kernel writes of each tick."""

    summaries: Records  # by tick and column. A median and a mean are NaN unless they are watched.
    sizes: Floats  # NaN unless the group is watched
    flux: Floats  # the distance of the size from the steady one
    has_young: Flags


@kernel
def follow_group(
    state: GroupState, rows: GroupRows, patience: int, readings: TickReadings, events: Events
) -> None:
    group = state.group[0]
    most = np.diff(rows.starts).max()
    table = np.empty((len(state.columns), most))
    crowd = Crowd(
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty(most),
        np.empty(most),
        np.empty(most),
        np.empty(max(2 * most, SIZES)),
    )

    for tick in range(len(rows.starts) - 1):
        present = rows.order[rows.starts[tick] : rows.starts[tick + 1]]
        time = rows.times[present[0]] // group.every * group.every
        summaries = readings.summaries[tick]
        first = rows.members[rows.runs[present[0]]]
        if len(present) == 1 and is_solitary(group, state.members, first):
            _leave_unread(summaries)
            continue
        group.ticks += 1
        _greet(state, rows, present, time, events)
        note_size(group, len(present), time, crowd.scratch)
        end_members(group, state.members, time, events)

        _fill(table, rows, present)
        _compare_columns(state, rows, present, table, crowd, summaries, patience, events)
        young = _allow_for_turnover(state, rows, present, time, summaries)
        readings.has_young[tick] = young > 0
        _end_partings(state, rows, present, patience, events)

        if _is_watched(group) or group.lost_from:
            readings.sizes[tick] = len(present)
            readings.flux[tick] = abs(math.log(len(present) / group.steady))
            follow_loss(group, len(present), time, patience, crowd.scratch, events)
        _end_if_unwatched(state, time, events)


@kernel(**BORROWS)
def is_solitary(group: Record, members: Records, member: int) -> bool:
    """Whether the group has long been this one member. Its ticks then change nothing."""
    if group.ticks <= SIZES or group.steady != 1 or group.lost_from:
        return False
    alive = 0
    for number in range(len(members)):
        alive += members[number].is_alive
    return alive == 1 and members[member].is_alive == 1


@borrower
def _leave_unread(summaries: Records) -> None:
    for number in range(len(summaries)):
        summaries[number].band = LEAST_BAND


@borrower
def _is_watched(group: Record) -> bool:
    return group.ticks > SETTLING_TICKS and group.likeness > 0.5 and group.steady >= FEWEST_PEERS


@borrower
def _end_if_unwatched(state: GroupState, time: int, events: Events) -> None:
    """A group that has no more rows of its own could never close its incidents."""
    group = state.group[0]
    has_rows = _is_watched(group) or group.lost_from > 0
    if group.has_rows and not has_rows:
        add_event(events, ENDED, time + 1, NOBODY, 0)
        for number in range(len(state.columns)):
            state.columns[number].rash.score = 0.0
    group.has_rows = has_rows


@borrower
def _greet(state: GroupState, rows: GroupRows, present: Ints, time: int, events: Events) -> None:
    """Note who is here, and give each newcomer a donor."""
    group = state.group[0]
    donor = NOBODY
    for row in present:
        if not state.members[rows.members[rows.runs[row]]].is_alive:
            donor = deepest_member(group, state.members, state.cells)
            break
    inheritance = 0 if donor == NOBODY else state.members[donor].learnt

    for row in present:
        number = rows.members[rows.runs[row]]
        member = state.members[number]
        if not member.is_alive:
            is_newcomer = group.ticks > SETTLING_TICKS
            is_heir = is_newcomer and donor != NOBODY
            is_heir &= bool(member.is_generated) or _is_watched(group)
            member.is_alive = True
            member.learnt = inheritance if is_heir else 0
            member.inherited = time if is_heir else NEVER
            _clear_cells(state.cells, number)
            if is_newcomer:
                group.last_birth = group.ticks
            if is_heir or member.last:
                add_event(events, BORN, time, number, donor if is_heir else NOBODY)
        member.last = group.ticks
        member.learnt += 1


@borrower
def _clear_cells(cells: Records, member: int) -> None:
    for column in range(len(cells)):
        cell = cells[column, member]
        cell.rows = 0
        cell.level = 0.0
        cell.standing = AMONG
        cell.outside = 0


@borrower
def _fill(table: Floats, rows: GroupRows, present: Ints) -> None:
    """Lay the tick's values out by the group's columns."""
    for column in range(len(table)):
        for place in range(len(present)):
            table[column, place] = math.nan
    for place in range(len(present)):
        row = present[place]
        run = rows.runs[row]
        for own in range(rows.widths[run]):
            column = rows.places[rows.first_places[run] + own]
            value = rows.values[rows.first_cells[row] + own]
            if column >= 0 and not math.isnan(value):
                table[column, place] = min(max(value, -_LARGEST), _LARGEST)


@subkernel
def _compare_columns(
    state: GroupState,
    rows: GroupRows,
    present: Ints,
    table: Floats,
    crowd: Crowd,
    summaries: Records,
    patience: int,
    events: Events,
) -> None:
    group = state.group[0]
    telling = 0
    alike = 0
    for number in range(len(state.columns)):
        column = state.columns[number]
        summary = summaries[number]
        size = _gather(crowd, rows, present, table[number])
        if size >= FEWEST_PEERS:
            compare(column, state.cells[number], crowd, size, summary)
        summary.band = band_of(column, LASTING_ROWS // 2, 1.0)

        if size >= FEWEST_PEERS and column.counts_mishaps and _is_watched(group):
            column.was_alike = True
            time = crowd.times[0] // group.every * group.every
            follow_rash(column, number, summary, time, patience, events)

        is_alike = column.likeness > 0.5 and not _may_be_counter(column, summary)
        if size >= FEWEST_PEERS and is_alike and _is_watched(group):
            column.was_alike = True
            follow_members(column, number, state.cells[number], crowd, size, summary.median, events)
        else:
            summary.median = math.nan
            summary.mean = math.nan

        # A column in which all are equal, such as errors that never come, says nothing of likeness.
        if size >= FEWEST_PEERS and column.noise + column.offsets > 0:
            telling += 1
            alike += column.likeness > 0.5
    if telling:
        group.compared += 1
        is_alike = alike >= max(2 * (telling - alike - 1), 1)  # in two of three, with one excused
        group.likeness += (is_alike - group.likeness) / min(group.compared, USUAL_ROWS)


@borrower
def _may_be_counter(column: Record, summary: Record) -> bool:
    """One that seldom moves is long taken for a gauge, whose values say nothing of the present."""
    return summary.mean != 0 and 10 * column.falls <= column.rises


@borrower
def _gather(crowd: Crowd, rows: GroupRows, present: Ints, values: Floats) -> int:
    size = 0
    for place in range(len(present)):
        if not math.isnan(values[place]):
            crowd.members[size] = rows.members[rows.runs[present[place]]]
            crowd.times[size] = rows.times[present[place]]
            crowd.values[size] = values[place]
            size += 1
    return size


@borrower
def _allow_for_turnover(
    state: GroupState, rows: GroupRows, present: Ints, time: int, summaries: Records
) -> int:
    """Say what the choice of members could explain, and return how many are young.

    One may be missing or wild. Each young one has taken another's place, and was cold.
    """
    group = state.group[0]
    young = 0
    coldness = 0.0
    for row in present:
        age = time - state.members[rows.members[rows.runs[row]]].inherited
        if age < YOUTH:
            young += 1
            coldness += COLD / (1 + age / group.every / WARMING_ROWS) / len(present)
    group.coldness += (coldness - group.coldness) / min(group.ticks, USUAL_ROWS)

    for number in range(len(state.columns)):
        column = state.columns[number]
        of_one = math.sqrt(column.noise + column.offsets)
        of_the_young = math.sqrt(2 * young * column.offsets)
        by_choice = SPREADS * (of_one + of_the_young) / len(present)
        summaries[number].doubt = max(by_choice, coldness - group.coldness)
    return young


@borrower
def _end_partings(
    state: GroupState, rows: GroupRows, present: Ints, patience: int, events: Events
) -> None:
    for number in range(len(state.columns)):
        for row in present:
            member = rows.members[rows.runs[row]]
            cell = state.cells[number, member]
            if cell.standing == PARTED:
                column = state.columns[number]
                end_if_due(column, number, cell, member, rows.times[row], patience, events)
