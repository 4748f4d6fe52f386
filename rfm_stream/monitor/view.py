"""What the live page draws: a small extract, however many keys, columns and rows there are.

This is between the page and the daemon that served it, and is no public format.
"""

import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.engine.status import Status
from rfm_stream.monitor import health
from rfm_stream.monitor.cache import Fields, ResultCache, centre_of, deviations_of, names_of
from rfm_stream.monitor.history import History
from rfm_stream.settings import Settings
from rfm_stream.tasks.registry import task_class
from rfm_stream.version import __version__

MOST_KEYS = 200
_MOST_NAMES = 1000
_MOST_LINES = 50  # of the table
_MOST_CLUSTERS = 24
_MOST_CURVES = 60
_MOST_CURVE_POINTS = 300
_COMPONENTS = 3
_CURVE_WIDTH = 16  # clusters of this many columns are drawn as curves
_LARGEST = 1e300  # leaves the page room to take differences
_CHOSEN_FROM = 200  # columns, when the page opens
_VARIED = 10  # distinct readings; a column with fewer is a state or a flag
_COUNTERS = (
    *("records", "rejected", "scored", "outliers", "windows", "outlying_windows"),
    *("lag", "keys", "open_incidents"),
)
_SAMPLE_SECONDS = 1.0
_COUNTERS_BYTES = 2**20


def about(settings: Settings, status: Status) -> dict[str, Any]:
    """What every page says of its run."""
    source = re.sub(r"(?<=//)[^/]*@|\?.*", "", settings.source)
    return {
        "version": __version__,
        "job": settings.job,
        "source": "standard input" if source == "-" else source,
        "task": settings.task.task,
        "timezone": settings.reading.shaping.timezone,
        "minScore": settings.min_score,
        "totals": vars(status.totals) | {"rejected": dict(status.totals.rejected)},
        "notes": list(status.notes),
    }


class DaemonView:
    """The state of the whole daemon, with the recent past of its counters."""

    def __init__(self, settings: Settings, status: Status) -> None:
        self._settings, self._status = settings, status
        self._counters = History(len(_COUNTERS))
        self._sample_due = 0.0

    def sample_counters(self) -> None:
        """Keep the counters over time, so that a page opened in an incident shows its start."""
        if (now := time.monotonic()) < self._sample_due:
            return
        self._sample_due = now + _SAMPLE_SECONDS
        status = self._status
        counts = vars(status.totals) | {
            "rejected": sum(dict(status.totals.rejected).values()),
            "lag": sum(dict(status.lag).values()),
            "keys": status.keys,
            "open_incidents": status.open_incidents,
        }
        values = np.array([counts[name] for name in _COUNTERS], float)
        self._counters.add(time.time(), 0, values.tobytes(), _COUNTERS_BYTES)

    def extract(self) -> dict[str, Any]:
        status = self._status
        times, _, *counts = self._counters.points().T
        counters = {"time": times, **dict(zip(_COUNTERS, counts, strict=True))}
        return about(self._settings, status) | {
            "now": time.time(),
            "trouble": health.why_not_ready(status),
            "hasLag": bool(status.lag) or bool(counters["lag"].any()),
            "counters": counters,
            "receivers": [{"name": name, **vars(each)} for name, each in status.deliveries.items()],
        }


