"""Draws a result and its rows with Matplotlib.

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
from rfm_stream.library.labelled import cluster_labels, value_names
from rfm_stream.scoring.allowances import Geometry

Fields = Mapping[str, Any]

# These colours can be told apart with any colour vision.
_ROWS = "#0072b2"
_OUTLIERS = "#d55e00"
_MODEL = "black"
_TRIMMED = "#aaaaaa"
_CLUSTERS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6bb1", "#999933", "#0072b2")

# So many ordinary rows are drawn, and as many outliers.
_MOST_POINTS = 5000
_MOST_CURVES = 100

_REACH = 2.0  # how far the view may go past the model, in widths of the model
_MARGIN = 0.06  # of the view's width
_ANGLES = np.linspace(0, 2 * np.pi, 200)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


class Scored(NamedTuple):
    """Rows, with what the result says of each."""

    rows: Floats
    distance: Floats
    outlier: Flags
    cluster: Ints | None


class _Layer(NamedTuple):
    """A sample of the ordinary rows, or of the outliers."""

    indices: Ints
    style: dict[str, Any]  # its colour and its label


def draw(
    fields: Fields,
    scored: Scored | None,
    kind: str | None,
    columns: Sequence[str] | None,
    ax: Axes | None,
) -> Axes:
    """Do the work of `Result.plot`. Its arguments are checked before any figure is made."""
    names = value_names(fields)
    kinds = _kinds(fields, len(names))
    if not kind:
        kind = "distances" if len(names) == 1 and scored else kinds[0]
    if kind not in kinds:
        raise InputError(f"this result has no plot {kind!r}: choose from {', '.join(kinds)}")
    if kind == "distances" and scored is None:
        raise InputError("a plot of distances needs rows: plot(rows, 'distances')")
    pair = _pair(names, columns) if kind in ("ellipse", "clusters") else []

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    if kind == "distances" and scored:
        _draw_distances(ax, fields["threshold"], scored)
    elif kind == "curves":
        _draw_curves(ax, fields, scored, names)
    elif kind == "ellipse":
        _draw_ellipse(ax, fields, scored, pair)
    else:
        _draw_clusters(ax, fields, scored, pair)

    if pair:
        across, up = pair
        ax.set(xlabel=names[across], ylabel=names[up])
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _kinds(fields: Fields, width: int) -> list[str]:
    """List the plots that suit this result, the usual one first."""
    if width < 2 or "mean" in fields:
        return ["curves", "distances"]
    plane = "clusters" if "centres" in fields else "ellipse"
    if fields.get("curve_length"):
        return ["curves", plane, "distances"]
    return [plane, "curves", "distances"]


def _pair(names: list[str], columns: Sequence[str] | None) -> list[int]:
    """Find the two columns that are the axes of a plane."""
    if columns is None:
        return [0, 1]
    if len(columns) != 2 or not set(columns) <= set(names):
        raise InputError(f"columns must be two of {names}, not {columns!r}")
    return [names.index(name) for name in columns]


def _layers(scored: Scored, most: int) -> tuple[_Layer, _Layer]:
    ordinary = _layer(~scored.outlier, most, _ROWS, "rows")
    outliers = _layer(scored.outlier, most, _OUTLIERS, "outliers")
    return ordinary, outliers


def _layer(chosen: Flags, most: int, colour: str, noun: str) -> _Layer:
    indices = np.flatnonzero(chosen)
    sample = np.random.default_rng(0).choice(indices, min(most, len(indices)), replace=False)
    return _Layer(np.sort(sample), {"color": colour, "label": f"{noun} ({len(indices):,})"})


def _view(model: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Return each column's limits, which take in the model and the rows that are near it."""
    model_low = model.min(axis=0)
    model_high = model.max(axis=0)
    width = np.where(model_high > model_low, model_high - model_low, 1.0)
    is_near = (rows >= model_low - _REACH * width) & (rows <= model_high + _REACH * width)

    shown = np.vstack([model, rows[is_near.all(axis=1)]])
    low = shown.min(axis=0)
    high = shown.max(axis=0)
    margin = _MARGIN * np.maximum(high - low, width)
    return low - margin, high + margin


def _draw_points(ax: Axes, scored: Scored | None, pair: list[int], outline: Floats) -> None:
    """Set the view of a plane around the model's outline, and draw any rows in it."""
    points = scored.rows[:, pair] if scored else outline
    low, high = _view(outline, points)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if scored is None:
        return

    ordinary, outliers = _layers(scored, _MOST_POINTS)
    if scored.cluster is not None:
        clusters = scored.cluster[ordinary.indices]
        colours = np.take(_CLUSTERS, clusters, mode="wrap")
        ordinary.style["color"] = np.where(clusters < 0, _TRIMMED, colours)
    x, y = points[ordinary.indices].T
    ax.scatter(x, y, s=8, alpha=0.5, linewidths=0, **ordinary.style)

    is_outside = (points < low) | (points > high)
    is_pinned = is_outside[outliers.indices].any(axis=1)
    x, y = np.clip(points[outliers.indices], low, high).T
    ax.scatter(x[~is_pinned], y[~is_pinned], s=12, marker="x", linewidths=0.7, **outliers.style)

    beyond_edge = np.count_nonzero(is_outside[scored.outlier].any(axis=1))
    if beyond_edge:
        ax.scatter(
            x[is_pinned],
            y[is_pinned],
            s=22,
            marker="D",
            facecolors="none",
            linewidths=0.7,
            color=_OUTLIERS,
            label=f"of them, beyond the edge ({beyond_edge:,})",
            clip_on=False,
        )


