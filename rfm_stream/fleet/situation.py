"""Incidents that belong together: whether one more does, and what they amount to."""

import math
from collections import Counter

from msgspec import Struct

from rfm_stream.fleet import tuning
from rfm_stream.fleet.reports import Enrolment, Report

_MOST_INCIDENTS = 10_000  # so that a message stays under a megabyte


class Roster(Struct):
    """How many keys the job has, and how many of them have each label."""

    keys: int = 0
    labelled: dict[str, int] = {}  # by "name=text"

    def enrol(self, enrolment: Enrolment) -> None:
        self.keys += enrolment.change
        for label in spelt(enrolment.labels):
            count = self.labelled.pop(label, 0) + enrolment.change
            if count:
                self.labelled[label] = count

    def is_rare(self, label: str) -> bool:
        return 0 < self.labelled.get(label, 0) <= tuning.RARE * self.keys

    def is_of_a_minority(self, label: str) -> bool:
        return 2 * self.labelled.get(label, 0) <= self.keys

    @property
    def needed_evidence(self) -> float:
        """More keys have more flukes, so one of them must show more."""
        return tuning.EVIDENCE_A_DECADE * math.log10(max(self.keys, 1))


def spelt(labels: dict[str, str]) -> list[str]:
    return [f"{name}={text}" for name, text in labels.items()]


class Told(Struct):
    """What the last message of a situation said."""

    id: str
    opened: int
    keys: int
    groups: int


class Situation(Struct, dict=True):
    """It is stored under these names. Until it is `told`, nobody knows of it."""

    incidents: dict[str, Report] = {}  # the latest of each, in the order in which they opened
    told: Told | None = None
    due: int | None = None  # the end of the tick of its last change, when it is looked at

    def __post_init__(self) -> None:
        self._last_opened = 0
        self._traits: set[str] = set()  # the groups and columns of all its incidents
        self._labels: Counter[str] = Counter()
        self._troubles: Counter[str] = Counter()  # what is wrong now, and where
        self.open_count = 0
        for report in self.incidents.values():
            self._index(report, None)

    def take(self, report: Report) -> None:
        earlier = self.incidents.get(report.id)
        self._index(report, earlier)
        report.weight = max(report.weight, earlier.weight if earlier else 0)
        self.incidents[report.id] = report
        end_of_tick = (report.time // report.every + 1) * report.every
        self.due = end_of_tick if self.due is None else min(self.due, end_of_tick)

    def absorb(self, other: "Situation") -> None:
        reports = sorted([*self.incidents.values(), *other.incidents.values()], key=_opening)
        self.incidents = {report.id: report for report in reports}
        self.__post_init__()

    def would_take(self, report: Report, roster: Roster) -> bool:
        """Whether a new incident began with these in a group or column, or is more of them."""
        if len(self.incidents) >= _MOST_INCIDENTS:
            return False
        traits = _traits(report)[:2]
        if self._began_with(report) and not self._traits.isdisjoint(traits):
            return True

        # One bad pod must not swallow the outage of its service, hours later.
        if self.open_count < tuning.WIDE and not self._troubles[_OF_A_GROUP]:
            return False
        key, column, *_ = _troubles(report)
        labels = filter(roster.is_of_a_minority, spelt(report.labels))
        is_near = (
            traits[0] in self._traits or not report.group or any(map(self._is_of_most, labels))
        )
        return bool(self._troubles[key] or (self._troubles[column] and is_near))

    def shares_a_place(self, report: Report, roster: Roster) -> bool:
        """Whether a new incident began with these, and has a rare label that most of them have."""
        labels = filter(roster.is_rare, spelt(report.labels))
        return self._began_with(report) and any(map(self._is_of_most, labels))

    def _began_with(self, report: Report) -> bool:
        return abs(report.opened - self._last_opened) <= tuning.TOGETHER_TICKS * report.every

    def _is_of_most(self, label: str) -> bool:
        return 2 * self._labels[label] > len(self.incidents)

    def evidence(self) -> float:
        """The sum over the keys of the logarithm of their highest weight."""
        highest: dict[str | None, float] = {}
        for report in self.incidents.values():
            highest[report.key] = max(highest.get(report.key, 1.0), report.weight)
        return sum(map(math.log, highest.values()))

    def _index(self, report: Report, earlier: Report | None) -> None:
        if earlier is None:
            self._last_opened = max(self._last_opened, report.opened)
            self._traits.update(_traits(report))
            self._labels.update(spelt(report.labels))
        change = (report.closed is None) - (earlier is not None and earlier.closed is None)
        self.open_count += change
        for trouble in _troubles(earlier or report):
            self._troubles[trouble] += change


_OF_A_GROUP = "of a group"


def _traits(report: Report) -> list[str]:
    """Its group, and then its columns."""
    home = f"group {report.group}" if report.group else f"key {report.key}"
    return [home, *(f"column {column}" for column in report.columns or ["of silence"])]


def _troubles(report: Report) -> list[str]:
    """Its key, and then its first column."""
    troubles = [f"key {report.key}", _traits(report)[1]]
    return [*troubles, _OF_A_GROUP] if report.is_of_group else troubles


def _opening(report: Report) -> tuple[int, str]:
    return report.opened, report.id
