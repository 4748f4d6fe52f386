"""The tables of docs/methods/fleets.md: the pages that `watch` gives, with no other option."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
import pandas as pd

from benchmarks.accuracy.watch.scoring import Run, Span, read_labels, score
from benchmarks.tables import Table
from rfm_stream.cli.simulate.fleet import SCENES, Fleet
from rfm_stream.cli.simulate.producers import RENDERINGS, of_fleet

Message = dict[str, Any]

SEEDS = range(100, 110)  # the method was worked out on lower ones
END = 1_796_133_600
HOURS_APART = 2.5  # the seeds' ends, so that scenes fall at all times of the day
AT_ONCE = 5 * 60  # seconds


class Pages(NamedTuple):
    """The situations that opened, and by how many seconds the first was after the scene began."""

    openings: list[Message]
    delay: float

    def number(self, least: int, most: int) -> bool:
        """There are so many, and none is from before the scene."""
        return least <= len(self.openings) <= most and self.delay >= 0

    def name_zone_b(self) -> bool:
        return self.number(1, 1) and "b" in self.openings[0]["common"].values()


WANTED: dict[str, tuple[str, Callable[[Pages], bool]]] = {
    "quiet": ("0", lambda pages: pages.number(0, 0)),
    "outage": ("1 to 3", lambda pages: pages.number(1, 3)),
    "zone": ("1, naming it", Pages.name_zone_b),
    "deploy": ("0", lambda pages: pages.number(0, 0)),
    "deploy-outage": ("1 to 3", lambda pages: pages.number(1, 3)),
    "bad-pod": ("1", lambda pages: pages.number(1, 1)),
    "bad-deploy": ("1", lambda pages: pages.number(1, 1)),
    "errors": ("1, within 5 minutes", lambda pages: pages.number(1, 1) and pages.delay <= AT_ONCE),
}


def _watch(file: Path, *flags: str) -> tuple[list[Message], list[Message]]:
    """The incidents and the situations."""
    command = [sys.executable, "-m", "rfm_stream", "watch", str(file), "--situations", "-", *flags]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    messages = [json.loads(line) for line in printed.splitlines()]
    return [m for m in messages if "kind" in m], [m for m in messages if "kind" not in m]


def _opened(messages: Iterable[Message]) -> list[Message]:
    return [message for message in messages if message["state"] == "open"]


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _model(scene: str, seed: int, days: float, pods: int = 120) -> Fleet:
    end = END + round(3600 * HOURS_APART * (seed - SEEDS[0]))
    return Fleet(end, scene, days, pods, seed, lead=3600)


def _play(model: Fleet, producer: str) -> tuple[int, Pages]:
    """How many incidents opened, and the pages."""
    rendering = RENDERINGS[producer]
    with tempfile.NamedTemporaryFile(suffix=".jsonl") as file:
        for due in of_fleet(model, rendering):
            records = (dict(zip(rendering.fields, row, strict=True)) for row in due.rows)
            file.writelines(orjson.dumps(record) + b"\n" for record in records)
        file.flush()
        incidents, situations = _watch(Path(file.name))
    openings = _opened(situations)
    delay = _seconds(openings[0]["opened"]) - model.begins if openings else 0
    return len(_opened(incidents)), Pages(openings, delay)


def scenes() -> Table:
    """Of ten seeds, how many give the wanted pages. Each has 120 pods and a day and a half."""
    yield "Scene", "Pages wanted", *RENDERINGS
    with ProcessPoolExecutor(2) as pool:
        for scene, (wanted, holds) in WANTED.items():
            models = [_model(scene, seed, days=1.5) for seed in SEEDS]
            plays = [pool.map(_play, models, [producer] * len(SEEDS)) for producer in RENDERINGS]
            yield SCENES[scene], wanted, *(sum(holds(pages) for _, pages in each) for each in plays)


def healthy() -> Table:
    """The first weeks of a job, which are its worst."""
    yield "Scene", "Pods", "Weeks", "Incidents", "Pages"
    with ProcessPoolExecutor(2) as pool:
        for scene, (pods, count) in product(("quiet", "evenings"), ((100, 10), (1000, 2))):
            models = [_model(scene, seed, 7, pods) for seed in SEEDS[:count]]
            plays = list(pool.map(_play, models, ["table"] * count))
            incidents = sum(incidents for incidents, _ in plays)
            yield (
                SCENES[scene],
                pods,
                count,
                incidents,
                sum(len(each.openings) for _, each in plays),
            )


def real_fleets(data: Path, fleets: Path) -> Table:
    """The quiet clusters, and the labelled servers as one file."""
    yield "Data", "Incidents", "Pages", "F1"
    for file in sorted(fleets.glob("*-quiet.csv.gz")):
        incidents, situations = _watch(file)
        yield file.name, len(_opened(incidents)), len(_opened(situations)), ""

    labels = read_labels(data / "servers")
    frames = {label.file.name.partition(".")[0]: pd.read_csv(label.file) for label in labels}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "servers.csv")
        pd.concat(frame.assign(host=key) for key, frame in frames.items()).to_csv(file, index=False)
        for name, flags in (("servers, alone", ("--group", "none")), ("servers", ())):
            incidents, situations = _watch(file, *flags)
            runs = [
                _run_of(key, frame["time"].tolist(), incidents) for key, frame in frames.items()
            ]
            f1 = score(labels, runs).f1
            yield name, len(_opened(incidents)), len(_opened(situations)), f1


def _run_of(key: str, times: Sequence[str], incidents: Sequence[Message]) -> Run:
    def row(time: str | None) -> int:
        return int(np.searchsorted(times, time)) if time else len(times) - 1

    latest = {each["id"]: each for each in incidents if each["key"] == key}
    return Run(
        [Span(row(each["opened"]), row(each["closed"])) for each in latest.values()], len(times)
    )
