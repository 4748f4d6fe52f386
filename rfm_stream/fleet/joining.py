"""Joins a job's incidents into situations, in the order of event time.

    a situation is looked at          and then
    has too little evidence           nothing is said, and it goes with its last incident
    has enough for the first time     it opens
    has twice the keys or groups      it has grown
    has no open incident left         it closes

It is looked at when a tick in which it changed has ended, so one message has all of that tick.
"""

from typing import Any

from msgspec import Struct

from rfm_stream.fleet.reports import Enrolment, Report
from rfm_stream.fleet.situation import Roster, Situation, Told
from rfm_stream.fleet.situation_text import situation_message, troubled


class Joiner(Struct, dict=True):
    """It is stored under these names, but for its roster, which seldom changes."""

    waiting: list[Report | Enrolment] = []  # for the other keys to come as far
    situations: list[Situation] = []  # oldest first

    def __post_init__(self) -> None:
        self.job: str | None = None
        self.roster = Roster()

    @property
    def awaited(self) -> int | None:
        """The time up to which it would have to advance to say all that it could."""
        times = [each.time + each.every for each in self.waiting if isinstance(each, Report)]
        times += [each.due for each in self.situations if each.due is not None]
        return max(times, default=None)

    def advance(self, until: float) -> list[dict[str, Any]]:
        """Take what lies before a time that all keys have reached, and return the messages."""
        self._put_closings_last()
        due = sorted((each for each in self.waiting if each.time < until), key=_in_order)
        self.waiting = [each for each in self.waiting if each.time >= until]
        messages = []
        for report in due:
            messages += self._look(report.time)
            if isinstance(report, Enrolment):
                self.roster.enrol(report)
            else:
                self._take(report)
        return messages + self._look(until)

    def open_messages(self) -> list[dict[str, Any]]:
        told = (situation for situation in self.situations if situation.told)
        return [situation_message(self.job, each, "open", self.roster) for each in told]

    def _put_closings_last(self) -> None:
        """After its key's clock was set back, an incident may close earlier than it grew."""
        reports = [each for each in self.waiting if isinstance(each, Report)]
        closings = {report.id: report.time for report in reports if report.closed is not None}
        for report in reports:
            report.time = min(report.time, closings.get(report.id, report.time))

    def _take(self, report: Report) -> None:
        for situation in self.situations:
            if report.id in situation.incidents:
                situation.take(report)
                return
        if report.closed is not None:
            return  # it opened before there were situations

        willing = [each for each in self.situations if each.would_take(report, self.roster)]
        if not willing:  # two wide faults share some node by chance, so a label merges none
            willing = [
                each for each in self.situations if each.shares_a_place(report, self.roster)
            ][:1]
        if not willing:
            self.situations.append(Situation())
        home = next((each for each in willing if each.told), (willing or self.situations[-1:])[0])
        for other in willing:
            if other is not home and not other.told:  # what has been told stays as it was
                home.absorb(other)
                self._remove(other)
        home.take(report)

    def _look(self, time: float) -> list[dict[str, Any]]:
        due = [each for each in self.situations if each.due is not None and each.due <= time]
        messages = []
        for situation in sorted(due, key=lambda each: each.due or 0):
            situation.due = None
            for state in self._changes(situation):
                messages.append(situation_message(self.job, situation, state, self.roster))
            if not situation.open_count:
                self._remove(situation)
        return messages

    def _changes(self, situation: Situation) -> list[str]:
        keys, groups = map(len, troubled(situation))
        told = situation.told
        if told is None:
            if situation.evidence() < self.roster.needed_evidence:
                return []
            first = next(iter(situation.incidents.values()))
            situation.told = Told(first.id, first.opened, keys, groups)
            return ["open"] if situation.open_count else ["open", "closed"]
        if not situation.open_count:
            return ["closed"]
        if keys < 2 * max(told.keys, 1) and groups < 2 * max(told.groups, 1):
            return []
        situation.told = Told(told.id, told.opened, keys, groups)
        return ["grown"]

    def _remove(self, situation: Situation) -> None:
        self.situations = [each for each in self.situations if each is not situation]


def _in_order(report: Report | Enrolment) -> tuple[int, str, bool, float]:
    if isinstance(report, Enrolment):
        return report.time, "", False, 0.0
    return report.time, report.id, report.closed is not None, report.weight
