"""The messages that tell of a situation. The names in them are a user's data."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from rfm_stream.detection.incidents import rfc3339
from rfm_stream.fleet.names import is_generated
from rfm_stream.fleet.reports import Report
from rfm_stream.fleet.situation import Roster, Situation
from rfm_stream.fleet.tuning import WIDE

FORMAT = 1
_NEARLY_ALL = 0.9  # so that one bystander hides no zone
_BY_CHANCE = 0.05
_NAMED = 3  # columns or groups in a summary
_MOST_COLUMNS = 20


class _Label(NamedTuple):
    name: str
    text: str
    holders: int  # among the troubled keys


def troubled(situation: Situation) -> tuple[dict[str, Report], list[str]]:
    """Its keys, each with its first incident, and its groups. The first to be hit come first."""
    keys: dict[str, Report] = {}
    for report in situation.incidents.values():
        if report.key and not report.is_of_group:
            keys.setdefault(report.key, report)
    groups = (report.group for report in situation.incidents.values())
    return keys, list(dict.fromkeys(filter(None, groups)))


def situation_message(
    job: str | None, situation: Situation, state: str, roster: Roster
) -> dict[str, Any]:
    assert situation.told is not None
    reports = list(situation.incidents.values())
    keys, groups = troubled(situation)
    witnesses = list(keys.values()) or reports
    labels = _labels_of_nearly_all(witnesses)
    common = [label for label in labels if _is_telling(label, len(witnesses), roster)]
    by_group = Counter(report.group for report in reports)
    counts = Counter(column for report in reports for column in report.columns)
    columns = [column for column, _ in counts.most_common(_MOST_COLUMNS)]
    closed = max(report.closed or 0 for report in reports) if state == "closed" else None
    if len(keys) < WIDE and any(report.is_of_group for report in reports):
        where = f" in {_some(groups)} as a whole"
    else:
        where = _where(list(keys), groups) + _shared(common, groups, len(keys))
    return {
        "format": FORMAT,
        "job": job,
        "id": situation.told.id,
        "state": state,
        "opened": rfc3339(situation.told.opened),
        "closed": None if closed is None else rfc3339(closed),
        "score": max(report.score for report in reports),
        "incidents": list(situation.incidents),
        "first": reports[0].key,
        "group": by_group.most_common(1)[0][0],
        "groups": groups,
        "keys": list(keys),
        "labels": {name: text for name, text, _ in labels},
        "common": {name: text for name, text, _ in common},
        "columns": columns,
        "summary": _what(reports, columns) + where,
    }


def _labels_of_nearly_all(reports: Sequence[Report]) -> list[_Label]:
    counts = Counter(label for report in reports for label in report.labels.items())
    least = _NEARLY_ALL * len(reports)
    return [_Label(*label, count) for label, count in sorted(counts.items()) if count >= least]


def _is_telling(label: _Label, troubled_keys: int, roster: Roster) -> bool:
    """Whether the healthy keys mostly lack it, and so many would hardly share it by chance."""
    healthy = roster.keys - troubled_keys
    if healthy <= 0:
        return False
    holders = roster.labelled.get(f"{label.name}={label.text}", 0)
    share = max(holders - label.holders, 0) / healthy
    return share <= 0.5 and share ** max(label.holders - 1, 1) <= _BY_CHANCE


def _what(reports: Sequence[Report], columns: Sequence[str]) -> str:
    if not columns:
        return "no rows arrive"
    if len(columns) > 1:
        return f"{_some(columns)} are unusual"
    sides = {report.is_high for report in reports if report.columns}
    way = "high" if sides == {True} else "low" if sides == {False} else "unusual"
    return f"{columns[0]} {'are' if columns[0] == 'members' else 'is'} {way}"


def _where(keys: Sequence[str], groups: Sequence[str]) -> str:
    if not keys:
        return ""
    if len(keys) == 1:
        return f" on {keys[0]}"
    noun = "pods" if is_generated(keys[0]) else "keys"
    return f" on {len(keys):,} {noun}" + (f" of {_some(groups)}" if groups else "")


def _shared(common: Sequence[_Label], groups: Sequence[str], keys: int) -> str:
    """Leave out what only repeats the group."""
    said = {part for group in groups for part in (group, *group.split("/"))}
    unsaid = [label for label in common if label.text not in said]
    if keys < 2 or not unsaid:
        return ""
    how_many = "all" if all(label.holders == keys for label in unsaid) else "nearly all"
    return f", {how_many} with " + " and ".join(f"{name} {text}" for name, text, _ in unsaid)


def _some(names: Sequence[str]) -> str:
    if len(names) > _NAMED:
        return f"{', '.join(names[:_NAMED])} and {len(names) - _NAMED} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
