"""What the live page of `run` draws: a small extract of one key, however large its result is.

Rows are drawn as curves, or as points in the plane of a pair of columns. This is between the page
and the daemon that served it, and is no public format.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.engine.status import Status
from rfm_stream.monitor.cache import Fields, ResultCache, centre_of, deviations_of, names_of
from rfm_stream.monitor.history import POINT_COUNT, POINT_TIME, POINT_VALUES
from rfm_stream.scoring.allowances import Geometry
from rfm_stream.settings import Settings
from rfm_stream.tasks.registry import task_class

MOST_KEYS = 200
LARGEST_NUMBER = 1e300  # leaves a page room to take differences
_MOST_NAMES = 1000
_MOST_LINES = 50  # of the table
_MOST_CLUSTERS = 24
_MOST_CURVES = 60
_MOST_CURVE_POINTS = 300
_COMPONENTS = 3
_CURVE_WIDTH = 16  # clusters of this many columns are drawn as curves
_CHOSEN_FROM = 200  # columns, when the page opens
_VARIED = 10  # distinct readings; a column with fewer is a state or a flag
_SHOWN_FIELDS = (
    "sequence",
    "stored",
    "used",
    "threshold",
    "radius",
    "newest",
    "shift",
    "changes",
    "notes",
)


class _Grade(IntEnum):
    """How little a column is worth plotting. The grades are coarse, so the choice is steady."""

    VARIED = 0
    FEW_VALUES = 1
    RISING = 2  # a clock, an index or a counter
    CONSTANT = 3


class ResultView:
    """Answers the page: `find` filters the keys, and `key`, `x` and `y` say what to draw."""

    def __init__(self, settings: Settings, status: Status, cache: ResultCache) -> None:
        self._settings = settings
        self._status = status
        self._cache = cache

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
        width = len(names)
        is_clustered = "centres" in fields

        rows = self._cache.recent_rows(key, width).copy()
        pair = _pair(fields, names, rows, query)
        pair_names = [names[column] for column in pair]
        outlier, cluster = _verdicts(fields, rows)
        rows = tamed(rows)

        all_centres = tamed(centre_of(fields).reshape(-1, width))
        centres = all_centres[:_MOST_CLUSTERS]
        deviations = None if is_clustered and "scatters" not in fields else deviations_of(fields)

        stream = {name: fields.get(name) for name in _SHOWN_FIELDS}
        stream |= {
            "key": key,
            "width": width,
            "names": list(dict.fromkeys([*names[:_MOST_NAMES], *pair_names])),
            "pair": pair_names,
            "weights": fields["weights"][:_MOST_CLUSTERS] if is_clustered else None,
            "clusterNames": _cluster_names(fields, len(centres)) if is_clustered else None,
            "centres": centres[:, pair],
            "deviations": None if deviations is None else deviations[pair],
            "history": self._history(key, all_centres, pair),
            "table": _table(centres, deviations, rows),
        }
        if _is_drawn_as_curves(fields, width):
            latest = slice(-_MOST_CURVES, None)
            stream["curves"] = _curves(fields, centres, rows[latest], outlier[latest])
        else:
            stream["points"] = {
                "rows": rows[:, pair],
                "outlier": outlier,
                "cluster": cluster,
                "shapes": _ellipses(fields, pair),
            }
        return stream

    def _history(self, key: str, centres: Floats, pair: list[int]) -> dict[str, Any]:
        points = self._cache.history(key, centres.size)
        past_centres = points[:, POINT_VALUES].reshape(-1, *centres.shape)
        return {
            "time": points[:, POINT_TIME],
            "outlying": points[:, POINT_COUNT],
            "values": tamed(past_centres[:, :_MOST_CLUSTERS, pair]).T,
        }


def tamed(values: Floats) -> Floats:
    """Clip values to what a page can calculate with."""
    return np.clip(values, -LARGEST_NUMBER, LARGEST_NUMBER)


def _is_drawn_as_curves(fields: Fields, width: int) -> bool:
    if "mean" in fields or "curve_length" in fields:
        return width > 1
    return "centres" in fields and width >= _CURVE_WIDTH


def _pair(fields: Fields, names: list[str], rows: Floats, query: Mapping[str, str]) -> list[int]:
    """Return the columns of the two axes: those that are asked for, or else telling ones."""

    def column_of(name: str | None, default: int) -> int:
        return names.index(name) if name in names else default

    width = len(names)
    if _is_drawn_as_curves(fields, width):
        x = width // 4
        y = width // 2
    else:
        x, y = _most_varied(fields, rows)

    shift = fields.get("shift")
    if shift and shift.get("columns"):  # show what has shifted
        shifted = column_of(shift["columns"][0], y)
        if shifted != x:
            y = shifted
    return [column_of(query.get("x"), x), column_of(query.get("y"), y)]


def _most_varied(fields: Fields, rows: Floats) -> tuple[int, int]:
    """Return the two columns that vary most freely. With few rows, any that vary will do."""
    if len(rows) >= _VARIED:
        grades = np.array([_grade(cells) for cells in rows.T[:_CHOSEN_FROM]])
    elif "centres" in fields:
        grades = np.ptp(tamed(centre_of(fields)), axis=0) == 0
    else:
        grades = deviations_of(fields) == 0
    best = np.argsort(grades, kind="stable")[:2]
    return int(best[0]), int(best[-1])


def _grade(cells: Floats) -> _Grade:
    cells = cells[~np.isnan(cells)]
    distinct = len(np.unique(cells))
    if distinct < min(_VARIED, len(cells)):
        return _Grade.FEW_VALUES if distinct > 1 else _Grade.CONSTANT
    return _Grade.RISING if (cells[1:] >= cells[:-1]).all() else _Grade.VARIED


def _table(centres: Floats, deviations: Floats | None, rows: Floats) -> dict[str, Any]:
    return {
        "centres": centres[:, :_MOST_LINES],
        "deviations": None if deviations is None else deviations[:_MOST_LINES],
        "recent": list(map(_median, rows.T[:_MOST_LINES])) if len(rows) else None,
    }


def _median(cells: Floats) -> float | None:
    present = cells[~np.isnan(cells)]
    return float(np.median(present)) if len(present) else None


def _verdicts(fields: Fields, rows: Floats) -> tuple[Flags, Ints | None]:
    """Return which rows are outliers, and for clusters each row's nearest, or -1 if trimmed."""
    if not len(rows):
        return np.empty(0, bool), None
    distance, nearest = task_class(fields["task"]).scorer(fields).measure(rows)
    if nearest is not None:
        nearest = np.where(distance > fields.get("radius", fields["threshold"]), -1, nearest)
    return distance > fields["threshold"], nearest


