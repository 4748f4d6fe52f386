"""Simulates the paper's three models, as streams with bursts and drift.

A seed fixes the stream: asking for fewer rows gives the start of the same stream. Each row is an
outlier independently of the others, except in a burst, where all are.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import SettingsError

OUTLIER = -1
BLOCK_ROWS = 8192
_WAVE_ORDERS = 10  # of sines, and as many of cosines
_LONGEST_BURST = 2**62  # it must fit an int64


class Sample(NamedTuple):
    """Simulated rows, and what each truly is."""

    rows: Floats
    labels: Ints  # OUTLIER, or a clean row's cluster: 0 in a model without clusters


class Model(ABC):
    """Clean rows and outliers. The truth describes the clean rows before any drift."""

    outliers: ClassVar[float]  # the paper's share

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def truth(self) -> dict[str, Floats]:
        """The true values, named as the fields of a result of the model's task."""

    @abstractmethod
    def _clean(self, random: Generator, count: int) -> Sample: ...

    @abstractmethod
    def _outlying(self, random: Generator, count: int) -> Floats: ...

    def draw(self, random: Generator, outlying: Flags) -> Sample:
        """Draw a row for each flag: an outlier where it is set."""
        rows, labels = self._clean(random, len(outlying))
        rows[outlying] = self._outlying(random, int(outlying.sum()))
        labels[outlying] = OUTLIER
        return Sample(rows, labels)


@dataclass(frozen=True)
class ScatterModel(Model):
    """Gaussian rows with correlations of 0.2. Outliers are Cauchy around 50 in every column."""

    outliers = 0.2
    dimension: int = 5

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"x{number}" for number in range(1, self.dimension + 1))

    @property
    def truth(self) -> dict[str, Floats]:
        return {"location": np.zeros(self.dimension), "scatter": 0.8 * np.eye(self.dimension) + 0.2}

    def _clean(self, random: Generator, count: int) -> Sample:
        independent = random.normal(0, math.sqrt(0.8), (count, self.dimension))
        shared = random.normal(0, math.sqrt(0.2), (count, 1))
        return Sample(independent + shared, np.zeros(count, dtype=np.int64))

    def _outlying(self, random: Generator, count: int) -> Floats:
        return 50 + random.standard_cauchy((count, self.dimension))


@dataclass(frozen=True)
class CurvesModel(Model):
    """Ten sines and ten cosines with Gaussian weights. Outliers add 2 - 8 sin(pi t)."""

    outliers = 0.2
    points: int = 20

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"t{number}" for number in range(1, self.points + 1))

    @property
    def truth(self) -> dict[str, Floats]:
        waves = self._waves()
        return {"mean": np.zeros(self.points), "covariance": waves.T @ waves}

    def _waves(self) -> Floats:
        """Return the sines and cosines, one to a row, each scaled by its standard deviation."""
        order = np.arange(1.0, _WAVE_ORDERS + 1)[:, None]
        angle = 2 * np.pi * order * np.linspace(0, 1, self.points)
        return math.sqrt(2) * np.vstack([np.sin(angle) / order**3, np.cos(angle) / 3**order])

    def _clean(self, random: Generator, count: int) -> Sample:
        rows = random.standard_normal((count, 2 * _WAVE_ORDERS)) @ self._waves()
        return Sample(rows, np.zeros(count, dtype=np.int64))

    def _outlying(self, random: Generator, count: int) -> Floats:
        mean = 2 - 8 * np.sin(np.pi * np.linspace(0, 1, self.points))
        return self._clean(random, count).rows + mean


