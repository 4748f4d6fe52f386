"""What the location and scatter tasks share: a centre and a spread for each window, fused.

An estimate is: the location, the spread, the share of rows trimmed, and what sampled.py adds.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.fusion.rules import average, check_rule
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.calibration import (
    calibrate,
    check_sensitivity,
    grid_step,
    normal_threshold,
)
from rfm_stream.scoring.cells import SampledRows, for_fields
from rfm_stream.scoring.drift import Drifting, take_in_drift
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.notes import listed
from rfm_stream.scoring.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.tails import even_out
from rfm_stream.tasks.base import Scorer, Task
from rfm_stream.tasks.fuser import AveragedMethod, DepthPart
from rfm_stream.tasks.shapes import check_missing


@dataclass(frozen=True, kw_only=True)
class CentredTask(Task):
    estimators: ClassVar[Mapping[str, str]]  # each name, with a description and breakdown point

    estimator: str
    fusion: str = "reweighted"
    sensitivity: float = tuning.SENSITIVITY
    missing: Literal["reject", "keep"] = "reject"

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str) or self.estimator not in self.estimators:
            raise SettingsError(
                f"the {self.name} task has no estimator {self.estimator!r}: "
                f"choose from {', '.join(self.estimators)}"
            )
        check_rule(self.fusion)
        check_missing(self.missing)
        check_sensitivity(self.sensitivity)


def flat_notes(columns: tuple[str, ...], flat: Flags) -> list[str]:
    if not np.count_nonzero(flat):
        return []
    cause = "no spread, since most rows of a window hold one value, and any other is an outlier"
    return [f"{cause}: {listed([columns[j] for j in np.flatnonzero(flat)])}"]


class CentredMethod(AveragedMethod, Drifting):
    def __init__(
        self, task: CentredTask, columns: tuple[str, ...], window: int, spread_size: int
    ) -> None:
        self.fused_size = self.trimmed_at = len(columns) + spread_size
        super().__init__(task, columns, window, self.trimmed_at + 1)
        self._every_column = np.ones(self.width, dtype=np.bool_)
        self.by_cell = getattr(self.estimator, "BY_CELL", False)
        self.parts = [DepthPart(slice(0, self.width), slice(0, self.width))]

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        self.estimator.estimate(windows, estimates)

    def freedom(
        self, sample: SampledRows, scorer: Ellipsoid, fused: Floats, spread: Floats, rank: int
    ) -> int:
        """Degrees of freedom of the squared distances of normal rows."""
        return rank

    @abstractmethod
    def report(self, fused: Floats, spread: Floats, rank: int, present: Flags) -> dict[str, Any]:
        """The task's own fields, `notes` among them."""

    def scored_by(self, fused: Floats, spread: Floats, rank: int, present: Flags) -> dict[str, Any]:
        """Of those, at least the ones that a scorer needs."""
        return self.report(fused, spread, rank, present)

    def baseline(
        self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags
    ) -> dict[str, Any]:
        own = self._fitted(estimates, fused, kept, self.scored_by)[0]
        return own | {"completeness": self.completeness(estimates)} if self.keeps else own

    def model(self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags) -> dict[str, Any]:
        own, scorer, spread, familiar = self._fitted(estimates, fused, kept, self.report)
        arrivals = partial(self._arrivals, estimates, fused, familiar, spread, own)
        return self.review(estimates, own, scorer, _deviations(spread), arrivals)

    def _fitted(
        self, estimates: Floats, fused: Floats, kept: Flags, report: Callable[..., dict[str, Any]]
    ) -> tuple[dict[str, Any], Ellipsoid, Floats, Flags]:
        """The fields with their threshold, their scorer, its spread and the windows behind it."""
        spread, scorer, familiar = take_in_drift(self, estimates, fused, kept)
        rows = _sampled_rows(estimates, familiar, self.sample_at, self.width)
        location, rank, absent = fused[: self.width], scorer.rank, self.absent(estimates)
        present = self._every_column if absent is None else ~absent
        sample = SampledRows(rows, ~present if self.by_cell else absent)
        spread, scorer = _with_rounding(sample, location, spread, scorer)
        if self.by_cell:  # most rows may hold a bad cell, and calibration resists only half
            bad = scorer.conditional().bad_cells(sample.rows, tuning.SAMPLE_CUT)
            sample = SampledRows(np.where(bad, np.nan, sample.rows), ~present)
        stretch, threshold = self._calibrate(
            sample, scorer, fused, spread, rank, int(np.count_nonzero(kept))
        )
        own = report(fused, spread, rank, present)
        if stretch is not None:
            own["stretch"], scorer = stretch, Ellipsoid(location, spread, stretch)
        own |= sample.fields(scorer, threshold, self.sensitivity)
        return own, scorer, spread, familiar

    def _arrivals(
        self, estimates: Floats, fused: Floats, familiar: Flags, spread: Floats, own: dict[str, Any]
    ) -> list[tuple[Scorer, Floats]]:
        """In a young store that drifts: a few windows' samples, and the scorers that they met.

        The result has since taken the drift in, and would call those rows ordinary.
        """
        if not tuning.FLOOD_WINDOWS < len(estimates) <= tuning.NOTE_WINDOWS:
            return []
        within = (
            fused[self.width :] if self.cells is None else np.sqrt(fused[self.cells.diagonal()])
        )
        if not np.count_nonzero(_deviations(spread) / tuning.LAG_FROM > within):
            return []
        arrivals, then, windows = [], fused.copy(), np.flatnonzero(familiar)[1:]
        for at in windows[:: math.ceil(len(windows) / tuning.FLOOD_RUN)].tolist():
            average(estimates[:at], familiar[:at], 0, then[: self.width])
            widened = self.spread(then, estimates[:at], familiar[:at])
            scorer = Ellipsoid(then[: self.width].copy(), widened, own.get("stretch"))
            fields = (
                own if not self.keeps else own | {"completeness": self.completeness(estimates[:at])}
            )
            rows = estimates[at, self.sample_at :].reshape(-1, self.width)
            arrivals.append((for_fields(scorer, fields), rows))
        return arrivals

    def _calibrate(
        self,
        sample: SampledRows,
        scorer: Ellipsoid,
        fused: Floats,
        spread: Floats,
        rank: int,
        windows: int,
    ) -> tuple[Floats | None, float]:
        """The stretch of each column, if any needs one, and the threshold."""
        location, rank, deviations = fused[: self.width], max(rank, 1), _deviations(spread)
        freedom = self.freedom(sample, scorer, fused, spread, rank)
        sample.settle(scorer, freedom, self.sensitivity)
        distances = sample.distances(scorer)
        expected = normal_threshold(freedom, windows * self.window, self.sensitivity)
        expected *= math.sqrt(rank / freedom)
        step = grid_step(sample.rows, deviations)

        def recalibrate(factors: Floats) -> float:
            again = sample.distances(Ellipsoid(location, spread, factors))
            return calibrate(again, freedom, self.sensitivity, expected, step)

        limits = calibrate(distances.copy(), freedom, self.sensitivity, expected, step), expected
        return even_out(sample.rows, distances, location, deviations, limits, recalibrate)


