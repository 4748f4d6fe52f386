"""Seeded synthetic series for the incident method: healthy ones, and ones with one known fault."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.accuracy.watch.series import DAY, MONDAY, SECOND, Case, incidents
from rfm_stream.arrays import Floats, Ints

HEALTHY = (
    "normal", "skewed", "spiky", "on and off", "mostly constant", "counts", "autocorrelated",
    "drifting", "daily cycle", "office hours", "sawtooth", "daily counts", "share of few",
    "moody days",
)  # fmt: skip

# The columns of a faulty series. Any further ones are normal noise.
TRAFFIC, COUNTER, SET_POINT, SENSOR = range(4)


class Fault(NamedTuple):
    column: int
    lasts: bool  # to the end of the series, and not for two hours only
    width: int = 6


WIDE_FAULT = "one column of 500"
_FAULTS = {
    "a noon with a night's traffic": Fault(TRAFFIC, lasts=False),
    "a counter that stops": Fault(COUNTER, lasts=True),
    "a new set point": Fault(SET_POINT, lasts=True),
    "a stuck sensor": Fault(SENSOR, lasts=True),
    WIDE_FAULT: Fault(317, lasts=False, width=500),
}
FAULTS = tuple(_FAULTS)


def _autocorrelated(rng: np.random.Generator, rows: int, keep: float) -> Floats:
    """Normal noise of variance 1, with the correlation `keep` between neighbours."""
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows))


def _daylight(times: Ints) -> Floats:
    """A wave that is 0 at midnight and 1 at noon."""
    return 0.5 - 0.5 * np.cos(2 * np.pi * (times % DAY) / DAY)


def healthy_column(kind: str, rng: np.random.Generator, times: Ints) -> Floats:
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
            return _autocorrelated(rng, rows, rng.choice([0.9, 0.95, 0.99]))
        case "drifting":
            walk = rng.normal(size=rows).cumsum() * rng.choice([0, 0.05, 0.3])
            return noise + walk + np.arange(rows) * rng.choice([0, 0.002, 0.02])
        case "daily cycle":
            return (100 + 900 * _daylight(times)) * (1 + 0.05 * noise)
        case "sawtooth":
            return rng.uniform(0.6, 1.4, rows).cumsum() / rng.uniform(20, 300) % 1
        case "daily counts":
            busyness = 1 + rng.choice([5, 50]) * _daylight(times) ** 2
            return rng.poisson(rng.choice([0.2, 3, 30]) * busyness).astype(float)
        case "share of few":
            requests = 1 + rng.poisson(3 + rng.choice([300, 3000]) * _daylight(times) ** 4)
            return rng.binomial(requests, rng.choice([0.003, 0.02])) / requests
        case "moody days":
            days = (times - times[0]) / DAY
            midnights = np.arange(days[-1] + 2)
            mood = np.interp(days, midnights, rng.lognormal(0, 0.08, len(midnights)))
            return (1 + 4 * _daylight(times)) * mood * np.exp(rng.choice([0.02, 0.1]) * noise)
        case "constant":
            return np.ones(rows)
        case _:
            hour = times % DAY / (DAY / 24)
            weekday = (times - MONDAY) // DAY % 7
            busy = (hour >= 9) & (hour < 17) & (weekday < 5)
            return (20 + 80 * busy) * (1 + 0.08 * noise)


def times_from_midnight(rng: np.random.Generator, rows: int, seconds: int) -> Ints:
    """Evenly spaced times, from midnight of a random day of the week."""
    return MONDAY + rng.integers(7) * DAY + seconds * SECOND * np.arange(rows)


def healthy(kind: str, seed: int, rows: int = 20_000, width: int = 4, seconds: int = 300) -> Case:
    """Independent columns of one of the `HEALTHY` kinds."""
    rng = np.random.default_rng([seed, HEALTHY.index(kind)])
    times = times_from_midnight(rng, rows, seconds)
    values = np.column_stack([healthy_column(kind, rng, times) for _ in range(width)])
    return Case(times, values, seconds * SECOND)


def _machine(rng: np.random.Generator, times: Ints, width: int) -> Floats:
    """The rows of a faulty series, before any fault."""
    rows = len(times)
    values = rng.normal(size=(rows, width))
    values[:, TRAFFIC] = (100 + 900 * _daylight(times)) * (1 + 0.05 * values[:, TRAFFIC])
    values[:, COUNTER] = rng.poisson(20, rows)
    values[:, SET_POINT] = 180 + 2 * values[:, SET_POINT]
    values[:, SENSOR] = 60 + _autocorrelated(rng, rows, 0.9)
    return values


def _spoil(rng: np.random.Generator, column: int, stretch: Floats) -> None:
    """Give a stretch of a column the fault that this column can have."""
    if column == TRAFFIC:
        stretch[:] = 100 + 5 * rng.normal(size=len(stretch))
    elif column == COUNTER:
        stretch[:] = 0
    elif column == SENSOR:
        stretch[:] = stretch[0]
    else:
        stretch += 12


def faulty(kind: str, seed: int, bad_days: float = 0, days: int = 20, seconds: int = 300) -> Case:
    """A series with one of the `FAULTS`, which starts at 11:00 after `days`.

    A share `bad_days` of the earlier days had the same fault for two hours.
    """
    fault = _FAULTS[kind]
    rng = np.random.default_rng([seed, FAULTS.index(kind)])
    day = 86_400 // seconds
    two_hours = day // 12
    times = times_from_midnight(rng, (days + 4) * day, seconds)
    values = _machine(rng, times, fault.width)
    column = values[:, fault.column]

    for bad_day in rng.choice(days, round(bad_days * days), replace=False):
        first = bad_day * day + rng.integers(9 * day // 24, 13 * day // 24)
        _spoil(rng, fault.column, column[first : first + two_hours])

    start = days * day + 11 * day // 24
    end = len(times) if fault.lasts else start + two_hours
    _spoil(rng, fault.column, column[start:end])
    return Case(times, values, seconds * SECOND, start)


def verdict(kind: str, case: Case) -> str:
    """A fault is "right" if it gives exactly one incident, in 16 rows, with its column first."""
    since_fault = [found for found in incidents(case) if found.span.first >= case.start]
    if not since_fault:
        return "missed"
    first = since_fault[0]
    if first.span.first >= case.start + 16:
        return "late"
    if first.columns[0]["name"] != case.columns[_FAULTS[kind].column]:
        return "wrong column"
    if len(since_fault) > 1:
        return "repeated"
    return "right"