@dataclass(frozen=True)
class ClustersModel(Model):
    """Three round Gaussian clusters, in wide noise that avoids their 75% circles."""

    outliers = 40 / 115
    variance: ClassVar[float] = 1.5

    @property
    def columns(self) -> tuple[str, ...]:
        return ("x", "y")

    @property
    def truth(self) -> dict[str, Floats]:
        return {
            "centres": np.array([[0.0, 0.0], [0.0, 10.0], [6.0, 0.0]]),
            "weights": np.array([0.2, 0.4, 0.4]),
        }

    def _clean(self, random: Generator, count: int) -> Sample:
        labels = random.choice(3, count, p=self.truth["weights"])
        noise = random.normal(0, math.sqrt(self.variance), (count, 2))
        return Sample(self.truth["centres"][labels] + noise, labels)

    def _outlying(self, random: Generator, count: int) -> Floats:
        squared_radius = self.variance * -2 * math.log(1 - 0.75)  # a chi2(2) quantile
        rows = np.empty((count, 2))
        wanted = np.arange(count)  # the rows to draw, or to draw again
        while len(wanted):
            rows[wanted] = random.normal((2, 10 / 3), math.sqrt(20), (len(wanted), 2))
            squares = ((rows[wanted, None] - self.truth["centres"]) ** 2).sum(axis=2)
            wanted = wanted[squares.min(axis=1) <= squared_radius]
        return rows


MODELS: dict[str, Model] = {
    "scatter": ScatterModel(),
    "curves": CurvesModel(),
    "clusters": ClustersModel(),
}


def simulate(
    model: str,
    rows: int | None,
    *,
    outliers: float | None = None,
    bursts: float = 0.0,
    burst_length: int = 1000,
    drift: float = 0.0,
    seed: int = 0,
) -> Iterator[Sample]:
    """Give blocks that hold `rows` rows in all, or that never end if it is None.

    The stream is cut into runs of `burst_length` rows, and each is a burst with chance `bursts`.
    Every column moves by `drift` in a million rows. Wrong settings raise at once.

    >>> [sample.rows.shape for sample in simulate("clusters", 100)]
    [(100, 2)]
    """
    if model not in MODELS:
        raise SettingsError(f"there is no model {model!r}: choose from {', '.join(MODELS)}")
    share = MODELS[model].outliers if outliers is None else outliers
    _check_share("--outliers", share)
    _check_share("--bursts", bursts)
    if rows is not None:
        _check_at_least("--rows", rows, 0)
    _check_at_least("--burst-length", burst_length, 1)
    _check_at_least("--seed", seed, 0)
    if not abs(drift) <= 1e100:
        raise SettingsError(f"--drift must be between -1e100 and 1e100, not {drift}")

    def blocks() -> Iterator[Sample]:
        random, burst_random = np.random.default_rng(seed).spawn(2)
        burst_flags = _bursts(burst_random, bursts, burst_length)
        for start, in_burst in zip(itertools.count(0, BLOCK_ROWS), burst_flags):
            if rows is not None and start >= rows:
                return
            # A whole block is always drawn, so that the stream does not depend on `rows`.
            outlying = in_burst | (random.random(BLOCK_ROWS) < share)
            sample = MODELS[model].draw(random, outlying)
            if drift:
                sample.rows[:] += drift / 1e6 * np.arange(start, start + BLOCK_ROWS)[:, None]
            end = None if rows is None else rows - start
            yield Sample(sample.rows[:end], sample.labels[:end])

    return blocks()


def _check_share(flag: str, share: float) -> None:
    if not 0 <= share <= 1:
        raise SettingsError(f"{flag} is a share from 0 to 1, such as 0.2, not {share}")


def _check_at_least(flag: str, count: int, least: int) -> None:
    if count < least:
        raise SettingsError(f"{flag} must be at least {least}, not {count}")


def _bursts(random: Generator, chance: float, length: int) -> Iterator[Flags]:
    """Say for each block which of its rows are in a burst."""
    length = min(length, _LONGEST_BURST)
    ongoing = False  # whether the last block ended in a burst
    for start in itertools.count(0, BLOCK_ROWS):
        begins_run = np.arange(start, start + BLOCK_ROWS) % length == 0
        run_of_row = np.cumsum(begins_run)  # 0 is the run that goes on from the last block
        new_runs = run_of_row[-1]
        is_burst = np.append(ongoing, random.random(new_runs) < chance)
        ongoing = is_burst[-1]
        yield is_burst[run_of_row]
