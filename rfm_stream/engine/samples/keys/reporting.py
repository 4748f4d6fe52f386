"""The last stage of keys in `watch`. It says of each incident and result whose it is.

It also writes the reports of which situations are made: what became of each incident and when, and
which keys there are, so that the labels of healthy ones are known.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from rfm_stream.detection.announcing import News
from rfm_stream.detection.incidents import time_of
from rfm_stream.engine.samples.keys.batch import Census, KeyBatch, KeyStage, KeyWork, RestoredKey
from rfm_stream.engine.state.stored import KeyStanding
from rfm_stream.fleet.names import group_of_key, shared_name
from rfm_stream.fleet.own_series import with_statistic
from rfm_stream.fleet.reports import Enrolment, Report
from rfm_stream.fleet.sightings import labels_at
from rfm_stream.fleet.tuning import CERTAIN, SETTLING_TICKS


class ReportStage(KeyStage):
    """`apart` gives, for a key and its group, the columns in which it differs from its peers."""

    def __init__(self, apart: Callable[[str, str], list[str]]) -> None:
        self._apart = apart
        self._standings: dict[str, KeyStanding] = {}
        self._group_labels: dict[str, dict[str, str]] = {}  # by the group's own key

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        self._standings = {each.key: each.standing for each in keys if not each.is_group}
        by_group = {standing.group: standing for standing in self._standings.values()}
        for restored in keys:
            if restored.is_group:
                member = by_group.get(group_of_key(restored.key))
                self._group_labels[restored.key] = _naming_labels(member) if member else {}
        for restored in keys:
            restored.open_deviations = list(map(self._described, restored.open_deviations))
            if restored.open_silence:
                restored.open_silence = self._described(restored.open_silence)
            if restored.result:
                restored.result = self._with_membership(restored.key, restored.result)

    def prepare(self, batch: KeyBatch) -> None:
        for work in batch.works:
            if not work.is_group:
                self._standings[work.key] = work.standing
            elif not self._group_labels.get(work.key):
                members = work.members
                self._group_labels[work.key] = (
                    _naming_labels(members[0].standing) if members else {}
                )

    def process(self, batch: KeyBatch) -> None:
        for work in batch.works:
            outcome = work.outcome
            if work.silences or work.news:
                self._report(work)
            if not work.is_group:
                self._enrol(work)
            if outcome.results:
                outcome.results = [
                    self._with_membership(work.key, each) for each in outcome.results
                ]

    def forget(self, keys: Collection[str]) -> None:
        for key in keys:
            self._standings.pop(key, None)
            self._group_labels.pop(key, None)

    def measure(self, census: Census) -> None:
        census.open_deviations = list(map(self._described, census.open_deviations))

    def _report(self, work: KeyWork) -> None:
        silences = [
            News(time_of(each["closed"] or each["opened"]), each, CERTAIN) for each in work.silences
        ]
        work.outcome.incidents = []
        for time, message, weight, is_published in (*silences, *work.news):
            described = self._described(message)
            if is_published:
                work.outcome.incidents.append(described)
            labels = () if work.is_group else work.labels
            columns = [shared_name(column["name"], labels) for column in described["columns"]]
            report = Report.of(time, work.every or 1, described, columns, weight)
            work.outcome.reports.append(report)

    def _enrol(self, work: KeyWork) -> None:
        """A key counts from a row that is never made late, so a replay agrees on when."""
        standing = work.standing
        reports = work.outcome.reports
        time = None
        if standing.enrolled is None:
            time = _time_of_enrolment(work)
        elif standing.sightings and standing.sightings[-1].first > standing.enrolled.time:
            time = standing.sightings[-1].first  # its labels have changed

        if time is not None:
            labels = labels_at(standing.sightings, time)
            if standing.enrolled:
                reports.append(Enrolment(time, -1, standing.enrolled.labels))
            shared = {name: text for name, text in labels.items() if text != work.key}
            standing.enrolled = Enrolment(time, 1, shared)
            reports.append(standing.enrolled)
        if work.expired and standing.enrolled:
            time = max(work.ended or 0, standing.enrolled.time)
            reports.append(Enrolment(time, -1, standing.enrolled.labels))

    def _described(self, message: Mapping[str, Any]) -> dict[str, Any]:
        """The message with its scope, group and labels, if it is of this partition's keys."""
        key = message["key"] or ""
        if key in self._standings:
            standing = self._standings[key]
            labels = labels_at(standing.sightings, time_of(message["opened"]))
            return {**message, "group": standing.group or None, "labels": labels}
        if key not in self._group_labels:
            return dict(message)
        return {
            **message,
            "columns": list(map(with_statistic, message["columns"])),
            "scope": "group",
            "group": group_of_key(key),
            "labels": dict(self._group_labels[key]),
        }

    def _with_membership(self, key: str, result: Mapping[str, Any]) -> dict[str, Any]:
        standing = self._standings[key]
        return {
            **result,
            "group": standing.group or None,
            "labels": labels_at(standing.sightings, math.inf),
            "apart": self._apart(key, standing.group),
        }


def _naming_labels(member: KeyStanding) -> dict[str, str]:
    """A group has those of its members' labels that name it."""
    naming = {member.group, *member.group.split("/")}
    labels = labels_at(member.sightings, math.inf)
    return {name: text for name, text in labels.items() if text in naming}


def _time_of_enrolment(work: KeyWork) -> int | None:
    """That of its birth, or else of the row by which any key has shown its cadence."""
    if work.born is not None:
        return work.born
    beyond = work.standing.rows - SETTLING_TICKS
    if beyond < 0 or not work.rows:
        return None
    times = np.concatenate([rows.times for rows in work.rows])
    return times.item(max(len(times) - 1 - beyond, 0))
