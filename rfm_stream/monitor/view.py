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
_COUNTERS = "records", "rejected", "scored", "outliers", "windows", "outlying_windows", "lag"
_SAMPLE_SECONDS = 1.0
_COUNTERS_BYTES = 2**20


class View:
    def __init__(self, settings: Settings, status: Status, cache: ResultCache) -> None:
        self._settings, self._status, self._cache = settings, status, cache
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
        }
        values = np.array([counts[name] for name in _COUNTERS], float)
        self._counters.add(time.time(), 0, values.tobytes(), _COUNTERS_BYTES)

    def extract(self, query: Mapping[str, str]) -> dict[str, Any]:
        """`stream` is None if the key has no result. With no key asked for, the first is taken."""
        settings, status, cache = self._settings, self._status, self._cache
        keys = cache.first_keys(MOST_KEYS, query.get("find", ""))
        key = query.get("key", keys[0] if keys else "")
        fields = cache.latest.get(key)
        times, _, *counts = self._counters.points().T
        counters = {"time": times, **dict(zip(_COUNTERS, counts, strict=True))}
        return {
            "now": time.time(),
            "version": __version__,
            "job": settings.job,
            "source": re.sub(r"//[^/]*@|\?.*", "", settings.source),
            "task": settings.task.task,
            "window": settings.window,
            "keyed": settings.reading.key is not None,
            "keys": keys,
            "keyCount": len(cache.latest),
            "shifted": cache.first_shifted(MOST_KEYS),
            "shiftedCount": len(cache.shifted),
            "phase": status.phase,
            "trouble": health.why_not_ready(status),
            "totals": vars(status.totals) | {"rejected": dict(status.totals.rejected)},
            "waiting": status.waiting_rows,
            "hasLag": bool(status.lag) or bool(counters["lag"].any()),
            "counters": counters,
            "stream": None if fields is None else self._stream(key, fields, query),
        }

    def _stream(self, key: str, fields: Fields, query: Mapping[str, str]) -> dict[str, Any]:
        names = names_of(fields)
        width, clustered = len(names), "centres" in fields
        curved = "mean" in fields or "curve_length" in fields
        curved = width > 1 and (curved or (clustered and width >= _CURVE_WIDTH))
        usual = (width // 4, width // 2) if curved else (0, min(1, width - 1))
        for name in (fields.get("shift") or {}).get("columns", [])[:1]:  # show what has shifted
            if (at := _place(names, name, usual[1])) != usual[0]:
                usual = usual[0], at
        pair = [_place(names, query.get(axis), at) for axis, at in zip("xy", usual, strict=True)]
        centres = _tamed(centre_of(fields).reshape(-1, width))
        rows = self._cache.recent_rows(key).reshape(-1, width).copy()
        outlier, cluster = _verdicts(fields, rows)
        rows, history = _tamed(rows), self._cache.history(key)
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
                "recent": np.median(rows[:, :_MOST_LINES], axis=0) if len(rows) else None,
            },
        }
        if curved:
            latest = slice(-_MOST_CURVES, None)
            return stream | {"curves": _curves(fields, centres, rows[latest], outlier[latest])}
        points = {"rows": rows[:, pair], "outlier": outlier, "cluster": cluster}
        return stream | {"points": points | {"shape": _shape(fields, pair)}}


def _place(names: list[str], asked: str | None, usual: int) -> int:
    return names.index(asked) if asked in names else usual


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
