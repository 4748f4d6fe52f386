"""Lays out a published result for a terminal, as one line or as a table."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rfm_stream.engine.job_task import is_watch_result
from rfm_stream.formats.printable import printable

_Result = Mapping[str, Any]
_Figures = dict[str, Sequence[float | None]]  # by heading, a number for each column of the data

_MOST_ROWS = 30
_NAME_CHARACTERS = 30
_FIGURE_CHARACTERS = 12
_COMPONENTS_SHOWN = 3
_COLUMNS_NAMED = 3
_NOTABLE_DRIFT = 1.1  # the spread with drift, over that without


def plain(text: object, style: str = "") -> Text:
    """Make text in which a user's names are read neither as markup nor as control codes."""
    return Text(printable(str(text)), style=style)


def result_line(result: _Result) -> Text:
    """Sum a result up in one line, which is yellow if something is amiss."""
    if is_watch_result(result):
        return plain(_standing(result), "yellow" if result.get("incident") else "")

    parts = []
    if result["key"] is not None:
        parts.append(str(result["key"]))
    parts.append(f"window {result['sequence']:,}")
    verdict = _verdict(result)
    if verdict:
        parts.append(f"[{verdict}]")
    centre = _centre(result)[:_MOST_ROWS]
    parts.append(" ".join(_figure(value, missing="-") for value in centre))
    return plain("  ".join(parts), "yellow" if verdict else "")


def result_table(result: _Result, width: int) -> RenderableType:
    """Show as much of a result as fits in `width` characters, with a row for each data column."""
    if is_watch_result(result):
        title = _standing(result)
        figures: _Figures = {name: result[name] for name in ("expected", "low", "high")}
        remarks = []
    else:
        title = _baseline_title(result)
        figures = _baseline_figures(result)
        remarks = _baseline_remarks(result)
    remarks += [f"note: {note}" for note in result["notes"]]

    # A curve that is folded from one column has more points than names.
    length = len(next(iter(figures.values())))
    names = result["columns"] if len(result["columns"]) == length else range(length)
    shown = _those_that_fit(figures, names, width)
    if length > _MOST_ROWS or len(shown) < len(figures):
        remarks.append("not all is shown: pipe the output, or use --to FILE, for the whole result")
    return Group(plain(title, "bold"), _grid(shown, names), *map(plain, remarks), Text())


def _those_that_fit(figures: _Figures, names: Sequence[object], width: int) -> _Figures:
    longest_name = max((len(str(name)) for name in names), default=0)
    room = width - min(longest_name, _NAME_CHARACTERS)
    count = max(room // _FIGURE_CHARACTERS - 1, 1)
    return dict(list(figures.items())[:count])


def _grid(figures: _Figures, names: Sequence[object]) -> Table:
    grid = Table(box=None, header_style="bold")
    grid.add_column()
    for heading in figures:
        grid.add_column(plain(heading), justify="right", no_wrap=True, max_width=_FIGURE_CHARACTERS)
    for index, name in enumerate(names[:_MOST_ROWS]):
        cells = [_figure(values[index], missing="") for values in figures.values()]
        grid.add_row(plain(name), *cells)
    return grid


def _figure(value: float | None, missing: str) -> str:
    return missing if value is None else f"{value:.5g}"


def _standing(result: _Result) -> str:
    """Say how one key of `watch` stands."""
    if result.get("incident"):
        state = "in an incident"
    elif result["learning"]:
        state = "learning"
    else:
        state = "normal"
    key = f"{result['key']}: " if result["key"] else ""
    return f"{key}{state}, after {result['rows']:,} rows of {len(result['columns']):,} columns"


def _centre(result: _Result) -> Sequence[float | None]:
    for name in ("location", "mean"):
        if result.get(name):
            return result[name]
    return list(chain.from_iterable(result["centres"]))


def _baseline_title(result: _Result) -> str:
    key = "" if result["key"] is None else f" of {result['key']}"
    windows = "windows" if result["sequence"] > 1 else "window"
    return (
        f"{result['task']}{key}: {result['records']:,} rows in {result['sequence']:,} {windows}, "
        f"{result['used']:,} of {result['stored']:,} stored windows used"
    )


def _baseline_figures(result: _Result) -> _Figures:
    """Choose what to show of a result of `run`, the most telling first."""
    if "centres" in result:
        numbered = [f"cluster {index}" for index in range(len(result["centres"]))]
        return dict(zip(result.get("names", numbered), result["centres"], strict=True))
    if "mean" in result:
        figures = {"mean": result["mean"]}
        for number, component in enumerate(result["components"][:_COMPONENTS_SHOWN], start=1):
            figures[f"component {number}"] = component
        return figures
    if "scatter" in result:
        return _scatter_figures(result)
    return {"location": result["location"], "scale": result["scale"]}


def _scatter_figures(result: _Result) -> _Figures:
    deviations = _deviations(result["scatter"])
    figures: _Figures = {"location": result["location"], "std. dev.": deviations}

    with_drift = _deviations(result["spread"])
    pairs = zip(with_drift, deviations, strict=True)
    if any(wide > _NOTABLE_DRIFT * narrow for wide, narrow in pairs):
        figures["with drift"] = with_drift

    if "coefficients" in result:
        slopes = dict(zip(result["predictors"], result["coefficients"], strict=True))
        figures["coefficient"] = [slopes.get(name) for name in result["columns"]]
        of_slopes = result.get("standard_errors", {}).get("coefficients", ())
        if len(of_slopes):
            errors = dict(zip(result["predictors"], of_slopes, strict=True))
            figures["its std. error"] = [errors.get(name) for name in result["columns"]]
    for name, row in zip(result["columns"], result["scatter"], strict=True):
        figures[f"cov {name}"] = row
    return figures


def _deviations(covariance: Sequence[Sequence[float]]) -> list[float]:
    return [row[index] ** 0.5 for index, row in enumerate(covariance)]


def _baseline_remarks(result: _Result) -> list[str]:
    remarks = []
    if "intercept" in result:
        remarks.append(f"intercept {result['intercept']:.5g}")
    if "weights" in result:
        weights = " ".join(f"{weight:.3f}" for weight in result["weights"])
        remarks.append(f"weights {weights}, radius {result['radius']:.5g}")
    remarks.append(f"rows beyond a distance of {result['threshold']:.4g} are outliers")
    if verdict := _verdict(result):
        remarks.append(verdict)
    return remarks


def _verdict(result: _Result) -> str | None:
    """Say what is amiss with the latest windows, if anything is."""
    if shift := result.get("shift"):
        columns = ", ".join(shift["columns"][:_COLUMNS_NAMED])
        return f"shift since window {shift['since']:,} in {columns}"
    if changes := result.get("changes"):
        latest = changes[-1]
        columns = ", ".join(latest["columns"][:_COLUMNS_NAMED])
        if latest["window"] >= result["sequence"] - result["stored"]:
            return f"{latest['what']} changed after {latest['window']:,} windows: {columns}"
    newest = result["newest"]
    if newest["outlying"]:
        return f"newest window is outlying in {', '.join(newest['columns'][:_COLUMNS_NAMED])}"
    return None
