"""python -m benchmarks.accuracy.incidents [synthetic] [labelled DATA] [ablation
DATA]: how well it detects.

DATA is a folder of sets, each with its series and `labels.json`. They are scored by the rules of
`score_incidents`, but in this process, which is a hundred times quicker than a command a series.
"""

import gzip
import json
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy import score_incidents
from benchmarks.accuracy.incident_cases import (
    FAULTS,
    HEALTHY,
    faulty,
    healthy,
    openings,
    row_of,
    verdict,
)
from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.detector import Detector
from rfm_stream.detection.tuning import TUNING, Tuning
from rfm_stream.tasks.series import Series

FIRST_SEED = 1000  # the constants were chosen on lower ones
NEVER = 1e9
WITHOUT: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the season": {"weights": (TUNING.weights[0], 0.0, *TUNING.weights[2:])},
    "weekdays": {"weekly": NEVER},
    "slack at edges": {"slack": 0.0},
    "the test for a cycle": {"swing": 0.0},
    "jumps": {"weights": (*TUNING.weights[:2], 0.0, TUNING.weights[3])},
    "the test that a signal helps": {"helps": NEVER},
    "partners": {"related": 2.0},
    "runs of equal values": {"stuck_rows": NEVER},
    "the held value": {"held": NEVER, "held_of_mean": NEVER},
    "beating earlier windows": {"rank": (0.5, 0.5, 0.5)},
    "room for wild columns": {"wild": 0.0},
    "room for rare changes": {"rare": 0.0},
    "room for many columns": {"many": 0.0},
    "room for youth": {"young_windows": 0.0, "young_rows": 0.0},
    "room for the first climb": {"still": NEVER},
    "easing restless keys": {"worst_beyond": (0.0, 0.0, 0.0, 0.0)},
    "acceptance": {"accept_rows": 10**6},
}


@cache
def read(file: Path) -> tuple[Ints, Floats, int]:
    """Each row's tick, the values, and the length of a tick."""
    with gzip.open(file, "rt") as lines:
        rows = [line.split(",") for line in list(lines)[1:]]
    times = np.array([row[0].rstrip("Z") for row in rows], "datetime64[us]").astype(np.int64)
    every = int(np.median(np.diff(times[:500])))
    return times // every * every, np.array([row[1:] for row in rows], float), every


def tuned(tuning: Tuning) -> Any:
    """While this is entered, `Series` makes its detectors with these constants."""
    detector = lambda *_: Detector(None, None, "auto", 1.0, None, "UTC", tuning)  # noqa: E731
    return patch.object(Series, "detector", detector)


def spans(_: object, file: Path) -> tuple[list[tuple[int, int]], int]:
    ticks, values, every = read(file)
    times, first = np.unique(ticks, return_index=True)
    names = [str(column) for column in range(values.shape[1])]
    messages = Series().detector().update(times, values[first], names, every).incidents
    latest = {message["id"]: message for message in messages}.values()
    last = len(ticks) - 1
    return [
        (row_of(ticks, m["opened"]), row_of(ticks, m["closed"]) if m["closed"] else last)
        for m in latest
    ], len(ticks)


def labelled(data: Path, part: str = "all") -> dict[str, dict[str, float]]:
    """Every fourth series, from the third on, was kept out of tuning."""
    figures = {}
    for path in sorted(data.glob("*/labels.json")):
        series = enumerate(json.loads(path.read_text()).items())
        labels = dict(s for i, s in series if part == "all" or (i % 4 == 2) == (part == "kept out"))
        figures[path.parent.name] = score_incidents.score([], path.parent, labels, spans)
    return figures


def false_rate(kind: str, series: int) -> float:
    """Incidents in 10,000 rows, learning included, over several widths and cadences."""
    shapes = [(1, 300), (4, 300), (1, 60), (8, 300), (3, 60), (2, 900)]
    cases = (healthy(kind, FIRST_SEED + i, 20_000, *shapes[i % 6]) for i in range(series))
    return sum(len(openings(case)) for case in cases) / series / 2


def verdicts(kind: str, bad_days: float, series: int) -> Counter[str]:
    cadences = [300] if kind == FAULTS[5] else [300, 300, 60, 600]
    return Counter(
        verdict(faulty(kind, FIRST_SEED + i, bad_days, seconds=cadences[i % len(cadences)]))
        for i in range(series)
    )


def cells(figures: dict[str, dict[str, float]]) -> Iterator[str]:
    yield from (f"{each['f1']:.2f}" for each in figures.values())
    yield f"{np.mean([each['f1'] for each in figures.values()]):.2f}"
    yield "".join(f"{each['nab']:.0f}" for each in figures.values() if "nab" in each)
    yield f"{np.mean([each['normal_time_alarmed'] for each in figures.values()]):.1%}"


def row(*entries: str, head: bool = False) -> None:
    print(
        "| " + " | ".join(entries) + " |" + ("\n" + "|---" * len(entries) + "|") * head, flush=True
    )


def main(what: str = "synthetic", folder: str = "") -> None:
    if what == "synthetic":
        row("Healthy series", "False incidents in 10,000 rows", head=True)
        for kind in HEALTHY:
            row(kind, f"{false_rate(kind, 12):.2f}")
        print()
        row("Fault", "Clean history", "30% of days had it", head=True)
        for kind in FAULTS:
            counts = (verdicts(kind, share, 3 if kind == FAULTS[5] else 12) for share in (0, 0.3))
            row(kind, *(", ".join(f"{n} {v}" for v, n in c.most_common()) for c in counts))
        return
    data = Path(folder)
    head = (*labelled(data), "Mean", "NAB score", "Normal time in alarm")
    if what == "labelled":
        row("Series", *head, head=True)
        for part in ("all", "tuned on", "kept out"):
            row(part, *cells(labelled(data, part)))
        return
    row("Without", *head, "False in 10,000", "Faults right, of 10", head=True)
    for name, changes in WITHOUT.items():
        with tuned(TUNING._replace(**changes)):
            false = np.mean([false_rate(kind, 2) for kind in HEALTHY])
            right = sum(verdicts(kind, 0.3, 2)["right"] for kind in FAULTS[:5])
            row(name, *cells(labelled(data)), f"{false:.2f}", str(right))


if __name__ == "__main__":
    main(*sys.argv[1:])
