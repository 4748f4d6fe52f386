"""Makes up the metrics of a fleet of pods, a row a minute, in which one scene is played.

Each service has its own load, with a daily cycle. Each pod has its own share of that, which stays
with it for life. The scene begins half an hour before the end, so that it is still going on.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints

COLUMNS = "cpu_percent", "memory_mb", "latency_ms", "errors", "requests_total"
_CPU, _MEMORY, _LATENCY, _ERRORS, _REQUESTS = range(len(COLUMNS))
SERVICES = "cart", "search", "checkout", "catalog", "login", "payments", "reviews", "shipping"
ZONES = "a", "b", "c"
EVERY = 60  # seconds
PODS = 120
DAYS = 3

SCENES = {
    "outage": "three services have an outage",
    "zone": "zone b is slow",
    "deploy": "a deploy renames every pod",
    "deploy-outage": "three services have an outage, four hours after a deploy",
    "bad-pod": "a pod of cart is slow from birth",
    "bad-deploy": "a deploy of cart doubles its latency",
    "errors": "a few errors are spread over the pods of cart",
    "half": "cart loses half of its pods",
    "evenings": "a third of the pods are scaled away each night",
    "churn": "1,000 pods are replaced each hour",
    "quiet": "nothing happens",
}

_HOUR = 3600
_DAY = 86_400
_FAULT_LASTS = 45 * 60
_ROLLOUT = 10 * 60  # seconds over which a service's pods are replaced
_OVERLAP = 2 * EVERY  # of a pod and the one that replaces it
_PODS_A_NODE = 8
_LETTERS = list("bcdfghjklmnpqrstvwxz2456789")
_WANDER_PERIODS = _HOUR * np.array([0.7, 1.9, 5.3])


class Pod(NamedTuple):
    """Times are Unix seconds."""

    name: str
    service: str
    zone: str
    node: str
    version: str
    born: float
    gone: float
    sizes: tuple[float, ...]  # its own factor in each column
    phases: tuple[float, ...]  # of its slow noise


class Stretch(NamedTuple):
    """All that the pods report in an hour."""

    times: Ints  # Unix seconds
    pods: list[Pod]
    is_up: Flags  # by time and pod
    values: Floats  # by time, pod and column


@dataclass(frozen=True)
class Fleet:
    """The made-up pods. Equal fields give equal data."""

    end: int  # of the past, in Unix seconds
    scene: str = "outage"
    days: float = DAYS
    pod_count: int = PODS
    seed: int = 0
    service_count: int = len(SERVICES)
    lead: int = _HOUR // 2  # seconds before the end at which the scene begins

    @property
    def start(self) -> int:
        return int(self.end - self.days * _DAY) // EVERY * EVERY

    @property
    def begins(self) -> int:
        return (self.end - self.lead) // EVERY * EVERY

    def each_hour(self) -> Iterator[Stretch]:
        """Yield hour after hour from the start, without end."""
        lineages = [self._lineage(place) for place in range(self.pod_count)]
        coming = [next(lineage, None) for lineage in lineages]
        pods: list[Pod] = []
        served: dict[str, float] = {}  # each pod's counter
        random = np.random.default_rng([self.seed, 0])
        for start in itertools.count(self.start, _HOUR):
            pods = [pod for pod in pods if pod.gone > start]
            for place, lineage in enumerate(lineages):
                while (pod := coming[place]) and pod.born < start + _HOUR:
                    pods.append(pod)
                    coming[place] = next(lineage, None)

            times = np.arange(start, start + _HOUR, EVERY)
            born, gone = np.array([(pod.born, pod.gone) for pod in pods]).T
            is_up = (born <= times[:, None]) & (times[:, None] < gone)
            values = self._readings(times, pods, random)
            counts = (values[..., _REQUESTS] * is_up).cumsum(axis=0)
            values[..., _REQUESTS] = counts + [served.get(pod.name, 0) for pod in pods]
            served = dict(zip((pod.name for pod in pods), values[-1, :, _REQUESTS], strict=True))
            yield Stretch(times, pods, is_up, values.round(2))

    # Which pods there are.

    def _lineage(self, place: int) -> Iterator[Pod]:
        """The pods that fill one place in a service, one after another."""
        number, service = divmod(place, self.service_count)
        zone = ZONES[number % len(ZONES)]
        nodes = math.ceil(self.pod_count / _PODS_A_NODE / len(ZONES))
        random = np.random.default_rng([self.seed, 1, place])
        for born, gone, version in self._lives(place):
            template = _name(np.random.default_rng([self.seed, 2, service, version]), 9)
            yield Pod(
                name=f"{SERVICES[service]}-{template}-{_name(random, 5)}",
                service=SERVICES[service],
                zone=zone,
                node=f"node-{zone}{random.integers(nodes) + 1}",
                version=f"v{version}",
                born=born,
                gone=gone,
                sizes=tuple(np.exp(random.normal(0, 0.08, len(COLUMNS)))),
                phases=tuple(random.uniform(0, 2 * np.pi, len(_WANDER_PERIODS))),
            )

    def _lives(self, place: int) -> Iterator[tuple[float, float, int]]:
        """When each pod of a place is born and gone, and its version."""
        number, service = divmod(place, self.service_count)
        turn = place / self.pod_count  # in a rollout
        deployed = {
            "deploy": self.begins,
            "deploy-outage": self.begins - 4 * _HOUR,
            "bad-deploy": self.begins if service == 0 else None,
            "bad-pod": self.begins if place == 0 else None,
        }.get(self.scene)

        if deployed:
            replaced = deployed + turn * _ROLLOUT
            yield self.start, replaced + _OVERLAP, 1
            yield replaced, math.inf, 1 if self.scene == "bad-pod" else 2
        elif self.scene == "half" and service == 0 and number % 2 == 0:
            yield self.start, self.begins, 1
        elif self.scene == "evenings" and number % 9 >= 6:
            for midnight in itertools.count(self.start // _DAY * _DAY, _DAY):
                yield midnight + (6 + turn) * _HOUR, midnight + (20 + turn) * _HOUR, 1
        elif self.scene == "churn":
            life = _HOUR * self.pod_count / 1000
            for born in itertools.count(self.start - turn * life, life):
                yield born, born + life, 1
        else:
            yield self.start, math.inf, 1

    # What they report.

    @cached_property
    def _services(self) -> Floats:
        """By service: its usual size in each column, and then the phases of its slow noise."""
        random = np.random.default_rng([self.seed, 3])
        sizes = random.uniform(0.5, 1.5, (len(SERVICES), len(COLUMNS)))
        phases = random.uniform(0, 2 * np.pi, (len(SERVICES), len(_WANDER_PERIODS)))
        return np.hstack([sizes, phases])

    def _readings(self, times: Ints, pods: list[Pod], random: np.random.Generator) -> Floats:
        """By time, pod and column, with each minute's requests in the counter's place."""
        services = self._services[[SERVICES.index(pod.service) for pod in pods]]
        sizes = (services[:, : len(COLUMNS)] * [pod.sizes for pod in pods]).T
        wander = _wander(times, np.array([pod.phases for pod in pods]))
        noise = random.normal(size=(len(COLUMNS), len(times), len(pods)))
        slowness, failing = self._trouble(times, pods)

        daylight = np.sin(np.pi * (times[:, None] % _DAY / _HOUR - 2) / 24) ** 2
        load = (0.3 + 0.7 * daylight) * (1 + 0.02 * _wander(times, services[:, len(COLUMNS) :]))
        load *= 1 + 0.01 * wander + 0.03 * noise[_REQUESTS]

        values = np.empty(noise.shape)
        values[_CPU] = 4 + 40 * sizes[_CPU] * load + noise[_CPU]
        values[_MEMORY] = 500 * sizes[_MEMORY] * (1 + 0.004 * (wander + noise[_MEMORY]))
        values[_LATENCY] = (40 + 20 * load) * sizes[_LATENCY] * np.exp(0.08 * noise[_LATENCY])
        values[_LATENCY] *= slowness
        values[_ERRORS] = random.poisson(0.03 * sizes[_ERRORS] + failing)
        values[_REQUESTS] = random.poisson(50 * EVERY * sizes[_REQUESTS] * load)
        return values.transpose(1, 2, 0).clip(min=0)

    def _trouble(self, times: Ints, pods: list[Pod]) -> tuple[Floats, Floats]:
        """By time and pod: the factor of its latency, and its further errors a minute."""
        during = ((self.begins <= times) & (times < self.begins + _FAULT_LASTS))[:, None]
        services = np.array([SERVICES.index(pod.service) for pod in pods])
        is_new = np.array([pod.born >= self.begins for pod in pods])
        slowness = np.ones((len(times), len(pods)))
        failing = np.zeros(slowness.shape)

        if self.scene in ("outage", "deploy-outage"):
            # The second and the third service depend on the first.
            has_spread = times[:, None] >= self.begins + 2 * EVERY * services
            is_hit = during & has_spread & (services < 3)
            slowness[is_hit] = 3
            failing[is_hit] = 5
        elif self.scene == "zone":
            slowness[during & [pod.zone == "b" for pod in pods]] = 2
        elif self.scene == "errors":
            failing[during & (services == 0)] = 0.7
        elif self.scene in ("bad-pod", "bad-deploy"):
            slowness[:, is_new] = 3 if self.scene == "bad-pod" else 2
        return slowness, failing


def _name(random: np.random.Generator, length: int) -> str:
    return "".join(random.choice(_LETTERS, length))


def _wander(times: Ints, phases: Floats) -> Floats:
    """A slow noise of about unit size, by time and by row of `phases`."""
    angles = 2 * np.pi * times[:, None, None] / _WANDER_PERIODS + phases
    return np.asarray(np.sin(angles).sum(axis=2) / 1.2)
