"""Keys that are born and that end, and the size of their group, at one tick."""

import math

from rfm_stream.arrays import Floats
from rfm_stream.detection.kernels.season import DAY
from rfm_stream.detection.kernels.small import lower, put_in_order, quantile
from rfm_stream.detection.state import Record, Records
from rfm_stream.estimators.selection import median
from rfm_stream.fleet.kernels.events import Events, add_event
from rfm_stream.fleet.state import AMONG, ENDED, HAS_PARTED, HAS_REJOINED, IS_ACCEPTED, NOBODY, SIZE
from rfm_stream.fleet.tuning import (
    CHURNING,
    DAYS,
    END_TICKS,
    FARTHEST,
    FEWEST_PEERS,
    HALF,
    LASTING_ROWS,
    LOSS_TICKS,
    MOSTLY,
    SIZES,
    SLOTS,
    SURE_SCORE,
)
from rfm_stream.jit import BORROWS, borrower, kernel, subkernel

_RING = (DAYS + 1) * SLOTS
_NEAR_SLOTS = 2  # an evening may come an hour early or late


@kernel(**BORROWS)
def may_end_quietly(group: Record, member: Record) -> bool:
    """Whether a key that sends no more is one of those that come and go, or has been replaced."""
    if member.is_generated or group.replaced >= CHURNING:
        return True
    is_full = group.sizes[(group.ticks - 1) % SIZES] >= group.steady
    return is_full and group.last_birth >= member.last - END_TICKS


@borrower
def end_members(group: Record, members: Records, time: int, events: Events) -> None:
    for number in range(len(members)):
        member = members[number]
        if member.is_alive and group.ticks - member.last > END_TICKS:  # noqa: SIM102
            if may_end_quietly(group, member):
                member.is_alive = False
                group.replaced += 1
                add_event(events, ENDED, time, number, 0)


@borrower
def deepest_member(group: Record, members: Records, cells: Records) -> int:
    """The member that lies most in the middle of the others, of those that know the most."""
    most_learnt = 0
    for number in range(len(members)):
        if members[number].is_alive:
            most_learnt = max(most_learnt, members[number].learnt)

    deepest = NOBODY
    least = math.inf
    for number in range(len(members)):
        member = members[number]
        if not member.is_alive or 2 * member.learnt < most_learnt:
            continue
        distance = FARTHEST * (group.ticks - member.last > LOSS_TICKS)
        for column in range(len(cells)):
            cell = cells[column, number]
            is_unproven = cell.rows < LASTING_ROWS or cell.standing != AMONG
            distance += FARTHEST if is_unproven else abs(cell.level)
        if distance < least:
            deepest = number
            least = distance
    return deepest


@subkernel
def note_size(group: Record, size: int, time: int, scratch: Floats) -> None:
    group.sizes[(group.ticks - 1) % SIZES] = size
    if size != group.steady:
        group.steady = median(group.sizes[: min(group.ticks, SIZES)], scratch)

    slot = time // (DAY // SLOTS)
    for passed in range(max(group.slot + 1, slot - _RING + 1), slot + 1):
        group.least_sizes[passed % _RING] = math.nan
    group.slot = slot
    group.least_sizes[slot % _RING] = lower(group.least_sizes[slot % _RING], float(size))


@borrower
def follow_loss(
    group: Record, size: int, time: int, patience: int, scratch: Floats, events: Events
) -> None:
    """Note when half of the members are missing, unless they are on most days at this time."""
    if group.lost_from:
        is_back = size >= MOSTLY * group.lost_from
        if not is_back:
            group.lost_until = time
        if is_back or time - group.lost_at >= patience:
            group.lost_from = 0.0
            kind = HAS_REJOINED if is_back else IS_ACCEPTED
            add_event(events, kind, time, NOBODY, SIZE).last_outside = group.lost_until
        return

    is_short = group.steady >= FEWEST_PEERS and size <= HALF * group.steady
    group.short_ticks = group.short_ticks + 1 if is_short else 0
    if group.short_ticks != LOSS_TICKS:
        return
    usual = _usual_least_size(group, scratch)
    is_gradual = group.sizes[(group.ticks - 3 * LOSS_TICKS) % SIZES] < MOSTLY * group.steady
    if size >= MOSTLY * usual or (math.isnan(usual) and is_gradual):  # as on a first evening
        return
    group.lost_from = group.steady
    group.lost_at = time
    group.lost_until = time
    event = add_event(events, HAS_PARTED, time, NOBODY, SIZE)
    event.score = SURE_SCORE * (group.steady / size) ** 2
    event.previous_score = 0.0
    event.value = size
    event.expected = group.steady
    event.low = group.steady
    event.high = group.steady


@borrower
def _usual_least_size(group: Record, scratch: Floats) -> float:
    """About this time of the recent days. NaN on the first."""
    count = 0
    for days in range(1, DAYS + 1):
        least = math.nan
        for near in range(-_NEAR_SLOTS, _NEAR_SLOTS + 1):
            least = lower(least, group.least_sizes[(group.slot - days * SLOTS + near) % _RING])
        count = put_in_order(least, scratch, count)
    return quantile(scratch, count, 0.5)