def _cluster_names(fields: Fields, count: int) -> list[str]:
    return list(fields.get("names", map(str, range(count))))[:count]


def _ellipses(fields: Fields, pair: list[int]) -> list[list[float]]:
    """Return each centre's ellipse of distance 1 in two columns: deviations and correlation."""
    if "scatters" in fields:
        scatters = np.asarray(fields["scatters"])[:_MOST_CLUSTERS]
        return [_ellipse(scatter[np.ix_(pair, pair)]) for scatter in scatters]
    if "centres" in fields:
        return [[1.0, 1.0, 0.0]] * min(len(fields["centres"]), _MOST_CLUSTERS)
    if "scatter" not in fields:
        return [[*deviations_of(fields)[pair], 0.0]]

    spread = np.asarray(fields.get("spread", fields["scatter"]))
    geometry = Geometry.from_fields(centre_of(fields), spread, fields)
    return [_ellipse(geometry.covariance()[np.ix_(pair, pair)])]


def _ellipse(covariance: Floats) -> list[float]:
    first, second = np.sqrt(covariance.diagonal())
    correlation = covariance[0, 1] / first / second if first and second else 0.0
    return [first, second, np.clip(correlation, -1, 1)]


def _curves(fields: Fields, centres: Floats, rows: Floats, outlier: Flags) -> dict[str, Any]:
    """Return the curves at evenly spread places, with the main components if there are any."""
    width = centres.shape[1]
    places = np.linspace(0, width - 1, min(width, _MOST_CURVE_POINTS)).round().astype(int)
    curves = {"places": places, "centres": centres[:, places], "rows": rows[:, places]}
    if "components" in fields:
        total_variance = float(tamed(np.asarray(fields["variance"])).sum())
        eigenvalues = np.asarray(fields["eigenvalues"])[:_COMPONENTS]
        curves["deviations"] = deviations_of(fields)[places]
        curves["components"] = np.asarray(fields["components"])[:_COMPONENTS, places]
        curves["shares"] = eigenvalues / (total_variance or 1.0)
    return curves | {"outlier": outlier}
