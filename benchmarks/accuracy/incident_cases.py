"""Seeded synthetic series for the incident method: healthy ones, and ones with one known fault."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from rfm_stream.arrays import Floats, Ints
from rfm_stream.tasks.series import Series

SECOND = 1_000_000
DAY = 86_400 * SECOND
MONDAY = 1_767_571_200 * SECOND
HEALTHY = (
    "normal", "skewed", "spiky", "on and off", "mostly constant", "counts", "autocorrelated",
    "drifting", "daily cycle", "office hours",
)  # fmt: skip
FAULTS = (
    "a noon with a night's traffic", "a counter that stops", "a new set point", "a stuck sensor",
    "two columns part", "one column of 500",
)  # fmt: skip


class Case(NamedTuple):
    times: Ints
    values: Floats
    every: int
    start: int = 0  # the fault's first row
    culprits: frozenset[str] = frozenset()


def _memory(rng: np.random.Generator, rows: int, keep: float) -> Floats:
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows))


def _daylight(times: Ints) -> Floats:
    return 0.5 - 0.5 * np.cos(2 * np.pi * (times % DAY) / DAY)


def _column(kind: str, rng: np.random.Generator, times: Ints) -> Floats:
    rows = len(times)
    noise = rng.normal(size=rows)
    match kind:
        case "normal":
            return 50 + noise
        case "skewed":
            return np.exp(rng.choice([0.5, 0.75, 1.0]) * noise)
        case "spiky":
            spikes = rng.random(rows) < rng.choice([0.005, 0.01, 0.03])
            return 10 + noise + spikes * rng.exponential(30, rows)
        case "on and off":
            flips = rng.random(rows) < 1 / rng.choice([10, 30, 80])
            return 50 * (flips.cumsum() % 2) + noise
        case "mostly constant":
            blips = rng.random(rows) < rng.choice([0.001, 0.005, 0.02])
            return 1.0 * blips * rng.integers(1, 4, rows)
        case "counts":
            return rng.poisson(rng.choice([0.05, 0.5, 3, 40]), rows).astype(float)
        case "autocorrelated":
            return _memory(rng, rows, rng.choice([0.9, 0.95, 0.99]))
        case "drifting":
            walk = rng.normal(size=rows).cumsum() * rng.choice([0, 0.05, 0.3])
            return noise + walk + np.arange(rows) * rng.choice([0, 0.002, 0.02])
        case "daily cycle":
            return (100 + 900 * _daylight(times)) * (1 + 0.05 * noise)
        case _:
            hour, weekday = times % DAY / (DAY / 24), (times - MONDAY) // DAY % 7
            busy = (hour >= 9) & (hour < 17) & (weekday < 5)
            return (20 + 80 * busy) * (1 + 0.08 * noise)


def healthy(kind: str, seed: int, rows: int = 20_000, width: int = 4, seconds: int = 300) -> Case:
    """Independent columns of one kind, from a random day of the week on."""
    rng = np.random.default_rng([seed, HEALTHY.index(kind)])
    times = MONDAY + rng.integers(7) * DAY + seconds * SECOND * np.arange(rows)
    values = np.column_stack([_column(kind, rng, times) for _ in range(width)])
    return Case(times, values, seconds * SECOND)


def faulty(kind: str, seed: int, bad_days: float = 0, days: int = 20, seconds: int = 300) -> Case:
    """The fault starts at 11:00 after `days`. A share of the earlier days had it for two hours."""
    rng = np.random.default_rng([seed, FAULTS.index(kind)])
    day = 86_400 // seconds
    rows, hours = (days + 4) * day, day // 12
    times = MONDAY + rng.integers(7) * DAY + seconds * SECOND * np.arange(rows)
    load = _memory(rng, rows, 0.5)
    values = rng.normal(size=(rows, 500 if kind == FAULTS[5] else 6))
    values[:, 0] = (100 + 900 * _daylight(times)) * (1 + 0.05 * values[:, 0])
    values[:, 1] = rng.poisson(20, rows)
    values[:, 2] = 180 + 2 * values[:, 2]
    values[:, 3] = 60 + _memory(rng, rows, 0.9)
    values[:, 4] = 120 + 5 * load
    values[:, 5] = 40 + 2 * load + 0.3 * values[:, 5]
    column = (0, 1, 2, 3, 5, 317)[FAULTS.index(kind)]

    def spoil(first: int, length: int) -> None:
        part = values[first : first + length, column]
        part[:] = (
            100 + 5 * rng.normal(size=len(part)),
            0,
            part + 12,
            part[0],
            40 + 2 * rng.normal(size=len(part)),
            part + 12,
        )[FAULTS.index(kind)]

    for earlier in rng.choice(days, round(bad_days * days), replace=False):
        spoil(earlier * day + rng.integers(9 * day // 24, 13 * day // 24), hours)
    start = days * day + 11 * day // 24
    spoil(start, rows if kind in FAULTS[1:4] else hours)
    culprits = {"c4", "c5"} if kind == FAULTS[4] else {f"c{column}"}
    return Case(times, values, seconds * SECOND, start, frozenset(culprits))


def openings(case: Case, task: Series | None = None) -> list[tuple[int, list[dict]]]:
    """The row and the columns of each incident."""
    names = [f"c{j}" for j in range(case.values.shape[1])]
    update = (task or Series()).detector().update(case.times, case.values, names, case.every)
    return [
        (row_of(case.times, message["opened"]), message["columns"])
        for message in update.incidents
        if message["state"] == "open"
    ]


def row_of(times: Ints, text: str) -> int:
    return int(times.searchsorted(round(datetime.fromisoformat(text).timestamp() * SECOND)))


def verdict(case: Case, task: Series | None = None) -> str:
    """ "right" for exactly one incident, within 16 rows, with the right columns first."""
    after = [found for found in openings(case, task) if found[0] >= case.start]
    if not after:
        return "missed"
    row, columns = after[0]
    if row >= case.start + 16:
        return "late"
    if {column["name"] for column in columns[: len(case.culprits)]} != case.culprits:
        return "wrong columns"
    return "right" if len(after) == 1 else "repeated"
