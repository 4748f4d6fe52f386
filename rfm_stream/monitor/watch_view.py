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
from rfm_stream.monitor.readings import PARTS, SCORE, TIME, Ranges, places_of
from rfm_stream.monitor.recorder import PLOT_POINTS, RecordedIncident, Recorder, id_of

MOST_KEYS = 2000  # on the timeline
MOST_INCIDENTS = 5000
FILTERS = {"key": (), "kind": ("deviation", "silence"), "state": ("open", "closed")}
_DIGITS = 3  # of the width of a column's band
_LARGEST = 1e300  # leaves the page room to take differences


def timeline(recorder: Recorder, containing: str = "") -> dict[str, Any]:
    """The keys whose name holds some text, those with incidents first, and their incidents."""
    part = containing.casefold()
    with recorder.lock:
        keys, incidents = dict(recorder.keys), recorder.incidents()
        counts, left_out = recorder.counts_by_min_score(), recorder.left_out
    wanted = [each for each in incidents if part in each.key.casefold()]
    wanted = sorted(wanted, key=lambda each: each.closed is not None)[:MOST_INCIDENTS]
    troubled = {each.key for each in wanted}
    matching = [key for key in keys if part in key.casefold()]
    lines = []
    for key in heapq.nsmallest(MOST_KEYS, matching, lambda key: (key not in troubled, key)):
        times = {name: _seconds(getattr(keys[key], name)) for name in ("first", "last", "learned")}
        lines.append({"key": key, **times})
    return {
        "keys": lines,
        "keyCount": len(keys),
        "matchingKeys": len(matching),
        "troubledKeys": len({each.key for each in incidents}),
        "learningKeys": sum(bool(each.fields.get("learning")) for each in keys.values()),
        "incidents": list(map(_brief, wanted)),
        "incidentCount": len(incidents) + left_out,
        "openCount": sum(each.closed is None for each in incidents),
        "leftOut": left_out,
        "minScores": counts,
    }


def incident_detail(recorder: Recorder, name: str) -> dict[str, Any] | None:
    with recorder.lock:
        still_open = (own[name] for own in recorder.open.values() if name in own)
        incident = recorder.closed.get(name) or next(still_open, None)
        if incident is None:
            return None
        excerpts = [each.readings.copy() for each in incident.excerpts if each.has_begun]
        columns = {each["name"]: each for each in incident.opening["columns"]}
        columns |= {c["name"]: c for c in incident.message["columns"] if c["name"] not in columns}
        detail = _brief(incident) | {"accepted": incident.message.get("accepted")}
    groups = [_plots(each.ranges(PLOT_POINTS), each.columns, each.columns) for each in excerpts]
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
    """Columns that incidents named come first, and constant ones last."""
    with recorder.lock:
        if (record := recorder.keys.get(key)) is None:
            return None
        readings, fields = record.readings.copy(), record.fields
        own = [*recorder.open.get(key, {}).values()]
        own += [each for each in recorder.closed.values() if each.key == key]
    ranges, columns = readings.ranges(points, newest_only=newest_only), readings.columns
    blame: Counter[str] = Counter()
    for incident in own:
        blame.update(column["name"] for column in incident.message["columns"][:2])
    values = [places_of(at)[0] for at in range(len(columns))]
    lowest = np.fmin.reduce(ranges.least[:, values], initial=np.inf)
    highest = np.fmax.reduce(ranges.greatest[:, values], initial=-np.inf)
    constant = dict(zip(columns, (lowest >= highest).tolist(), strict=True))
    matching = [name for name in columns if containing.casefold() in name.casefold()]
    matching.sort(key=lambda name: (-blame[name], constant[name]))
    chosen = matching[:most_columns] if points else []
    return {
        **{name: fields.get(name) for name in ("learning", "rows", "season", "notes")},
        "key": key,
        "columnCount": len(columns),
        "groups": [_plots(ranges, columns, chosen)] if points and len(ranges.least) else [],
    }


def messages(recorder: Recorder, query: Mapping[str, str]) -> list[Mapping[str, Any]]:
    """Each incident's latest, newest first, of the `key`, `kind` and `state` that are asked for."""
    asked = [(name, query[name]) for name in FILTERS if name in query]
    with recorder.lock:
        latest = [each.message for each in recorder.incidents()]
    return [each for each in latest if all((each[name] or "") == text for name, text in asked)]


def _brief(incident: RecordedIncident) -> dict[str, Any]:
    message = incident.message
    return {
        "id": id_of(message),
        "key": incident.key,
        "kind": message["kind"],
        "opened": _seconds(incident.opened),
        "closed": _seconds(incident.closed),
        "score": min(incident.peak, _LARGEST),
        "names": [column["name"] for column in incident.opening["columns"]],
    }


def _plots(ranges: Ranges, columns: Sequence[str], chosen: Sequence[str]) -> dict[str, Any]:
    """Plots that share their times. `greatest` is None where no rows were merged."""
    least, greatest = (np.clip(ends, -_LARGEST, _LARGEST) for ends in ranges[:2])
    merged = bool((least[:, TIME] < greatest[:, TIME]).any())
    place = {name: at for at, name in enumerate(columns)}
    plots = []
    for name in chosen:
        own = list(places_of(place[name]))
        lower, upper = (dict(zip(PARTS, e[:, own].T, strict=True)) for e in (least, greatest))
        lines = {
            "least": lower["value"],
            "expected": (lower["expected"] + upper["expected"]) / 2,
            "low": lower["low"],
            "high": upper["high"],
        } | ({"greatest": upper["value"]} if merged else {})
        decimals = _decimals(lines["high"] - lines["low"], lines["least"])
        rounded = {part: _rounded(line, decimals) for part, line in lines.items()}
        plots.append({"name": name, "greatest": None} | rounded)
    times = (least[:, TIME] + greatest[:, TIME]) / 2e6
    return {"time": times, "score": _rounded(greatest[:, SCORE], 2), "plots": plots}


def _decimals(widths: Floats, values: Floats) -> int | None:
    """Enough to draw both the narrowest band and the usual move of the values."""
    moves = np.abs(np.diff(values))
    scales = [float(np.median(each[each > 0])) for each in (widths, moves) if (each > 0).any()]
    return _DIGITS - math.floor(math.log10(min(scales))) if scales else None


def _rounded(values: Floats, decimals: int | None) -> Floats:
    """Short numbers make a small page."""
    if decimals is None or abs(decimals) > 20 or (np.abs(values) > 1e200).any():
        return values
    return values.round(decimals)


def _seconds(time: int | None) -> float | None:
    return None if time is None else time / 1e6
