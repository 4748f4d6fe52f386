"""What the location and scatter tasks share: a centre and a spread for each window, fused.

An estimate is: the location, the spread, the share of rows trimmed, and a few sampled rows.
The fuser keeps nothing but the store, so its fields follow from the stored estimates alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.fusion.consensus import find_consensus
from rfm_stream.fusion.depth import Depths
from rfm_stream.fusion.rules import average, check_rule, choose_deepest
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import Owners, find_shift, newest_verdict
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.calibration import (
    DEFAULT_SENSITIVITY,
    calibrate,
    check_sensitivity,
    grid_step,
    normal_threshold,
    sample_positions,
)
from rfm_stream.scoring.drift import take_in_drift
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.tails import even_out
from rfm_stream.tasks.base import Task

_MOST_SAMPLED = 8192  # rows that calibrate one threshold


@dataclass(frozen=True, kw_only=True)
class CentredTask(Task):
    estimators: ClassVar[Mapping[str, str]]  # each name, with a description and breakdown point

    estimator: str
    fusion: str = "reweighted"
    sensitivity: float = DEFAULT_SENSITIVITY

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


class CentredMethod(ABC):
    result_size: int
    owners: Owners  # of the coordinates that `describe` gives
    spread_order: int | None  # as `Depths` takes it; None if depth does not fuse the spread

    def __init__(
        self,
        task: CentredTask,
        estimator: Callable[[Floats, Floats], None],
        columns: tuple[str, ...],
        window: int,
        spread_size: int,
    ) -> None:
        self.columns, self.window = columns, window
        self.rule, self.sensitivity = task.fusion, float(task.sensitivity)
        self.width = len(columns)
        self.trimmed_at = self.width + spread_size
        self._estimator = estimator
        self._positions = sample_positions(window)
        self.size = self.trimmed_at + 1 + len(self._positions) * self.width

    def estimate(self, windows: Floats) -> Floats:
        if windows.shape[1:] != (self.window, self.width):
            raise ValueError(f"expected windows of {self.window} x {self.width}: {windows.shape}")
        windows = np.require(windows, np.float64, ["C", "A", "W"])
        estimates = np.empty((len(windows), self.size))
        self._estimator(windows, estimates)
        sampled = estimates[:, self.trimmed_at + 1 :]
        sampled[:] = windows.take(self._positions, axis=1).reshape(sampled.shape)
        return estimates

    def fuser(self, store: int) -> "CentredFuser":
        return CentredFuser(self, store)

    @abstractmethod
    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        """The coordinates by which windows are compared, and the sampling error of each."""

    @abstractmethod
    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        """Which windows are nowhere more than twice as wide as `spread`."""

    @abstractmethod
    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        """The fused spread plus the drift of the chosen windows, as `Ellipsoid` takes it."""

    def freedom(
        self, sample: Floats, distances: Floats, fused: Floats, spread: Floats, rank: int
    ) -> int:
        """Degrees of freedom of the squared distances of normal rows."""
        return rank

    @abstractmethod
    def report(self, fused: Floats, spread: Floats, rank: int) -> dict[str, Any]:
        """The task's own fields, `notes` among them."""


class CentredFuser:
    __slots__ = ("_depths", "_method", "_store", "outlying")

    def __init__(self, method: CentredMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)
        # The paper's rules fuse the location and the scatter separately.
        self._depths: list[tuple[slice, Depths]] = []
        if method.rule != "reweighted":
            width, end = method.width, method.trimmed_at
            self._depths.append((slice(0, width), Depths(store, width)))
            if method.spread_order is not None:
                depths = Depths(store, end - width, method.spread_order)
                self._depths.append((slice(width, end), depths))

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + sum(depths.nbytes for _, depths in self._depths)

    def extend(self, estimates: Floats) -> None:
        self._store.extend(estimates)
        for part, depths in self._depths:
            depths.extend(estimates[:, part])

    def memory(self) -> bytes:
        return b""

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self.extend(estimates)
        self._store.sequence = sequence

    def fields(self) -> dict[str, Any]:
        method, store = self._method, self._store
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        consensus = find_consensus(*method.describe(estimates))
        newest = newest_verdict(consensus, method.owners, estimates.item(-1, method.trimmed_at))
        kept, self.outlying = consensus.kept, ~consensus.kept
        used = agreeing = int(np.count_nonzero(kept))
        fused = np.empty(method.trimmed_at)
        average(estimates, kept, 0, fused)
        for part, depths in reversed(self._depths):
            values = depths.values()
            chosen = choose_deepest(values, method.rule, estimates[:, part])
            average(estimates, chosen, part.start, fused[part])
            used, newest["depth"] = int(np.count_nonzero(chosen)), values.item(-1)

        spread, scorer, familiar = take_in_drift(method, estimates, fused, kept)
        sample = _sampled_rows(estimates, familiar, method.trimmed_at + 1, method.width)
        rank = scorer.rank
        spread, scorer = _with_rounding(sample, fused[: method.width], spread, scorer)
        stretch, threshold = self._calibrate(sample, scorer, fused, spread, rank, agreeing)
        own = method.report(fused, spread, rank)
        if stretch is not None:
            own["stretch"] = stretch
        notes = own.pop("notes")
        return {
            "used": used,
            **own,
            "threshold": threshold,
            "newest": newest,
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes,
        }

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
        method, location, rank = self._method, fused[: self._method.width], max(rank, 1)
        distances, deviations = scorer.measure(sample).distance, _deviations(spread)
        freedom = method.freedom(sample, distances, fused, spread, rank)
        expected = normal_threshold(freedom, windows * method.window, method.sensitivity)
        expected *= math.sqrt(rank / freedom)
        step = grid_step(sample, deviations)

        def recalibrate(factors: Floats) -> float:
            again = Ellipsoid(location, spread, factors).measure(sample).distance
            return calibrate(again, freedom, method.sensitivity, expected, step)

        limits = calibrate(distances.copy(), freedom, method.sensitivity, expected, step), expected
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
    each = max(1, min(held, _MOST_SAMPLED // windows))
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
