"""Reads the labelled sets and the real clusters. None of them is in the repository.

`--data` is laid out as scoring.py says. `--fleets` holds CSV files of Nezha (Yu and others, 2023),
with a row a minute for each pod: `shop-quiet`, `tickets-quiet` and `shop-faults`, with its labels.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.watch.scoring import Span, read_labels, set_folders
from benchmarks.accuracy.watch.series import SECOND, Case

QUIET = ("shop-quiet", "tickets-quiet")
_FAULT_ROWS = 5


def labelled_sets(data: Path) -> dict[str, list[Case]]:
    return {
        folder.name: [
            _case_of(pd.read_csv(label.file))._replace(start=label.start, events=label.events)
            for label in read_labels(folder)
        ]
        for folder in set_folders(data, ())
    }


def pods(fleets: Path, cluster: str) -> list[Case]:
    rows = pd.read_csv(fleets / f"{cluster}.csv.gz")
    return [
        _case_of(own.drop(columns="pod"), 60 * SECOND)._replace(key=pod)
        for pod, own in rows.groupby("pod")
    ]


def pods_with_cpu_faults(fleets: Path) -> list[Case]:
    """The day is reversed, so a fault's label gives its last row."""
    faults = pd.read_csv(fleets / "shop-faults.labels.csv")
    faults = faults[faults["kind"].str.startswith("cpu")]
    cases = []
    for case in pods(fleets, "shop-faults"):
        ends = [case.row_of(text) for text in faults["ends"][faults["pod"] == case.key]]
        cases.append(case._replace(events=[Span(end - _FAULT_ROWS, end) for end in ends]))
    return cases


def _case_of(frame: pd.DataFrame, every: int | None = None) -> Case:
    """Each row's time is rounded down to its tick, and no column is taken for a counter."""
    times = pd.to_datetime(frame.iloc[:, 0], utc=True).to_numpy("datetime64[us]").astype(np.int64)
    every = every or int(np.median(np.diff(times[:500])))
    values = frame.iloc[:, 1:].to_numpy(float)
    return Case(times // every * every, values, every, names=tuple(frame.columns[1:]))
