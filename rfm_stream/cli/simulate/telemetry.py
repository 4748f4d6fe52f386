"""Makes up metrics of a few web servers, a row a minute, with a daily cycle and planted faults.

The stream starts at a midnight, and the seed fixes each day's noise. The faults fall in the last
four whole days, and the last of them is still going on at the end, so that it pages.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints

TIME_FIELD = "time"
KEY_FIELD = "host"
COUNTER = "requests_total"
COLUMNS = "cpu_percent", "memory_percent", "latency_ms", "temperature", COUNTER
_CPU, _MEMORY, _LATENCY, _TEMPERATURE, _REQUESTS = range(len(COLUMNS))
EVERY = 60  # seconds
HOSTS = 6
DAYS = 10

_HOUR = 3600
_DAY = 86_400
_NIGHT_LOAD = 0.2  # of the afternoon's

# The faults, as the log and the demo name them.
_LULL = "a night's traffic at noon"
_STOP = "the counter of requests stops"
_STEP = "memory moves to a new level"
_STUCK = "the thermometer sticks"
_SLOW = "latency triples"

# Each is part of a seed, so that the two kinds of noise are drawn apart.
_SLOW_NOISE = 1
_FAST_NOISE = 2


class Planted(NamedTuple):
    """One fault of one host."""

    host: str
    start: int  # Unix seconds
    end: float
    what: str


class Day(NamedTuple):
    """All that the hosts report in one day."""

    times: Ints  # Unix seconds
    values: Floats  # by time, host and column


@dataclass(frozen=True)
class Telemetry:
    """The made-up servers. Equal fields give equal data."""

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
        """The faults that lie within the stream, each on the next host."""
        midnight = self.end // _DAY * _DAY
        last_row = self.end // EVERY * EVERY
        plan = (
            (midnight - 4 * _DAY + 12 * _HOUR, 1.5 * _HOUR, _LULL),
            (midnight - 3 * _DAY + 17 * _HOUR, 0.75 * _HOUR, _STOP),
            (midnight - 2 * _DAY + 9 * _HOUR, np.inf, _STEP),
            (midnight - _DAY + 6 * _HOUR, 2 * _HOUR, _STUCK),
            (last_row - _HOUR // 2, 0.75 * _HOUR, _SLOW),
        )
        return [
            Planted(host, start, start + length, what)
            for host, (start, length, what) in zip(itertools.cycle(self.hosts), plan)
            if start >= self.start
        ]

    def each_day(self) -> Iterator[Day]:
        """Yield day after day from the start, without end."""
        served = np.zeros(self.host_count)  # each host's counter at midnight
        for day in itertools.count():
            times = self.start + day * _DAY + np.arange(0, _DAY, EVERY)
            by_host = [self._day_of_host(host, day, times) for host in range(self.host_count)]
            values = np.stack(by_host, axis=1)
            values[..., _REQUESTS] = served + values[..., _REQUESTS].cumsum(axis=0)
            served = values[-1, :, _REQUESTS].copy()
            yield Day(times, values)

    def _day_of_host(self, host: int, day: int, times: Ints) -> Floats:
        """Make one host's rows of a day, with each minute's requests in the counter's place."""
        hours = times % _DAY / _HOUR
        of_host = np.random.default_rng([self.seed, host])
        size = of_host.uniform(0.7, 1.3)
        resident_memory = of_host.uniform(35, 55)
        load_wander, memory_wander = self._wander(host, day, hours)
        random = np.random.default_rng([self.seed, host, _FAST_NOISE, day])
        noise = random.normal(size=(len(COLUMNS), len(times)))
        during = self._fault_times(host, times)

        daylight = np.sin(np.pi * (hours - 2) / 24) ** 2
        load = _NIGHT_LOAD + (1 - _NIGHT_LOAD) * np.where(during[_LULL], 0.0, daylight)
        load *= 1 + 0.015 * load_wander + 0.02 * noise[_REQUESTS]

        values = np.empty((len(COLUMNS), len(times)))
        values[_CPU] = 5 + 55 * size * load + noise[_CPU]
        values[_MEMORY] = resident_memory + 0.3 * (memory_wander + noise[_MEMORY])
        values[_LATENCY] = (40 + 25 * load) * np.exp(0.07 * noise[_LATENCY])
        values[_TEMPERATURE] = 44 + 9 * daylight + 0.4 * noise[_TEMPERATURE]
        values[_REQUESTS] = random.poisson(200 * EVERY * size * load)

        values[_MEMORY, during[_STEP]] += 18
        values[_LATENCY, during[_SLOW]] *= 3
        values[_REQUESTS, during[_STOP]] = 0
        first_stuck = during[_STUCK].argmax()
        values[_TEMPERATURE, during[_STUCK]] = values[_TEMPERATURE, first_stuck]
        return values.T.round(2)

    def _wander(self, host: int, day: int, hours: Floats) -> list[Floats]:
        """Make two slow noises. Each runs through a value an hour, on into the next day's first."""
        today = np.random.default_rng([self.seed, host, _SLOW_NOISE, day])
        tomorrow = np.random.default_rng([self.seed, host, _SLOW_NOISE, day + 1])
        hourly = np.concatenate([today.normal(size=(24, 2)), tomorrow.normal(size=(24, 2))])
        return [np.interp(hours, np.arange(48), values) for values in hourly.T]

    def _fault_times(self, host: int, times: Ints) -> dict[str, Flags]:
        """Mark for each kind of fault the times at which this host has it."""
        during = {what: np.zeros(len(times), bool) for what in (_LULL, _STOP, _STEP, _STUCK, _SLOW)}
        for fault in self.planted:
            if fault.host == self.hosts[host]:
                during[fault.what] = (fault.start <= times) & (times < fault.end)
        return during


@lru_cache(maxsize=1)
def stamp(time: float) -> str:
    """Write a Unix time as the rows have it.

    >>> stamp(1_790_000_040)
    '2026-09-21T14:14:00Z'
    """
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
