"""Metrics of a few web servers, a row a minute each, with a daily cycle and planted incidents.

The stream starts at a midnight, and the seed fixes each day's noise. The incidents fall in the last
four whole days, and the last of them is still going on at the end, so that it pages.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints

TIME_FIELD, KEY_FIELD = "time", "host"
COUNTER = "requests_total"
COLUMNS = "cpu_percent", "memory_percent", "latency_ms", "temperature", COUNTER
EVERY = 60  # seconds
HOSTS, DAYS = 6, 10
_HOUR, _DAY = 3600, 86_400
_CPU, _MEMORY, _LATENCY, _TEMPERATURE, _REQUESTS = range(len(COLUMNS))
_NIGHT_LOAD = 0.2  # of the afternoon's
_LULL, _STOP, _STEP, _STUCK, _SLOW = (
    "a night's traffic at noon",
    "the counter of requests stops",
    "memory moves to a new level",
    "the thermometer sticks",
    "latency triples",
)


class Planted(NamedTuple):
    host: str
    start: int  # Unix seconds
    end: float
    what: str


class Day(NamedTuple):
    times: Ints  # Unix seconds
    values: Floats  # by time, host and column


@dataclass(frozen=True)
class Telemetry:
    end: int  # of the past, in Unix seconds
    days: int = DAYS  # whole ones, before the day of the end
    host_count: int = HOSTS
    seed: int = 0

    @property
    def hosts(self) -> list[str]:
        return [f"web-{number}" for number in range(1, self.host_count + 1)]

    @property
    def start(self) -> int:
        return (self.end // _DAY - self.days) * _DAY

    @property
    def planted(self) -> list[Planted]:
        midnight, last = self.end // _DAY * _DAY, self.end // EVERY * EVERY
        plan = (
            (midnight - 4 * _DAY + 12 * _HOUR, 1.5 * _HOUR, _LULL),
            (midnight - 3 * _DAY + 17 * _HOUR, 0.75 * _HOUR, _STOP),
            (midnight - 2 * _DAY + 9 * _HOUR, np.inf, _STEP),
            (midnight - _DAY + 6 * _HOUR, 2 * _HOUR, _STUCK),
            (last - _HOUR // 2, 0.75 * _HOUR, _SLOW),
        )
        return [
            Planted(host, start, start + length, what)
            for host, (start, length, what) in zip(itertools.cycle(self.hosts), plan)
            if start >= self.start
        ]

    def each_day(self) -> Iterator[Day]:
        """Without end."""
        served = np.zeros(self.host_count)
        for day in itertools.count():
            times = self.start + day * _DAY + np.arange(0, _DAY, EVERY)
            values = np.stack([self._host(at, day, times) for at in range(self.host_count)], 1)
            values[..., _REQUESTS] = served + values[..., _REQUESTS].cumsum(axis=0)
            served = values[-1, :, _REQUESTS].copy()
            yield Day(times, values)

    def _host(self, host: int, day: int, times: Ints) -> Floats:
        """One day, with the requests of each minute in the counter's place."""
        hours = times % _DAY / _HOUR
        size, resident = np.random.default_rng([self.seed, host]).uniform((0.7, 35), (1.3, 55))
        # Slow noise runs through a value for each hour, and on into the next day's first.
        knots = [
            np.random.default_rng([self.seed, host, 1, d]).normal(size=(24, 2))
            for d in (day, day + 1)
        ]
        wander = [np.interp(hours, np.arange(48), each) for each in np.concatenate(knots).T]
        random = np.random.default_rng([self.seed, host, 2, day])
        noise = random.normal(size=(len(COLUMNS), len(times)))
        during = {what: np.zeros(len(times), bool) for what in (_LULL, _STOP, _STEP, _STUCK, _SLOW)}
        for each in self.planted:
            if each.host == f"web-{host + 1}":
                during[each.what] = (each.start <= times) & (times < each.end)

        daylight = np.sin(np.pi * (hours - 2) / 24) ** 2
        load = _NIGHT_LOAD + (1 - _NIGHT_LOAD) * daylight * ~during[_LULL]
        load *= 1 + 0.015 * wander[0] + 0.02 * noise[_REQUESTS]
        values = np.empty((len(COLUMNS), len(times)))
        values[_CPU] = 5 + 55 * size * load + noise[_CPU]
        values[_MEMORY] = resident + 0.3 * (wander[1] + noise[_MEMORY]) + 18 * during[_STEP]
        values[_LATENCY] = (40 + 25 * load) * np.exp(0.07 * noise[_LATENCY]) * 3 ** during[_SLOW]
        values[_TEMPERATURE] = 44 + 9 * daylight + 0.4 * noise[_TEMPERATURE]
        values[_TEMPERATURE, during[_STUCK]] = values[_TEMPERATURE, during[_STUCK].argmax()]
        values[_REQUESTS] = random.poisson(200 * EVERY * size * load) * ~during[_STOP]
        return values.T.round(2)


def stamp(time: float) -> str:
    """
    >>> stamp(1_790_000_040)
    '2026-09-21T14:14:00Z'
    """
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
