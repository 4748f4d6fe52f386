"""The command `rfm-stream plan`. Its heavy imports wait until it runs, so --help is quick."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from rfm_stream.estimators.registry import estimator_help
from rfm_stream.settings import TaskOptions

if TYPE_CHECKING:
    from rfm_stream.cli.plan.outlook import Plan


def plan(
    *,
    dimension: Annotated[int, Option(help="Columns, or points of a curve.")] = 5,
    rate: Annotated[float, Option(help="Rows or curves a second, over all keys.")] = 1000,
    outliers: Annotated[float, Option(help="Share of rows that are outliers.")] = 0.05,
    bursts: Annotated[float, Option(help="Share of windows that are wholly bad.")] = 0.0,
    keys: Annotated[int, Option(help="Number of keys.")] = 1,
    follow: Annotated[
        float, Option(help="Seconds within which the result should follow a lasting change.")
    ] = 3600,
    window: Annotated[int | None, Option(help="Rows in a window. Default: suggested.")] = None,
    store: Annotated[int | None, Option(help="Windows kept. Default: suggested.")] = None,
    task: Annotated[str, Option(help="scatter, location, curves or clusters.")] = "scatter",
    estimator: Annotated[str | None, Option(help=estimator_help())] = None,
    clusters: Annotated[int | None, Option(help="As for run.")] = None,
    trim: Annotated[float | None, Option(help="As for run.")] = None,
    fusion_trim: Annotated[float | None, Option(help="As for run.")] = None,
) -> None:
    """Suggest a window and a store, with their chance of breakdown, memory and delays."""
    from rfm_stream.cli.plan.outlook import Load, make_plan
    from rfm_stream.cli.session import build_task

    load = Load(
        dimension=dimension, rate=rate, outliers=outliers, bursts=bursts, keys=keys, follow=follow
    )
    options = TaskOptions(
        task=task, estimator=estimator, clusters=clusters, trim=trim, fusion_trim=fusion_trim
    )
    advice = make_plan(build_task(options), load, window, store)

    if sys.stdout.isatty():
        _show(advice)
        return
    fields = {
        "task": task,
        **asdict(load),
        **asdict(advice.chosen),
        "suggested": asdict(advice.suggested),
        "notes": advice.notes,
    }
    print(json.dumps(fields))


def _chance(chance: float) -> str:
    return f"{chance:.4g}" if chance >= 1e-15 else "below 1e-15"


def _in_units(value: float, units: dict[str, float]) -> str:
    """Write a value in the largest of these rising units that it fills, or else in the first.

    >>> _in_units(5400, {"s": 1, "min": 60, "h": 3600})
    '1.5 h'
    """
    filled = [name for name, size in units.items() if value >= size]
    name = filled[-1] if filled else next(iter(units))
    count = value / units[name]
    return f"{count:.3g} {name}" if count < 100 else f"{count:,.0f} {name}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "store too small"
    return _in_units(seconds, {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": 86400})


def _memory(size: float) -> str:
    return _in_units(size, {"kB": 2**10, "MB": 2**20, "GB": 2**30})


# For each field of an `Outlook`, its label in the table and how it is written.
_LINES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "window": ("--window", str),
    "store": ("--store", str),
    "window_breakdown": ("Chance that a window breaks down", _chance),
    "breakdown": ("Chance that the result breaks down", _chance),
    "memory_bytes": ("Memory for stores and waiting rows", _memory),
    "window_seconds": ("A window fills in", _duration),
    "shift_seconds": ("A lasting change is reported after", _duration),
    "change_seconds": ("The result follows it after", _duration),
    "store_seconds": ("The store spans", _duration),
}


def _show(advice: "Plan") -> None:
    from rich.console import Console
    from rich.table import Table

    shown = {"Suggested": advice.suggested}
    if advice.chosen != advice.suggested:
        shown = {"Yours": advice.chosen, **shown}

    table = Table("", box=None, header_style="bold")
    for heading in shown:
        table.add_column(heading, justify="right")
    for name, (label, write) in _LINES.items():
        table.add_row(label, *(write(getattr(outlook, name)) for outlook in shown.values()))

    console = Console(highlight=False, markup=False)
    console.print(table)
    for note in advice.notes:
        console.print(f"note: {note}")
