"""The stage of `watch` that shows each group its members' rows.

It gives each member what its peers say of it, ends the keys that have gone, and adds the group's
own series to the batch as one more key.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rfm_stream.blocks import GAUGE
from rfm_stream.detection.company import Company
from rfm_stream.detection.detector import Options
from rfm_stream.detection.tuning import PATIENCE_ROWS
from rfm_stream.engine.samples.keys.batch import (
    Census,
    GroupWork,
    KeyBatch,
    KeyStage,
    KeyWork,
    RestoredKey,
)
from rfm_stream.engine.samples.keys.reporting import ReportStage
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.state.pieces import PieceSet
from rfm_stream.engine.state.stored import FLEET_FORMAT
from rfm_stream.fleet.names import is_generated, key_of_group, shared_name
from rfm_stream.fleet.news import GroupNews
from rfm_stream.fleet.peer_group import PeerGroup
from rfm_stream.fleet.roll import Roll
from rfm_stream.fleet.stored import dump_roll, restore_roll
from rfm_stream.fleet.tuning import END_TICKS
from rfm_stream.shaping.key_rows import KeyRows

_ROLL = "roll"


class _Kept(NamedTuple):
    group: PeerGroup
    stored: PieceSet


def fleet_stages(rules: KeyRules, options: Options) -> tuple[KeyStage, KeyStage]:
    """This stage, and the one that says what it knows in each incident and result."""
    fleets = FleetStage(options, rules.durable)
    return fleets, ReportStage(fleets.apart)


class FleetStage(KeyStage):
    """Takes the batch's `groups`."""

    def __init__(self, options: Options, durable: bool) -> None:
        self._options = options
        self._durable = durable
        self._kept: dict[str, _Kept] = {}  # by the group's own key

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        for restored in keys:
            stored = PieceSet(restored.key, _ROLL, FLEET_FORMAT)
            if restored.is_group and (pieces := stored.take_own(restored.pieces)):
                roll = restore_roll(pieces[""])
                self._kept[restored.key] = _Kept(self._new_group(roll), stored)

    def process(self, batch: KeyBatch) -> None:
        for work in batch.groups:
            own = work.own
            group = self._group_of(own.key, work.every)
            own.every = work.every
            own.has_news |= _drop_the_gone(group, work.members)
            _note_who_is_in_step(work)
            own.has_news |= _follow(group, work)
            _end_quietly(group, work.members)
            if own.has_news or own.expired:
                batch.works.append(own)

    def apart(self, key: str, group: str) -> list[str]:
        """The columns in which a key differs from its peers."""
        kept = self._kept.get(key_of_group(group))
        return kept.group.apart(key) if kept else []

    def save(self, batch: KeyBatch) -> None:
        for work in batch.works:
            if work.is_group and self._durable:
                group, stored = self._kept[work.key]
                work.changes += stored.replace({} if work.expired else {"": dump_roll(group.roll)})

    def forget(self, keys: Collection[str]) -> None:
        for key in keys:
            self._kept.pop(key, None)

    def measure(self, census: Census) -> None:
        for group, _ in list(self._kept.values()):
            census.groups += 1
            census.held_bytes += sum(array.nbytes for array in group.roll.state)

    def _group_of(self, key: str, every: int) -> PeerGroup:
        """A group whose cadence has changed begins anew."""
        kept = self._kept.get(key)
        if kept is None or kept.group.every != every:
            stored = kept.stored if kept else PieceSet(key, _ROLL, FLEET_FORMAT)
            kept = self._kept[key] = _Kept(self._new_group(Roll(every)), stored)
        return kept.group

    def _new_group(self, roll: Roll) -> PeerGroup:
        """It is as patient as the detector is with a key that has seen some cycles."""
        options = self._options
        return PeerGroup(
            roll, options.patience or max(options.cycle // 2, PATIENCE_ROWS * roll.every)
        )


def _drop_the_gone(group: PeerGroup, members: Sequence[KeyWork]) -> bool:
    """Take off the roll the keys that have ended, expired or moved. True if there were any."""
    keys = {work.key for work in members}
    gone = [key for key in group.roll.keys if key not in keys]
    if gone:
        group.roll.remove(gone)
    return bool(gone)


def _note_who_is_in_step(work: GroupWork) -> None:
    for member in work.members:
        if member.rows:
            last = member.rows[-1]
            is_on_time = last.times.item(-1) // work.every in work.ticks
            member.standing.is_in_step = last.every == work.every and is_on_time


def _follow(group: PeerGroup, work: GroupWork) -> bool:
    """Show the group its members' rows. True if that has changed it."""
    own, members, every, ticks = work
    if len(members) == 1 and group.is_only(members[0].key):
        members[0].company = _company(group, None, members[0])
        return False
    in_step = [rows for member in members for rows in _within(member.rows, every, ticks)]
    if in_step:
        news = group.follow(in_step, {member.key: member.labels for member in members})
        _tell(group, news, own, members)
    return bool(in_step)


def _within(all_rows: Sequence[KeyRows], every: int, ticks: range) -> list[KeyRows]:
    """The rows that have the group's cadence, and lie in these ticks."""
    start = ticks.start * every
    end = ticks.stop * every
    chosen = []
    for rows in all_rows:
        is_whole = start <= rows.times.item(0) and rows.times.item(-1) < end
        some = rows if is_whole else rows.between(start, end)
        if rows.every == every and len(some.times):
            chosen.append(some)
    return chosen


def _tell(group: PeerGroup, news: GroupNews, own: KeyWork, members: Sequence[KeyWork]) -> None:
    """Write what the group has found into its members' work, and into its own."""
    turned = {turn.key for turn in news.turns}
    for work in members:
        if work.key not in group.roll.numbers:
            continue
        work.has_news = work.key in turned
        if not work.standing.waiting and work.standing.is_in_step:
            work.expired |= group.has_ended(work.key)
        if work.rows:
            work.company = _company(group, news, work)

    own.turns = news.turns
    own.members = members
    if news.own:
        columns, times, values, leeway = news.own
        kinds = (GAUGE,) * len(columns)
        origins = np.zeros_like(times)
        own.rows = [KeyRows(own.key, columns, kinds, group.every, times, values, origins)]
        own.company = Company(news.of_all, leeway, str, partial(group.follows_all, news))


def _company(group: PeerGroup, news: GroupNews | None, work: KeyWork) -> Company:
    labels = work.labels
    is_compared = work.standing.is_in_step or (news and work.key in news.partings)
    return Company(
        news.partings.get(work.key, ()) if news else (),
        partial(group.leeway, news, labels),
        partial(shared_name, labels=labels),
        partial(group.follows, news, work.key) if is_compared else lambda _: False,
    )


def _end_quietly(group: PeerGroup, members: Sequence[KeyWork]) -> None:
    """A key that may end quietly is silent only for as long as its whole group is.

    One that is out of step cannot be missed in its group's ticks, and so ends by the clock.
    """
    of_group = min((work.quiet for work in members), default=0)
    for work in members:
        alone = work.quiet - of_group
        if alone <= group.every or not (group.may_end_quietly(work.key) or is_generated(work.key)):
            continue
        work.quiet = of_group
        if not work.standing.is_in_step:
            work.expired |= alone > END_TICKS * max(work.every or 0, group.every)
