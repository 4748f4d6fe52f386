"""What the live page of `watch` and its report draw. Times are Unix seconds.

This is between a page and the program that made it, and is no public format.
"""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection.incidents import time_of
from rfm_stream.engine.output.incident_text import series_name
from rfm_stream.fleet.names import is_key_of_group
from rfm_stream.monitor.peer_view import PeerLines
from rfm_stream.monitor.readings import PARTS, SCORE, TIME, Ranges, places_of
from rfm_stream.monitor.recorder import PLOT_POINTS, RecordedIncident, RecordedKey, Recorder, id_of
from rfm_stream.monitor.result_view import LARGEST_NUMBER, tamed

MOST_KEYS = 2000  # on the timeline
MOST_INCIDENTS = 5000
# What /incidents may be filtered by, and the choices where they are fixed.
FILTERS = {"key": (), "kind": ("deviation", "silence"), "state": ("open", "closed")}
_DIGITS = 3  # of the width of a column's band


def timeline(recorder: Recorder, containing: str = "") -> dict[str, Any]:
    """Return the keys whose name holds some text, troubled ones first, and their incidents."""
    with recorder.lock:
        keys = dict(recorder.keys)
        incidents = recorder.incidents()
        counts = recorder.counts_by_min_score()
        left_out = recorder.left_out
        situations = list(recorder.situations.values())

    part = containing.casefold()
    shown_incidents = [incident for incident in incidents if part in incident.key.casefold()]
    shown_incidents.sort(key=lambda incident: incident.closed is not None)  # open ones first
    del shown_incidents[MOST_INCIDENTS:]

    troubled = {incident.key for incident in shown_incidents}
    matching = [key for key in keys if part in key.casefold()]
    shown_keys = heapq.nsmallest(MOST_KEYS, matching, key=lambda key: (key not in troubled, key))

    groups = sum(map(is_key_of_group, keys))
    homes = {name: each["id"] for each in situations for name in each["incidents"]}
    return {
        "situations": list(map(_situation_brief, reversed(situations))),
        "keys": [_key_line(key, keys[key]) for key in shown_keys],
        "keyCount": len(keys) - groups,
        "matchingKeys": len(matching),
        "troubledKeys": len({each.key for each in incidents if not is_key_of_group(each.key)}),
        "learningKeys": sum(bool(record.fields.get("learning")) for record in keys.values()),
        "incidents": [
            _brief(each) | {"situation": homes.get(each.message["id"])} for each in shown_incidents
        ],
        "incidentCount": len(incidents) + left_out,
        "openCount": sum(incident.closed is None for incident in incidents),
        "leftOut": left_out,
        "minScores": counts,
    }


def incident_detail(recorder: Recorder, incident_id: str) -> dict[str, Any] | None:
    """Return an incident with its plots, or None if it is not kept."""
    with recorder.lock:
        incident = _find(recorder, incident_id)
        if incident is None:
            return None
        excerpts = [excerpt.readings.copy() for excerpt in incident.excerpts if excerpt.has_begun]
        detail = _brief(incident) | {"accepted": incident.message.get("accepted")}
        detail["labels"] = incident.message.get("labels", {})
        peers = PeerLines(recorder, incident.key)

        # A column is described by the first message that named it.
        columns: dict[str, Any] = {}
        for column in [*incident.opening["columns"], *incident.message["columns"]]:
            columns.setdefault(series_name(column), column | {"name": series_name(column)})

    groups = [
        _plots(readings.ranges(PLOT_POINTS), readings.columns, readings.columns, peers)
        for readings in excerpts
    ]
    return detail | {"columns": list(columns.values()), "groups": groups}


def key_detail(
    recorder: Recorder,
    key: str,
    *,
    points: int,
    most_columns: int,
    containing: str = "",
    newest_only: bool = False,
) -> dict[str, Any] | None:
    """Return a key with plots of the columns whose name holds some text, or None if unknown."""
    with recorder.lock:
        record = recorder.keys.get(key)
        if record is None:
            return None
        readings = record.readings.copy()
        fields = record.fields
        membership = {"group": record.group, "labels": record.labels}
        peers = PeerLines(recorder, key)
        incidents = list(recorder.open.get(key, {}).values())
        incidents += [incident for incident in recorder.closed.values() if incident.key == key]

    ranges = readings.ranges(points, newest_only=newest_only)
    groups = []
    if points and len(ranges.least):
        ranked = _rank_columns(readings.columns, ranges, incidents)
        matching = [name for name in ranked if containing.casefold() in name.casefold()]
        groups.append(_plots(ranges, readings.columns, matching[:most_columns], peers))

    return {
        **{name: fields.get(name) for name in ("learning", "rows", "season", "notes", "apart")},
        **membership,
        "key": key,
        "columnCount": len(readings.columns),
        "groups": groups,
    }