class ResultView:
    """One key's result and rows, for the page of `run`."""

    def __init__(self, settings: Settings, status: Status, cache: ResultCache) -> None:
        self._settings, self._status, self._cache = settings, status, cache

    def extract(self, query: Mapping[str, str]) -> dict[str, Any]:
        """`stream` is None if the key has no result. With no key asked for, the first is taken."""
        cache = self._cache
        keys = cache.first_keys(MOST_KEYS, query.get("find", ""))
        key = query.get("key", keys[0] if keys else "")
        fields = cache.latest.get(key)
        return {
            "window": self._settings.window,
            "keyed": self._settings.reading.key is not None or any(cache.first_keys(2)),
            "keys": keys,
            "keyCount": len(cache.latest),
            "shifted": cache.first_shifted(MOST_KEYS),
            "shiftedCount": len(cache.shifted),
            "waiting": self._status.waiting_rows,
            "stream": None if fields is None else self._stream(key, fields, query),
        }

    def _stream(self, key: str, fields: Fields, query: Mapping[str, str]) -> dict[str, Any]:
        names = names_of(fields)
        width, clustered = len(names), "centres" in fields
        curved = "mean" in fields or "curve_length" in fields
        curved = width > 1 and (curved or (clustered and width >= _CURVE_WIDTH))
        rows = self._cache.recent_rows(key, width).copy()
        usual = (width // 4, width // 2) if curved else _informative(fields, rows)
        for name in (fields.get("shift") or {}).get("columns", [])[:1]:  # show what has shifted
            if (at := _place(names, name, usual[1])) != usual[0]:
                usual = usual[0], at
        pair = [_place(names, query.get(axis), at) for axis, at in zip("xy", usual, strict=True)]
        centres = _tamed(centre_of(fields).reshape(-1, width))
        outlier, cluster = _verdicts(fields, rows)
        rows, history = _tamed(rows), self._cache.history(key, centres.size)
        past = _tamed(history[:, 2:].reshape(-1, *centres.shape)[:, :_MOST_CLUSTERS, pair])
        centres = centres[:_MOST_CLUSTERS]
        deviations = None if clustered else deviations_of(fields)
        shown = "sequence", "stored", "used", "threshold", "radius", "newest", "shift", "notes"
        stream = {name: fields.get(name) for name in shown} | {
            "key": key,
            "width": width,
            "names": list(dict.fromkeys([*names[:_MOST_NAMES], *(names[at] for at in pair)])),
            "pair": [names[at] for at in pair],
            "weights": fields["weights"][:_MOST_CLUSTERS] if clustered else None,
            "centres": centres[:, pair],
            "deviations": None if deviations is None else deviations[pair],
            "history": {"time": history[:, 0], "outlying": history[:, 1], "values": past.T},
            "table": {
                "centres": centres[:, :_MOST_LINES],
                "deviations": None if deviations is None else deviations[:_MOST_LINES],
                "recent": list(map(_median, rows.T[:_MOST_LINES])) if len(rows) else None,
            },
        }
        if curved:
            latest = slice(-_MOST_CURVES, None)
            return stream | {"curves": _curves(fields, centres, rows[latest], outlier[latest])}
        points = {"rows": rows[:, pair], "outlier": outlier, "cluster": cluster}
        return stream | {"points": points | {"shape": _shape(fields, pair)}}


def _place(names: list[str], asked: str | None, usual: int) -> int:
    return names.index(asked) if asked in names else usual


def _informative(fields: Fields, rows: Floats) -> tuple[int, int]:
    """The two columns that vary most freely. The grades are coarse, so the choice is steady."""

    def grade(cells: Floats) -> int:
        cells = cells[~np.isnan(cells)]
        distinct = len(np.unique(cells))
        if distinct < min(_VARIED, len(cells)):
            return 1 if distinct > 1 else 3
        return 2 if (cells[1:] >= cells[:-1]).all() else 0  # a clock, an index or a counter

    if len(rows) >= _VARIED:
        grades = np.array([grade(cells) for cells in rows.T[:_CHOSEN_FROM]])
    elif "centres" in fields:
        grades = np.ptp(_tamed(centre_of(fields)), axis=0) == 0
    else:
        grades = deviations_of(fields) == 0
    best = np.argsort(grades, kind="stable")[:2]
    return int(best[0]), int(best[-1])


def _median(cells: Floats) -> float | None:
    present = cells[~np.isnan(cells)]
    return float(np.median(present)) if len(present) else None


def _verdicts(fields: Fields, rows: Floats) -> tuple[Flags, Ints | None]:
    """Which rows are outliers, and for clusters each row's nearest, or -1 if it is trimmed."""
    if not len(rows):
        return np.empty(0, bool), None
    distance, nearest = task_class(fields["task"]).scorer(fields).measure(rows)
    if nearest is not None:
        nearest = np.where(distance > fields.get("radius", fields["threshold"]), -1, nearest)
    return distance > fields["threshold"], nearest


def _tamed(values: Floats) -> Floats:
    return np.clip(values, -_LARGEST, _LARGEST)


def _shape(fields: Fields, pair: list[int]) -> list[float]:
    """The ellipse of distance 1, seen from two columns: their deviations and correlation."""
    if "centres" in fields:
        return [1.0, 1.0, 0.0]
    if "scatter" not in fields:
        return [*deviations_of(fields)[pair], 0.0]
    spread = np.asarray(fields.get("spread", fields["scatter"]))[np.ix_(pair, pair)]
    if "stretch" in fields:
        stretch = np.asarray(fields["stretch"])[pair]
        spread = spread * np.outer(stretch, stretch)
    first, second = np.sqrt(spread.diagonal())
    both = spread[0, 1] / first / second if first and second else 0.0
    return [first, second, np.clip(both, -1, 1)]


def _curves(fields: Fields, centres: Floats, rows: Floats, outlier: Any) -> dict[str, Any]:
    width = centres.shape[1]
    places = np.linspace(0, width - 1, min(width, _MOST_CURVE_POINTS)).round().astype(int)
    curves = {"places": places, "centres": centres[:, places], "rows": rows[:, places]}
    if "components" in fields:
        total = float(_tamed(np.asarray(fields["variance"])).sum())
        curves["deviations"] = deviations_of(fields)[places]
        curves["components"] = np.asarray(fields["components"])[:_COMPONENTS, places]
        curves["shares"] = np.asarray(fields["eigenvalues"])[:_COMPONENTS] / (total or 1.0)
    return curves | {"outlier": outlier}
