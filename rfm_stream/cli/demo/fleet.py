"""The demo of a fleet: one scene of `simulate fleet`, as `Watcher` sees it."""

from collections.abc import Iterator
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from rfm_stream.cli.demo.console import DemoConsole
from rfm_stream.cli.simulate.fleet import COLUMNS, SCENES, Fleet
from rfm_stream.cli.terminal import situation_line
from rfm_stream.engine.status import Status
from rfm_stream.library.watcher import Watcher


def tables_of(model: Fleet) -> Iterator[dict[str, Any]]:
    """The model's past, as a table for each hour."""
    for times, pods, is_up, values in model.each_hour():
        if times[0] > model.end:
            return
        ticks, numbers = (is_up & (times <= model.end)[:, None]).nonzero()
        table = {"time": times[ticks].astype("M8[s]")}
        for place, name in enumerate(("pod", "service", "zone", "node", "version")):
            table[name] = np.array([pod[place] for pod in pods], object)[numbers]
        yield table | dict(zip(COLUMNS, values[ticks, numbers].T, strict=True))


def show_fleet(end: int, status: Status) -> None:
    model = Fleet(end, scene="zone", days=1.5, lead=2 * 3600)
    console = DemoConsole()
    console.print("rfm-stream watch: one page for one outage\n", style="bold")
    console.print(
        f"{model.pod_count} made-up pods of {model.service_count} services in three zones. "
        f"After a day and a half, {SCENES[model.scene]}.\n"
    )

    watcher = Watcher()
    incidents = 0
    pages = 0
    for table in tables_of(model):
        if status.stopping:
            return
        incidents += sum(incident.state == "open" for incident in watcher.update(table))
        for situation in watcher.situations:
            pages += situation["state"] == "open"
            console.print(situation_line(situation, ZoneInfo("UTC")))
    console.print(f"\nIncidents recorded: {incidents}. Pages: {pages}.\n")