def messages(recorder: Recorder, query: Mapping[str, str]) -> list[Mapping[str, Any]]:
    """Return each incident's latest message, newest first, if it passes the query's FILTERS."""
    with recorder.lock:
        latest = [incident.message for incident in recorder.incidents()]
    for name in FILTERS:
        if name in query:
            latest = [message for message in latest if (message[name] or "") == query[name]]
    return latest


def situation_messages(recorder: Recorder) -> list[Mapping[str, Any]]:
    """Return each situation's latest message, newest first."""
    with recorder.lock:
        return list(reversed(recorder.situations.values()))


def _find(recorder: Recorder, incident_id: str) -> RecordedIncident | None:
    for by_id in (recorder.closed, *recorder.open.values()):
        if incident_id in by_id:
            return by_id[incident_id]
    return None


def _rank_columns(
    columns: Sequence[str], ranges: Ranges, incidents: Sequence[RecordedIncident]
) -> list[str]:
    """Columns that incidents named come first, and constant ones last."""
    blame: Counter[str] = Counter()
    for incident in incidents:
        blame.update(map(series_name, incident.message["columns"][:2]))

    values = [places_of(column)[PARTS.index("value")] for column in range(len(columns))]
    lowest = np.fmin.reduce(ranges.least[:, values], initial=np.inf)
    highest = np.fmax.reduce(ranges.greatest[:, values], initial=-np.inf)
    is_constant = dict(zip(columns, (lowest >= highest).tolist(), strict=True))
    return sorted(columns, key=lambda name: (-blame[name], is_constant[name]))


def _key_line(key: str, record: RecordedKey) -> dict[str, Any]:
    return {
        "key": key,
        "first": _seconds(record.first),
        "last": _seconds(record.last),
        "learned": _seconds(record.learned),
    }


def _brief(incident: RecordedIncident) -> dict[str, Any]:
    message = incident.message
    return {
        "id": id_of(message),
        "key": incident.key,
        "kind": message["kind"],
        "opened": _seconds(incident.opened),
        "closed": _seconds(incident.closed),
        "score": min(incident.peak, LARGEST_NUMBER),
        "names": list(dict.fromkeys(column["name"] for column in incident.opening["columns"])),
    }


def _situation_brief(message: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "id": message["id"],
        "opened": _seconds(time_of(message["opened"])),
        "closed": _seconds(time_of(message["closed"])) if message["closed"] else None,
        "summary": message["summary"],
        "first": message["first"],
        "incidents": len(message["incidents"]),
    }


def _plots(
    ranges: Ranges, columns: Sequence[str], chosen: Sequence[str], peers: PeerLines
) -> dict[str, Any]:
    """Return plots that share their times. `greatest` is None where no rows were merged."""
    least = tamed(ranges.least)
    greatest = tamed(ranges.greatest)
    is_merged = bool((least[:, TIME] < greatest[:, TIME]).any())
    index_of = {name: index for index, name in enumerate(columns)}

    middle_times = (least[:, TIME] + greatest[:, TIME]) / 2
    plots = []
    for name in chosen:
        places = list(places_of(index_of[name]))
        lower = dict(zip(PARTS, least[:, places].T, strict=True))
        upper = dict(zip(PARTS, greatest[:, places].T, strict=True))
        lines = {
            "least": lower["value"],
            "expected": (lower["expected"] + upper["expected"]) / 2,
            "low": lower["low"],
            "high": upper["high"],
        }
        if is_merged:
            lines["greatest"] = upper["value"]
        if (typical := peers.line(name, middle_times)) is not None:
            lines["peers"] = typical

        decimals = _decimals(lines["high"] - lines["low"], lines["least"])
        rounded = {part: _rounded(line, decimals) for part, line in lines.items()}
        plots.append({"name": name, "greatest": None} | rounded)

    return {"time": middle_times / 1e6, "score": _rounded(greatest[:, SCORE], 2), "plots": plots}


def _decimals(widths: Floats, values: Floats) -> int | None:
    """Return enough decimals to draw both the usual band and the usual move of the values."""
    moves = np.abs(np.diff(values))
    scales = []
    for sizes in (widths, moves):
        positive = sizes[sizes > 0]
        if len(positive):
            scales.append(float(np.median(positive)))
    return _DIGITS - math.floor(math.log10(min(scales))) if scales else None


def _rounded(values: Floats, decimals: int | None) -> Floats:
    """Short numbers make a small page. Those that rounding could overflow are left alone."""
    if decimals is None or abs(decimals) > 20 or (np.abs(values) > 1e200).any():
        return values
    return values.round(decimals)


def _seconds(time: int | None) -> float | None:
    return None if time is None else time / 1e6