def _spread(fields: Fields) -> Floats:
    """Return the covariance that rows are scored against."""
    name = next(name for name in ("spread", "scale", "scatter") if name in fields)
    return Geometry.from_fields(fields["location"], fields[name], fields).covariance()


def _outline(centre: Floats, covariance: Floats, distance: float, pair: list[int]) -> Floats:
    """Return the shadow of an ellipsoid in two columns. A row in it may be far out in others."""
    variances, axes = np.linalg.eigh(covariance[np.ix_(pair, pair)])
    half_axes = axes * np.sqrt(variances.clip(0))
    return centre[pair] + distance * (half_axes @ _CIRCLE).T


def _draw_ellipse(ax: Axes, fields: Fields, scored: Scored | None, pair: list[int]) -> None:
    centre = fields["location"][pair]
    outline = _outline(fields["location"], _spread(fields), fields["threshold"], pair)

    _draw_points(ax, scored, pair, outline)
    ax.plot(*outline.T, color=_MODEL, linewidth=1.2, label="threshold")
    ax.plot(*centre, "+", color=_MODEL, markersize=11, label="location")


def _draw_clusters(ax: Axes, fields: Fields, scored: Scored | None, pair: list[int]) -> None:
    centres = fields["centres"][:, pair]
    circles = centres[:, None] + fields["radius"] * _CIRCLE.T
    for cluster, scatter in enumerate(fields.get("scatters", ())):
        circles[cluster] = _outline(fields["centres"][cluster], scatter, fields["radius"], pair)

    _draw_points(ax, scored, pair, circles.reshape(-1, 2))
    ax.add_collection(LineCollection(list(circles), color=_MODEL, linewidth=1, label="radius"))
    ax.plot(*centres.T, "+", color=_MODEL, markersize=11, label="centres")
    for name, (x, y) in zip(cluster_labels(fields), centres, strict=True):
        ax.annotate(
            str(name), (x, y), (5, 5), textcoords="offset points", weight="bold", parse_math=False
        )


def _draw_distances(ax: Axes, threshold: float, scored: Scored) -> None:
    top = 1000 * (threshold or 1.0)  # a departure from a flat column is a billion away
    for layer in _layers(scored, _MOST_POINTS):
        heights = np.minimum(scored.distance[layer.indices], top)
        ax.scatter(layer.indices, heights, s=7, linewidths=0, **layer.style)
    ax.axhline(threshold, color=_MODEL, linewidth=1.2, label=f"threshold ({threshold:.3g})")

    if threshold > 0 and scored.distance.max(initial=0) > 5 * threshold:
        linear_up_to = 10 ** np.ceil(np.log10(threshold))
        ax.set_yscale("symlog", linthresh=linear_up_to, linscale=2)
    label = "distance"
    if (scored.distance > top).any():
        label += f" (cut off at {top:,.0f})"
    ax.set(xlabel="row", ylabel=label, ylim=(0, None))


def _draw_curves(ax: Axes, fields: Fields, scored: Scored | None, names: list[str]) -> None:
    """Draw the model, and each row, as a line across the columns."""
    places = np.arange(len(names))
    if "centres" in fields:
        model = fields["centres"]
        _draw_centre_lines(ax, places, model)
    else:
        model = _draw_band(ax, places, fields)
    if scored:
        _draw_row_lines(ax, places, scored, model)

    ax.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    if fields.get("curve_length"):
        ax.set(xlabel="point", ylabel=fields["columns"][0])
    else:
        labels = dict(enumerate(names))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda place, _: labels.get(round(place), "")))


def _draw_centre_lines(ax: Axes, places: Ints, centres: Floats) -> None:
    marker = "o" if len(places) == 1 else ""  # a line of one point would not show
    for number, centre in enumerate(centres):
        colour = _CLUSTERS[number % len(_CLUSTERS)]
        label = f"centre {number}"
        ax.plot(places, centre, color=colour, linewidth=2.5, marker=marker, label=label)


def _draw_band(ax: Axes, places: Ints, fields: Fields) -> Floats:
    """Draw the centre, and a line two standard deviations to each side. Return those two."""
    if "mean" in fields:
        name = "mean"
        variance = fields["variance"]
    else:
        name = "location"
        variance = _spread(fields).diagonal()
    band = fields[name] + np.outer([-2, 2], np.sqrt(variance))

    is_one_point = len(places) == 1
    ax.plot(places, fields[name], color=_MODEL, marker="o" if is_one_point else "", label=name)
    ax.plot(
        places,
        band.T,
        "--",
        color=_MODEL,
        linewidth=1,
        marker="_" if is_one_point else "",
        label=["2 standard deviations", None],
    )
    return band


def _draw_row_lines(ax: Axes, places: Ints, scored: Scored, model: Floats) -> None:
    layers = _layers(scored, _MOST_CURVES)
    drawn = scored.rows[np.concatenate([layer.indices for layer in layers])]
    low, high = _view(model.reshape(-1, 1), drawn.reshape(-1, 1))
    for layer in layers:
        curves = scored.rows[layer.indices].clip(low, high)
        lines = [np.column_stack([places, curve]) for curve in curves]
        ax.add_collection(LineCollection(lines, linewidth=0.6, alpha=0.4, zorder=1, **layer.style))
    ax.autoscale_view()
