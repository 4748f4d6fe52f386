"""A result and its rows, drawn with Matplotlib.

The view is set by the result, not by the farthest outlier: rows beyond it are pinned to its edge.
Of many rows an even sample is drawn, and the legend counts them all.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.library.labelled import value_names

Fields = Mapping[str, Any]
# Told apart with any colour vision.
_ROWS, _OUTLIERS, _MODEL, _TRIMMED = "#0072b2", "#d55e00", "black", "#aaaaaa"
_CLUSTERS = "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6bb1", "#999933", "#0072b2"
_MOST_POINTS, _MOST_CURVES = 5000, 100  # of the ordinary rows, and of the outliers
_REACH = 2.0  # how far the view may go past the model, in widths of the model
_CIRCLE = np.array([turn(np.linspace(0, 2 * np.pi, 200)) for turn in (np.cos, np.sin)])


class Scored(NamedTuple):
    rows: Floats
    distance: Floats
    outlier: Flags
    cluster: Ints | None


def draw(
    fields: Fields,
    scored: Scored | None,
    kind: str | None,
    columns: Sequence[str] | None,
    ax: Axes | None,
) -> Axes:
    names = value_names(fields)
    kinds = _kinds(fields, len(names))
    kind = kind or ("distances" if len(names) == 1 and scored else kinds[0])
    if kind not in kinds:
        raise InputError(f"this result has no plot {kind!r}: choose from {', '.join(kinds)}")
    if kind == "distances" and scored is None:
        raise InputError("a plot of distances needs rows: plot(rows, 'distances')")
    pair = _pair(names, columns) if kind in ("ellipse", "clusters") else []
    ax = ax or plt.subplots(layout="constrained")[1]
    if kind == "distances" and scored:
        _distances(ax, fields["threshold"], scored)
    elif kind == "curves":
        _curves(ax, fields, scored, names)
    else:
        (_ellipse if kind == "ellipse" else _clusters)(ax, fields, scored, pair)
        ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _kinds(fields: Fields, width: int) -> list[str]:
    """The usual one first."""
    plane = ["clusters" if "centres" in fields else "ellipse"]
    if width < 2 or "mean" in fields:
        return ["curves", "distances"]
    return (
        ["curves", *plane, "distances"]
        if fields.get("curve_length")
        else [*plane, "curves", "distances"]
    )


def _pair(names: list[str], columns: Sequence[str] | None) -> list[int]:
    if columns is None:
        return [0, 1]
    if len(columns) != 2 or not set(columns) <= set(names):
        raise InputError(f"columns must be two of {names}, not {columns!r}")
    return [names.index(name) for name in columns]


def _groups(scored: Scored, most: int) -> list[tuple[Ints, dict[str, Any]]]:
    """A sample of the ordinary rows and one of the outliers, each with its colour and label."""
    groups = []
    for chosen, colour, noun in (
        (~scored.outlier, _ROWS, "rows"),
        (scored.outlier, _OUTLIERS, "outliers"),
    ):
        at = np.flatnonzero(chosen)
        sample = np.sort(np.random.default_rng(0).choice(at, min(most, len(at)), replace=False))
        groups.append((sample, {"color": colour, "label": f"{noun} ({len(at):,})"}))
    return groups


def _view(model: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """For each column, the limits: the model's, and the rows' as far as they are near."""
    low, high = model.min(axis=0), model.max(axis=0)
    width = np.where(high > low, high - low, 1.0)
    is_near = ((rows >= low - _REACH * width) & (rows <= high + _REACH * width)).all(axis=1)
    near = np.vstack([model, rows[is_near]])
    low, high = near.min(axis=0), near.max(axis=0)
    margin = 0.06 * np.maximum(high - low, width)
    return low - margin, high + margin


def _points(ax: Axes, scored: Scored | None, pair: list[int], outline: Floats) -> None:
    points = scored.rows[:, pair] if scored else outline
    low, high = _view(outline, points)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if scored is None:
        return
    (ordinary, style), (outliers, outlier_style) = _groups(scored, _MOST_POINTS)
    if scored.cluster is not None:
        labels = scored.cluster[ordinary]
        style["color"] = np.where(labels < 0, _TRIMMED, np.take(_CLUSTERS, labels, mode="wrap"))
    x, y = points[ordinary].T
    ax.scatter(x, y, s=8, alpha=0.5, linewidths=0, **style)
    pinned = np.clip(points[outliers], low, high)
    is_off = (np.abs(pinned - points[outliers]) > 0).any(axis=1)
    x, y = pinned.T
    ax.scatter(x[~is_off], y[~is_off], s=12, marker="x", linewidths=0.7, **outlier_style)
    if off := np.count_nonzero(((points < low) | (points > high))[scored.outlier].any(axis=1)):
        edge: dict[str, Any] = {
            "color": _OUTLIERS,
            "label": f"of them, beyond the edge ({off:,})",
            "clip_on": False,
        }
        ax.scatter(
            x[is_off], y[is_off], s=22, marker="D", facecolors="none", linewidths=0.7, **edge
        )


def _spread(fields: Fields) -> Floats:
    """The covariance that rows are scored against."""
    spread = np.diag(fields["scale"] ** 2) if "scale" in fields else fields["scatter"]
    stretch = fields.get("stretch", np.ones(len(spread)))
    return fields.get("spread", spread) * np.outer(stretch, stretch)


def _ellipse(ax: Axes, fields: Fields, scored: Scored | None, pair: list[int]) -> None:
    """The shadow of the threshold's ellipsoid: a row inside may be far out in other columns."""
    centre = fields["location"][pair]
    values, vectors = np.linalg.eigh(_spread(fields)[np.ix_(pair, pair)])
    outline = centre + fields["threshold"] * (vectors * np.sqrt(values.clip(0)) @ _CIRCLE).T
    _points(ax, scored, pair, outline)
    ax.plot(*outline.T, color=_MODEL, linewidth=1.2, label="threshold")
    ax.plot(*centre, "+", color=_MODEL, markersize=11, label="location")