def ellipsoid_of(fields: Mapping[str, Any], location: Floats, spread: Floats) -> Scorer:
    stretch = None
    if "stretch" in fields:
        stretch = np.maximum(array_field(fields, "stretch", len(location)), 1.0)
    return for_fields(Ellipsoid(location, spread, stretch), fields)


def _with_rounding(
    sample: SampledRows, location: Floats, spread: Floats, scorer: Ellipsoid
) -> tuple[Floats, Ellipsoid]:
    thin = scorer.thin_columns()
    if not len(thin):
        return spread, scorer
    rounded = spread.copy()
    rounded[thin, thin] *= 1 + rounding_variance(sample.rows[:, thin], np.sqrt(spread[thin, thin]))
    lenient = Ellipsoid(location, rounded)
    if is_borne_out(sample.distances(scorer), sample.distances(lenient), scorer.rank):
        return rounded, lenient
    return spread, scorer


def _deviations(spread: Floats) -> Floats:
    return spread if spread.ndim == 1 else np.sqrt(spread.diagonal())


@kernel
def _sampled_rows(estimates: Floats, kept: Flags, start: int, width: int) -> Floats:
    """From every kept window alike. A large store gives only some of each window's sample."""
    held = (estimates.shape[1] - start) // width
    windows = 0
    for w in range(len(kept)):
        windows += kept[w]
    each = max(1, min(held, tuning.MOST_SAMPLED // windows))
    rows = np.empty((windows * each, width))
    flat = rows.reshape(-1)
    done = 0
    for w in range(len(kept)):
        if kept[w]:
            first = start + done * each % (held - each + 1) * width
            source, target = estimates[w, first:], flat[done * each * width :]
            for i in range(each * width):
                target[i] = source[i]
            done += 1
    return rows
