"""How well the detector finds incidents, in synthetic series and in labelled ones.

Labelled series are scored by the rules of score_incidents.py. Here they go straight to the
detector, which is a hundred times quicker than a command for each series.
"""

import gzip
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.incident_cases import (
    FAULTS,
    HEALTHY,
    Case,
    faulty,
    healthy,
    openings,
    row_of,
    verdict,
)
from benchmarks.accuracy.score_incidents import Figures, Run, Span, read_labels, score, set_folders
from benchmarks.tables import Table
from rfm_stream.detection.detector import Detector
from rfm_stream.detection.tuning import TUNING, Tuning
from rfm_stream.tasks.series import Series

FIRST_SEED = 1000  # the constants were chosen on lower ones
WIDE_FAULT = "one column of 500"  # it is slow, and so gets fewer series
WIDTHS_AND_SECONDS = [(1, 300), (4, 300), (1, 60), (8, 300), (3, 60), (2, 900)]

# Whether a set's series of this number belongs to the part.
PARTS: dict[str, Callable[[int], bool]] = {
    "all": lambda number: True,
    "tuned on": lambda number: number % 4 != 2,
    "kept out": lambda number: number % 4 == 2,
}

# The changes to the detector's constants that switch each rule off.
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


def healthy_series() -> Table:
    yield "Healthy series", "False incidents in 10,000 rows"
    for kind in HEALTHY:
        yield kind, f"{_false_rate(kind, 12):.2f}"


def faulty_series() -> Table:
    yield "Fault", "Clean history", "30% of days had it"
    for kind in FAULTS:
        series = 3 if kind == WIDE_FAULT else 12
        cells = []
        for bad_days in (0, 0.3):
            counts = _verdicts(kind, bad_days, series).most_common()
            cells.append(", ".join(f"{count} {outcome}" for outcome, count in counts))
        yield kind, *cells


def labelled(data: Path, sets: Sequence[str]) -> Table:
    folders = set_folders(data, sets)
    yield "Series", *_headings(folders)
    for part in PARTS:
        yield part, *_cells(folders, part)


def ablation(data: Path, sets: Sequence[str]) -> Table:
    """The figures without each rule in turn. The last two columns are of small synthetic runs.

    Differences of 0.01 or 0.02 in F1 are one or two incidents. Four rules earn nothing here, and
    stay for cases that these runs hardly hold:

    - Jumps see a second fault after an accepted change.
    - With the room for the first climb, they keep a key that starts at night from alarming on its
      first morning.
    - Room for rare changes takes nearly constant columns from 0.21 false incidents in 10,000 rows
      to none.
    - The test that a signal helps also chooses the range that is shown.
    """
    folders = set_folders(data, sets)
    narrow_faults = [kind for kind in FAULTS if kind != WIDE_FAULT]
    yield "Without", *_headings(folders), "False in 10,000", "Faults right, of 10"
    for rule, changes in WITHOUT.items():
        with _tuned(TUNING._replace(**changes)):
            false_rate = np.mean([_false_rate(kind, 2) for kind in HEALTHY])
            right = sum(_verdicts(kind, 0.3, 2)["right"] for kind in narrow_faults)
            cells = _cells(folders, "all")
        yield rule, *cells, f"{false_rate:.2f}", right


def _false_rate(kind: str, series: int) -> float:
    """Incidents in 10,000 rows, learning included, over several widths and cadences."""
    rows = 20_000
    incidents = 0
    for number in range(series):
        width, seconds = WIDTHS_AND_SECONDS[number % len(WIDTHS_AND_SECONDS)]
        incidents += len(openings(healthy(kind, FIRST_SEED + number, rows, width, seconds)))
    return incidents / series / (rows / 10_000)


def _verdicts(kind: str, bad_days: float, series: int) -> Counter[str]:
    cadences = [300] if kind == WIDE_FAULT else [300, 300, 60, 600]
    counts: Counter[str] = Counter()
    for number in range(series):
        seconds = cadences[number % len(cadences)]
        case = faulty(kind, FIRST_SEED + number, bad_days, seconds=seconds)
        counts[verdict(case)] += 1
    return counts


def _tuned(tuning: Tuning) -> AbstractContextManager[object]:
    """While this is entered, `Series` makes its detectors with these constants."""

    def detector(_task: Series) -> Detector:
        return Detector(None, None, "auto", 1.0, None, "UTC", tuning)

    return patch.object(Series, "detector", detector)


@cache
def _read(file: Path) -> Case:
    """A labelled series, with each row's time rounded down to its tick."""
    with gzip.open(file, "rt") as lines:
        next(lines)  # the header
        rows = [line.split(",") for line in lines]
    times = np.array([row[0].rstrip("Z") for row in rows], "datetime64[us]").astype(np.int64)
    values = np.array([row[1:] for row in rows], float)
    every = int(np.median(np.diff(times[:500])))
    return Case(times // every * every, values, every)


def _detect(file: Path) -> Run:
    case = _read(file)
    ticks, first_rows = np.unique(case.times, return_index=True)
    names = [str(column) for column in range(case.values.shape[1])]
    update = Series().detector().update(ticks, case.values[first_rows], names, case.every)

    latest_messages = {message["id"]: message for message in update.incidents}
    spans = []
    for message in latest_messages.values():
        last = len(case.times) - 1
        if message["closed"]:
            last = row_of(case.times, message["closed"])
        spans.append(Span(row_of(case.times, message["opened"]), last))
    return Run(spans, len(case.times))


def _headings(folders: list[Path]) -> list[str]:
    return [*(folder.name for folder in folders), "Mean", "NAB score", "Normal time in alarm"]


def _cells(folders: list[Path], part: str) -> list[str]:
    """The figures of one part of the series, under `_headings`."""
    by_set: dict[str, Figures] = {}
    for folder in folders:
        numbered = enumerate(read_labels(folder))
        labels = [label for number, label in numbered if PARTS[part](number)]
        by_set[folder.name] = score(labels, _detect)

    f1s = [figures.f1 for figures in by_set.values()]
    nab = f"{by_set['nab'].nab:.0f}" if "nab" in by_set else ""
    in_alarm = np.mean([figures.normal_time_in_alarm for figures in by_set.values()])
    return [*(f"{f1:.2f}" for f1 in f1s), f"{np.mean(f1s):.2f}", nab, f"{in_alarm:.1%}"]