def _clusters(ax: Axes, fields: Fields, scored: Scored | None, pair: list[int]) -> None:
    centres = fields["centres"][:, pair]
    circles = centres[:, None] + fields["radius"] * _CIRCLE.T
    _points(ax, scored, pair, circles.reshape(-1, 2))
    ax.add_collection(LineCollection(list(circles), color=_MODEL, linewidth=1, label="radius"))
    ax.plot(*centres.T, "+", color=_MODEL, markersize=11, label="centres")
    for number, (x, y) in enumerate(centres):
        ax.annotate(str(number), (x, y), (5, 5), textcoords="offset points", weight="bold")


def _distances(ax: Axes, threshold: float, scored: Scored) -> None:
    top = 1000 * (threshold or 1.0)  # a departure from a flat column is a billion away
    for at, style in _groups(scored, _MOST_POINTS):
        ax.scatter(at, np.minimum(scored.distance[at], top), s=7, linewidths=0, **style)
    ax.axhline(threshold, color=_MODEL, linewidth=1.2, label=f"threshold ({threshold:.3g})")
    if scored.distance.max(initial=0) > 5 * threshold > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(threshold)), linscale=2)
    cut = f" (cut off at {top:,.0f})" if (scored.distance > top).any() else ""
    ax.set(xlabel="row", ylabel=f"distance{cut}", ylim=(0, None))


def _curves(ax: Axes, fields: Fields, scored: Scored | None, names: list[str]) -> None:
    places, marker = np.arange(len(names)), "o" if len(names) == 1 else ""
    if "centres" in fields:
        model = fields["centres"]
        for number, centre in enumerate(model):
            colour = _CLUSTERS[number % len(_CLUSTERS)]
            ax.plot(
                places, centre, color=colour, linewidth=2.5, marker=marker, label=f"centre {number}"
            )
    else:
        name = "mean" if "mean" in fields else "location"
        variance = fields["variance"] if name == "mean" else _spread(fields).diagonal()
        model = fields[name] + np.outer([-2, 2], np.sqrt(variance))
        ax.plot(places, fields[name], color=_MODEL, marker=marker, label=name)
        ax.plot(
            places,
            model.T,
            "--",
            color=_MODEL,
            linewidth=1,
            marker=marker and "_",
            label=["2 standard deviations", None],
        )
    if scored:
        groups = _groups(scored, _MOST_CURVES)
        drawn = scored.rows[np.concatenate([at for at, _ in groups])]
        low, high = _view(model.reshape(-1, 1), drawn.reshape(-1, 1))
        for at, style in groups:
            lines = [np.column_stack([places, curve]) for curve in scored.rows[at].clip(low, high)]
            ax.add_collection(LineCollection(lines, linewidth=0.6, alpha=0.4, zorder=1, **style))
        ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    if fields.get("curve_length"):
        ax.set(xlabel="point", ylabel=fields["columns"][0])
    else:
        labels = dict(enumerate(names))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: labels.get(round(at), "")))
