"""Incidents that belong together: whether one more does, and what they amount to."""

import math
from collections import Counter
from collections.abc import Iterable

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
        self._traits: set[str] = set()  # the groups, columns and labels of all its incidents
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
        """Whether a new incident began with these and shares something, or is more of the same."""
        if len(self.incidents) >= _MOST_INCIDENTS:
            return False
        if abs(report.opened - self._last_opened) <= tuning.TOGETHER_TICKS * report.every:
            rare_labels = filter(roster.is_rare, spelt(report.labels))
            if not self._traits.isdisjoint((*_traits(report, most_columns=1), *rare_labels)):
                return True
        # One bad pod must not swallow the outage of its service, hours later.
        is_wide = self.open_count >= tuning.WIDE or self._troubles[_OF_A_GROUP] > 0
        return is_wide and any(self._troubles[trouble] for trouble in _troubles(report)[:2])

    def evidence(self) -> float:
        """The sum over the keys of the logarithm of their highest weight."""
        highest: dict[str | None, float] = {}
        for report in self.incidents.values():
            highest[report.key] = max(highest.get(report.key, 1.0), report.weight)
        return sum(map(math.log, highest.values()))

    def _index(self, report: Report, earlier: Report | None) -> None:
        if earlier is None:
            self._last_opened = max(self._last_opened, report.opened)
            self._traits.update(_traits(report), spelt(report.labels))
        change = (report.closed is None) - (earlier is not None and earlier.closed is None)
        self.open_count += change
        for trouble in _troubles(earlier or report):
            self._troubles[trouble] += change


_OF_A_GROUP = "of a group"


def _traits(report: Report, most_columns: int | None = None) -> Iterable[str]:
    yield f"group {report.group}" if report.group else f"key {report.key}"
    for column in report.columns[:most_columns] or ["of silence"]:
        yield f"column {column}"


def _troubles(report: Report) -> list[str]:
    """The key, and its first column in its group, or among the keys that have none."""
    troubles = [f"key {report.key}", f"column {report.columns[:1]} in {report.group}"]
    return [*troubles, _OF_A_GROUP] if report.is_of_group else troubles


def _opening(report: Report) -> tuple[int, str]:
    return report.opened, report.id
