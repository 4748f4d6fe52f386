"""Score incidents against labelled series.

An incident is true if it opens inside a labelled event or within 6 rows of one, and false if not.
An event is found if a true incident overlaps it, so an alarm that never ends finds nothing.

The data has a folder for each set, with gzipped CSV files and `labels.json`. That gives, by file,
its `events` as first and last rows from 0, and the row `from` which incidents are counted.
"""

import gzip
import json
import math
import shlex
import subprocess
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.tables import Table

SLACK = 6
NAB_FALSE_ALARM = 0.11  # its cost in the standard profile, where a find is 1 and a miss -1


class Span(NamedTuple):
    """The first and the last row of an incident or an event, counted from 0."""

    first: int
    last: int

    def holds(self, row: int, slack: int = 0) -> bool:
        return self.first - slack <= row <= self.last + slack

    def overlaps(self, other: "Span", slack: int) -> bool:
        return other.first <= self.last + slack and other.last >= self.first - slack


class Label(NamedTuple):
    """What is known of one series."""

    file: Path
    start: int  # incidents that open before this row are not counted
    events: list[Span]


class Run(NamedTuple):
    """What was detected in one series."""

    incidents: list[Span]
    rows: int


class Figures(NamedTuple):
    f1: float
    false: int
    events_found: float  # a share
    false_in_1000_rows: float
    normal_time_in_alarm: float  # a share
    nab: float  # on the scale of the Numenta Anomaly Benchmark, and of use for its series only


def set_folders(data: Path, sets: Sequence[str]) -> list[Path]:
    """The folders of the named sets, or of all if none is named."""
    if sets:
        return [data / name for name in sets]
    folders = sorted(path.parent for path in data.glob("*/labels.json"))
    if not folders:
        raise SystemExit(f"no folder in {data} has a labels.json")
    return folders


def read_labels(folder: Path) -> list[Label]:
    labels = []
    for name, entry in json.loads((folder / "labels.json").read_text()).items():
        events = [Span(first, last) for first, last in entry["events"] if last >= entry["from"]]
        labels.append(Label(folder / name, entry["from"], events))
    return labels


def score(labels: Sequence[Any], runs: Sequence[Run]) -> Figures:
    """Each label has a `start` and `events`."""
    events = 0
    found = 0
    false = 0
    normal_rows = 0
    alarmed_rows = 0
    points = 0.0
    for label, run in zip(labels, runs, strict=True):
        normal = set(range(label.start, run.rows)) - _rows_in(label.events)
        normal_rows += len(normal)
        alarmed_rows += len(normal & _rows_in(run.incidents))

        counted = [incident for incident in run.incidents if incident.first >= label.start]
        true = [incident for incident in counted if _is_true(incident, label.events)]
        events += len(label.events)
        found += len([event for event in label.events if _is_found(event, true)])
        false += len(counted) - len(true)
        points += _nab_points([incident.first for incident in counted], label.events)

    return Figures(
        f1=2 * found / max(events + found + false, 1),
        false=false,
        events_found=found / max(events, 1),
        false_in_1000_rows=1000 * false / normal_rows,
        normal_time_in_alarm=alarmed_rows / normal_rows,
        nab=50 * (points + events) / max(events, 1),
    )


def _rows_in(spans: Iterable[Span]) -> set[int]:
    rows: set[int] = set()
    for span in spans:
        rows.update(range(span.first, span.last + 1))
    return rows


def _is_true(incident: Span, events: list[Span]) -> bool:
    return any(event.holds(incident.first, SLACK) for event in events)


def _is_found(event: Span, true_incidents: list[Span]) -> bool:
    return any(event.overlaps(incident, SLACK) for incident in true_incidents)


def _nab_points(openings: list[int], events: list[Span]) -> float:
    """The points of the Numenta Anomaly Benchmark's standard profile, for one series."""
    points = 0.0
    for event in events:
        inside = [row for row in openings if event.holds(row)]
        if inside:
            position = (inside[0] - event.last - 1) / (event.last - event.first + 1)
            points += _nab_curve(position) / _nab_curve(-1)
        else:
            points -= 1

    for row in openings:
        if any(event.holds(row) for event in events):
            continue
        earlier = [event for event in events if event.last < row]
        if earlier:
            event = earlier[-1]
            position = (row - event.last) / max(event.last - event.first, 1)
            points += NAB_FALSE_ALARM * _nab_curve(position)
        else:
            points -= NAB_FALSE_ALARM
    return points


def _nab_curve(position: float) -> float:
    """The worth of an alarm, by its distance from an event's end in lengths of the event."""
    if position > 3:
        return -1
    return 2 / (1 + math.exp(5 * position)) - 1


def _run_command(command: list[str], file: Path) -> Run:
    with gzip.open(file, "rt") as lines:
        next(lines)  # the header
        times = [datetime.fromisoformat(line.partition(",")[0]) for line in lines]

    def row_at(time: str | None) -> int:
        if time is None:  # the incident is still open
            return len(times) - 1
        return max(bisect_right(times, datetime.fromisoformat(time)) - 1, 0)

    done = subprocess.run([*command, str(file)], capture_output=True, text=True)
    if done.returncode:
        cause = " ".join(done.stderr.split())[-150:]
        raise SystemExit(f"{file.name}: exit {done.returncode}: {cause}")

    messages = map(json.loads, done.stdout.splitlines())
    latest = {(message["key"], message["id"]): message for message in messages}
    spans = [Span(row_at(last["opened"]), row_at(last["closed"])) for last in latest.values()]
    return Run(sorted(spans), len(times))


def of_command(data: Path, sets: Sequence[str], command: str) -> Table:
    """Run a command on each series, with no option, and score the incidents that it prints."""
    yield "Set", "F1", "Events found", "False in 1,000 rows", "Normal time in alarm", "NAB score"
    detect = partial(_run_command, shlex.split(command))
    for folder in set_folders(data, sets):
        labels = read_labels(folder)
        with ThreadPoolExecutor(2) as pool:
            figures = score(labels, list(pool.map(detect, [label.file for label in labels])))
        yield (
            folder.name,
            figures.f1,
            figures.events_found,
            figures.false_in_1000_rows,
            figures.normal_time_in_alarm,
            figures.nab if folder.name == "nab" else "",
        )
