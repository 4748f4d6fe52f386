"""What the location and scatter tasks share: a centre and a spread for each window, fused.

An estimate is: the location, the spread, the share of rows trimmed, and a few sampled rows.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.registry import estimators_of
from rfm_stream.fusion.rules import check_rule
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.calibration import (
    calibrate,
    check_sensitivity,
    grid_step,
    normal_threshold,
    sample_positions,
)
from rfm_stream.scoring.drift import Drifting, take_in_drift
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.tails import even_out
from rfm_stream.tasks.base import Task
from rfm_stream.tasks.fuser import AveragedMethod, DepthPart
from rfm_stream.tasks.shapes import RowSampler


@dataclass(frozen=True, kw_only=True)
class CentredTask(Task):
    estimators: ClassVar[Mapping[str, str]]  # each name, with a description and breakdown point

    estimator: str
    fusion: str = "reweighted"
    sensitivity: float = tuning.SENSITIVITY

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str) or self.estimator not in self.estimators:
            raise SettingsError(
                f"the {self.name} task has no estimator {self.estimator!r}: "
                f"choose from {', '.join(self.estimators)}"
            )
        check_rule(self.fusion)
        check_sensitivity(self.sensitivity)


def listed(names: list[str]) -> str:
    """For a note, which stays one short line however many columns there are."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def flat_note(columns: tuple[str, ...], spreads: Floats) -> str:
    names = [columns[j] for j in np.flatnonzero(spreads == 0)]
    return (
        "no spread, since most rows of a window hold one value, and any other is an outlier: "
        + listed(names)
    )


class CentredMethod(AveragedMethod, Drifting):
    def __init__(
        self, task: CentredTask, columns: tuple[str, ...], window: int, spread_size: int
    ) -> None:
        self.columns, self.window, self.width = columns, window, len(columns)
        self.rule, self.sensitivity = task.fusion, float(task.sensitivity)
        self.estimator = estimators_of(task.name)[task.estimator].load()
        self.fused_size = self.trimmed_at = self.width + spread_size
        self.sampler = RowSampler(window, self.width, self.trimmed_at + 1, sample_positions(window))
        self.size = self.sampler.end
        self.parts = [DepthPart(slice(0, self.width), slice(0, self.width))]

    def estimate(self, windows: Floats) -> Floats:
        windows, estimates = self.sampler.begin(windows)
        self.estimator.estimate(windows, estimates)
        return estimates

    def freedom(
        self, sample: Floats, distances: Floats, fused: Floats, spread: Floats, rank: int
    ) -> int:
        """Degrees of freedom of the squared distances of normal rows."""
        return rank

    @abstractmethod
    def report(self, fused: Floats, spread: Floats, rank: int) -> dict[str, Any]:
        """The task's own fields, `notes` among them."""

    def model(self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags) -> dict[str, Any]:
        spread, scorer, familiar = take_in_drift(self, estimates, fused, kept)
        sample = _sampled_rows(estimates, familiar, self.trimmed_at + 1, self.width)
        rank, agreeing = scorer.rank, int(np.count_nonzero(kept))
        spread, scorer = _with_rounding(sample, fused[: self.width], spread, scorer)
        stretch, threshold = self._calibrate(sample, scorer, fused, spread, rank, agreeing)
        own = self.report(fused, spread, rank)
        if stretch is not None:
            own["stretch"] = stretch
        return own | {"threshold": threshold}

    def _calibrate(
        self,
        sample: Floats,
        scorer: Ellipsoid,
        fused: Floats,
        spread: Floats,
        rank: int,
        windows: int,
    ) -> tuple[Floats | None, float]:
        """The stretch of each column, if any needs one, and the threshold."""
        location, rank = fused[: self.width], max(rank, 1)
        distances, deviations = scorer.measure(sample).distance, _deviations(spread)
        freedom = self.freedom(sample, distances, fused, spread, rank)
        expected = normal_threshold(freedom, windows * self.window, self.sensitivity)
        expected *= math.sqrt(rank / freedom)
        step = grid_step(sample, deviations)

        def recalibrate(factors: Floats) -> float:
            again = Ellipsoid(location, spread, factors).measure(sample).distance
            return calibrate(again, freedom, self.sensitivity, expected, step)

        limits = calibrate(distances.copy(), freedom, self.sensitivity, expected, step), expected
        return even_out(sample, distances, location, deviations, limits, recalibrate)


def stretch_of(fields: Mapping[str, Any], width: int) -> Floats | None:
    """For scorers."""
    return np.maximum(array_field(fields, "stretch", width), 1.0) if "stretch" in fields else None


def _with_rounding(
    sample: Floats, location: Floats, spread: Floats, scorer: Ellipsoid
) -> tuple[Floats, Ellipsoid]:
    thin = scorer.thin_columns()
    if not len(thin):
        return spread, scorer
    rounded = spread.copy()
    rounded[thin, thin] *= 1 + rounding_variance(sample[:, thin], np.sqrt(spread[thin, thin]))
    lenient = Ellipsoid(location, rounded)
    if is_borne_out(scorer.measure(sample)[0], lenient.measure(sample)[0], scorer.rank):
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
