"""What spherical and elliptical clusters share: how their windows' centres are judged and fused."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.clusters.kmeans import clusters_layout
from rfm_stream.estimators.gaps.donors import complete_from_donors
from rfm_stream.estimators.numerics import LARGEST, finite
from rfm_stream.fusion.agreement import agreed_centres, are_distinct
from rfm_stream.fusion.centres import (
    FusedCentres,
    in_order_of,
    nearest_centres,
    nearest_in_windows,
    settle,
)
from rfm_stream.fusion.changes.reference import Describer
from rfm_stream.fusion.consensus import Consensus, find_consensus
from rfm_stream.fusion.verdicts import Owners
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.tasks.sampled import EntryColumns, SampledMethod, SampledSettings
from rfm_stream.tasks.shapes import few_rows

_MOST_COORDINATES = 512  # beyond this, windows are compared by the mean of their centres


class ClusterSettings(SampledSettings, Protocol):
    """What is needed of `Clusters`, which says what these are."""

    @property
    def k(self) -> int: ...

    @property
    def trim(self) -> float: ...

    @property
    def fusion(self) -> str: ...

    @property
    def fusion_trim(self) -> float: ...

    @property
    def centres(self) -> Sequence[tuple[str, Sequence[float]]]: ...


class FusedClusters(NamedTuple):
    """The stored estimates, and what the fusion makes of them."""

    estimates: Floats
    points: Floats  # the windows' centres, k rows a window
    nearest: Ints  # the fused centre that is nearest to each of those
    fused: FusedCentres
    radius: float
    weights: Floats
    consensus: Consensus
    is_partial: Flags  # the windows that hold only half of the clusters, or fewer


class ClustersMethod(SampledMethod):
    """Windows are compared by their spreads, and by their centre nearest to each fused one."""

    def __init__(
        self, task: ClusterSettings, names: tuple[str, ...], window: int, more_floats: int = 0
    ) -> None:
        """An estimate has `more_floats` after those of its `ClustersLayout`."""
        width = len(names)
        layout = clusters_layout(task.k, width)
        super().__init__(task, names, window, layout.end + more_floats, few_rows(width))
        self.task = task
        self.layout = layout
        self.trimmed_at = layout.trimmed
        self.result_size = 2 * layout.end + more_floats + 2 * width + 16
        self.given = np.array([centre for _, centre in task.centres]).reshape(-1, width)

        columns = np.tile(np.arange(width), task.k)
        self.entry_columns = EntryColumns(columns, columns)

        self._compares_means = task.k * width > _MOST_COORDINATES
        compared_centres = 1 if self._compares_means else task.k
        self._centre_coordinates = compared_centres * width
        self.owners: Owners = compared_centres * [(name,) for name in names] + self.spread_owners()

    @property
    def aspects(self) -> Sequence[tuple[str, int]]:
        return ("centres", self._centre_coordinates), ("scatter", len(self.owners))

    @abstractmethod
    def units(self, estimates: Floats) -> Floats:
        """Return what each column is divided by, for centres and radii to be compared."""

    @abstractmethod
    def spread_owners(self) -> list[tuple[str, ...]]:
        """Name the columns that each of the `spreads` describes."""

    @abstractmethod
    def spreads(self, estimates: Floats, units: Floats) -> Floats:
        """Return how wide each window's clusters are, as (spreads, windows)."""

    @abstractmethod
    def scoring_fields(self, clusters: FusedClusters) -> dict[str, Any]:
        """Return the `threshold`, the `notes`, and any other field that a scorer needs."""

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        self.estimate_complete(complete_from_donors(window)[None], estimate[None])

    def trim_notes(self, radius: float, threshold: float) -> list[str]:
        """Note a radius that outliers have stretched, or one of 0."""
        task = self.task
        if radius > threshold and task.trim > 5 * task.sensitivity:
            return [f"there are more outliers than --trim {task.trim:g} leaves out: raise it"]
        if radius == 0:
            return ["radius 0, since the rows that are kept lie exactly on the centres"]
        return []

    def points(self, estimates: Floats) -> Floats:
        """Return the windows' centres, k rows a window. What one lacks comes from the nearest."""
        points = estimates[:, self.layout.centres].copy().reshape(-1, self.width)
        return complete_from_donors(points) if np.isnan(points).any() else points

    def missing_mode_notes(self, clusters: FusedClusters) -> list[str]:
        """Note the named clusters that lie nearer to another given centre than to their own."""
        if not len(self.given):
            return []
        units = self.units(clusters.estimates)
        nearest = nearest_centres(
            _divided(clusters.fused.centres, units), _divided(self.given, units)
        )
        names = [name for name, _ in self.task.centres]
        return [
            f"no rows are near the centre given for {names[own]}: it has some of {names[other]}"
            for own, other in enumerate(nearest.tolist())
            if other != own
        ]

    def fuse_centres(self, estimates: Floats, last: Floats) -> FusedCentres:
        """Fuse the stored centres, in the order of the given ones, or else of the `last` fused."""
        units = self.units(estimates)
        points = _divided(self.points(estimates), units)
        last = _divided(last, units)

        if self.task.fusion == "reweighted":
            fused = self._by_agreement(estimates, points, last, units)
        else:
            fused = settle(points, self.task.fusion_trim, last)
        if len(self.given):
            fused = in_order_of(fused, _divided(self.given, units), power=0.5)
        else:
            fused = in_order_of(fused, last)
        with np.errstate(over="ignore"):
            return fused._replace(centres=finite(fused.centres * units))

    def fuse(self, estimates: Floats, last: Floats) -> FusedClusters:
        """Fuse the centres, and then work out all that follows from them."""
        fused = self.fuse_centres(estimates, last)
        points = self.points(estimates)
        units = self.units(estimates)
        scaled_points = _divided(points, units)
        scaled_centres = _divided(fused.centres, units)
        consensus = self._consensus(estimates, scaled_points, scaled_centres, units)
        radius = _median(self._radii(estimates))

        # A window of only some of the clusters differs from the others, and yet its rows belong.
        distances, labels = NearestCentre(scaled_centres).nearest(scaled_points)
        is_inside = (distances <= radius).reshape(-1, self.task.k).all(axis=1)
        counted = consensus.kept | is_inside
        # Each stored centre gives its weight to the nearest fused one. Trimmed centres count too,
        # since those of a small cluster are trimmed more often.
        stored_weights = estimates[:, self.layout.weights] * counted[:, None]
        totals = np.bincount(labels, stored_weights.ravel(), minlength=self.task.k)

        ordered = np.sort(labels.reshape(-1, self.task.k), axis=1)
        held = 1 + np.count_nonzero(np.diff(ordered, axis=1), axis=1)
        is_partial = 2 * held <= self.task.k
        weights = totals / totals.sum()
        return FusedClusters(
            estimates, points, labels, fused, radius, weights, consensus, is_partial
        )

    def describer(self, reference: Floats) -> Describer:
        units = self.units(reference)
        centres = self.fuse_centres(reference, self.points(reference[-1:])).centres
        by_nearest = NearestCentre(centres).conditional()
        scaled_centres = _divided(centres, units)
        noise = self._noise(reference, _divided(self.points(reference), units), scaled_centres)
        if self.keeps_missing:
            # A column that the reference mostly lacks has nothing to change from.
            is_known = (reference[:, self.cell_shares] > 0).mean(axis=0) > 0.5
            noise[: self._centre_coordinates].reshape(-1, self.width)[:, ~is_known] = np.inf

        def describe(estimates: Floats) -> tuple[Floats, Floats]:
            points = estimates[:, self.layout.centres].copy().reshape(-1, self.width)
            if self.keeps_missing:  # what a window lacks counts as usual
                points = by_nearest.fill(points, np.isnan(points))
            scaled_points = _divided(points, units)
            return self._coordinates(estimates, scaled_points, scaled_centres, units), noise

        return describe

    def _by_agreement(
        self, estimates: Floats, points: Floats, last: Floats, units: Floats
    ) -> FusedCentres:
        def judge(centres: Floats) -> Flags:
            return self._consensus(estimates, points, centres, units).kept

        trim = self.task.fusion_trim
        fused, kept = agreed_centres(points, trim, last, judge)
        if np.count_nonzero(~kept) <= trim * len(kept):  # too few to take a centre in any case
            return fused

        rows = _divided(self.sampled_rows(estimates, kept), units)
        if self.keeps_missing:
            rows = NearestCentre(fused.centres).conditional().fill(rows, np.isnan(rows))
        if are_distinct(fused.centres, rows):
            return fused
        # The majority has a centre to spare, so the other windows may be a mode of their own.
        return settle(points, trim, last)

    def _consensus(
        self, estimates: Floats, points: Floats, centres: Floats, units: Floats
    ) -> Consensus:
        coordinates = self._coordinates(estimates, points, centres, units)
        noise = self._noise(estimates, points, centres)
        if len(estimates) % 2 or len(estimates) < tuning.LEAST_FOR_A_TIE:
            return find_consensus(coordinates, noise)

        # Two even halves would be averaged, to centres where no row is. So the newest votes twice.
        voted = find_consensus(np.column_stack([coordinates, coordinates[:, -1]]), noise)
        return Consensus(voted.kept[:-1], voted.scores[:, :-1].copy(), voted.depth)

    def _coordinates(
        self, estimates: Floats, points: Floats, centres: Floats, units: Floats
    ) -> Floats:
        windows = len(estimates)
        if self._compares_means:
            # The mean is halved, lest it overflow.
            halved_weights = estimates[:, self.layout.weights, None] / 2
            compared = (points.reshape(windows, self.task.k, -1) * halved_weights).sum(axis=1)
        else:
            compared = points.take(nearest_in_windows(points, centres), axis=0)

        coordinates = np.empty((len(self.owners), windows))
        coordinates[: self._centre_coordinates] = compared.reshape(windows, -1).T
        coordinates[self._centre_coordinates :] = self.spreads(estimates, units)
        return coordinates

    def _noise(self, estimates: Floats, points: Floats, centres: Floats) -> Floats:
        """Return the sampling error of each coordinate."""
        if self._compares_means:  # halving makes a mean as steady as four times the rows
            rows_behind = np.array([4.0 * self.window])
        else:
            weights = estimates[:, self.layout.weights].ravel()
            totals = np.bincount(nearest_centres(points, centres), weights, self.task.k)
            rows_behind = np.maximum(totals / len(estimates) * self.window, 1)

        radius = _median(self._radii(estimates))
        centre_noise = np.repeat(radius / np.sqrt(rows_behind * self.width), self.width)
        spread_noise = np.full(
            len(self.owners) - len(centre_noise), radius / math.sqrt(self.window)
        )
        noise = np.append(centre_noise, spread_noise)
        if self.keeps_missing:
            noise /= math.sqrt(max(estimates[:, self.cell_shares].mean(), 0.25))
        return noise

    def _radii(self, estimates: Floats) -> Floats:
        """Return the windows' radii, each as if it had every column that any of them has."""
        radii = estimates[:, self.layout.radius]
        has_column = estimates[:, self.cell_shares] > 0
        if has_column.all():
            return radii
        factors = np.sqrt(has_column.any(axis=0).sum() / np.maximum(has_column.sum(axis=1), 1))
        return np.minimum(radii, LARGEST / self.width) * factors


def _divided(rows: Floats, units: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return (rows / units).clip(-LARGEST, LARGEST)


def _median(radii: Floats) -> float:
    """Return the median, without the sum of two radii, which could overflow."""
    ordered = np.sort(radii)
    low = ordered.item((len(radii) - 1) // 2)
    high = ordered.item(len(radii) // 2)
    return low + (high - low) / 2
