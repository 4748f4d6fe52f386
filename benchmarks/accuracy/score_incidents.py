"""Run `rfm-stream watch FILE`, with no option, on labelled series, and score its incidents.

    python -m benchmarks.accuracy.score_incidents --data FOLDER [--command 'rfm-
stream watch'] [SET...]

An incident is true if it opens inside a labelled event or within 6 rows of one, and false if not.
An event is found if a true incident overlaps it, so an alarm that never ends finds nothing.
FOLDER has a folder for each set, with gzipped CSV files and `labels.json`. That gives, by file, its
`events` as first and last rows from 0, and the row `from` which incidents are counted.
"""

import argparse
import gzip
import json
import math
import shlex
import subprocess
from bisect import bisect_right
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

SLACK = 6


def incidents(command: list[str], file: Path) -> tuple[list[tuple[int, int]], int]:
    """Each incident's first and last row, counted from 0, and the number of rows."""
    with gzip.open(file, "rt") as lines:
        times = [datetime.fromisoformat(line.partition(",")[0]) for line in list(lines)[1:]]
    done = subprocess.run([*command, str(file)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(
            f"{file.name}: exit {done.returncode}: {' '.join(done.stderr.split())[-150:]}"
        )
    latest = {(m["key"], m["id"]): m for m in map(json.loads, done.stdout.splitlines())}

    def row(time: str | None) -> int:
        return (
            max(bisect_right(times, datetime.fromisoformat(time)), 1) - 1
            if time
            else len(times) - 1
        )

    return sorted((row(m["opened"]), row(m["closed"])) for m in latest.values()), len(times)


def nab_points(opened: list[int], events: list[list[int]]) -> float:
    """The Numenta Anomaly Benchmark's standard profile: a find 1, a miss -1, an alarm -0.11."""

    def curve(y: float) -> float:
        return -1 if y > 3 else 2 / (1 + math.exp(5 * y)) - 1

    points = 0.0
    for first, last in events:
        inside = [t for t in opened if first <= t <= last]
        points += curve((inside[0] - last - 1) / (last - first + 1)) / curve(-1) if inside else -1
    for t in opened:
        if not any(first <= t <= last for first, last in events):
            past = [(t - last) / max(last - first, 1) for first, last in events if last < t]
            points += 0.11 * (curve(past[-1]) if past else -1)
    return points


def score(
    command: list[str], folder: Path, labels: dict | None = None, run: Callable = incidents
) -> dict[str, float]:
    labels = labels or json.loads((folder / "labels.json").read_text())
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda name: run(command, folder / name), labels))
    events = found = false = normal = alarmed = points = 0
    for label, (spans, rows) in zip(labels.values(), runs, strict=True):
        start = label["from"]
        known = [event for event in label["events"] if event[1] >= start]
        quiet = set(range(start, rows)).difference(*(range(a, b + 1) for a, b in known))
        alarmed += len(quiet & set().union(*(range(a, b + 1) for a, b in spans)))
        spans = [span for span in spans if span[0] >= start]
        true = [s for s in spans if any(a - SLACK <= s[0] <= b + SLACK for a, b in known)]
        found += sum(any(s[0] <= b + SLACK and s[1] >= a - SLACK for s in true) for a, b in known)
        events += len(known)
        false += len(spans) - len(true)
        normal += len(quiet)
        points += nab_points([s[0] for s in spans], known)
    figures = {
        "f1": 2 * found / (events + found + false),
        "found": found / events,
        "false_per_1000_rows": 1000 * false / normal,
        "normal_time_alarmed": alarmed / normal,
    }
    return figures | ({"nab": 50 * (points + events) / events} if folder.name == "nab" else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--command", default="rfm-stream watch")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("sets", nargs="*")
    options = parser.parse_args()
    for name in options.sets or sorted(p.parent.name for p in options.data.glob("*/labels.json")):
        figures = score(shlex.split(options.command), options.data / name)
        print(json.dumps({"set": name} | {k: round(v, 3) for k, v in figures.items()}), flush=True)
