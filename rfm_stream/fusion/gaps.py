"""Fusing estimates of which some entries are unknown, since their windows lacked a column.

An entry comes from the windows that have it. A window that holds only a few of a column's usual
cells counts as lacking it, since it would bring more noise than knowledge.
"""

from functools import lru_cache

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.numerics import GOLDEN_RATIO
from rfm_stream.fusion.majority import majority_scale

_PLASTIC_RATIO = 0.7548776662466927  # like the golden ratio, and in no step with it


def usual_shares(shares: Floats) -> Floats:
    """Return the share of each column that the window of an average cell holds.

    `shares` is (windows, columns). Windows that lack a column do not lower its usual share.
    """
    totals = np.maximum(shares.sum(axis=0), 1e-300)
    return np.maximum((shares**2).sum(axis=0) / totals, 1e-6)


def mean_of_known(values: Floats, known: Flags, fallback: Floats | float) -> Floats:
    """Return the mean of each column's known values, or `fallback` if it has none.

    It sums halved offsets from the first: none overflows, and equal values give that value.
    """
    counts = known.sum(axis=0)
    first_known = values[known.argmax(axis=0), np.arange(len(counts))]
    base = np.where(counts > 0, first_known, 0.0)
    half_offsets = np.where(known, values / 2 - base / 2, 0.0)
    half_mean = (half_offsets / np.maximum(counts, 1)).sum(axis=0)
    with np.errstate(over="ignore"):
        return np.where(counts > 0, np.nan_to_num(base + half_mean + half_mean), fallback)


def median_of_known(values: Floats, known: Flags) -> Floats:
    """Return the lower median of each column's known values, or 0 if it has none."""
    counts = known.sum(axis=0)
    ordered = np.sort(np.where(known, values, np.nan), axis=0)
    return np.nan_to_num(ordered[(counts - 1) // 2, np.arange(len(counts))])


def stand_in(coordinates: Floats, known: Flags, noise: Floats) -> None:
    """Give unknown coordinates ordinary values: evenly spread as widely as the known majority.

    One value for all would make the windows that lack a column the tightest, and the rest outlying.
    """
    places = np.arange(1, coordinates.shape[1] + 1)
    for k in np.flatnonzero(~known.all(axis=1)).tolist():
        ordered = np.sort(coordinates[k, known[k]])
        centre = 0.0
        deviation = 0.0
        if len(ordered):
            majority = majority_scale(ordered, noise[k])
            centre = majority.centre
            deviation = majority.deviation

        unknown = ~known[k]
        # Uniform from -1/2 to 1/2, and so with the variance 1/12.
        uniform = (places[unknown] * GOLDEN_RATIO + k * _PLASTIC_RATIO) % 1 - 0.5
        with np.errstate(over="ignore"):
            coordinates[k, unknown] = np.nan_to_num(centre + uniform * 12**0.5 * deviation)


def joined_covariance(triangles: Floats, known: Flags, cells: Ints, mean: Floats) -> Floats:
    """Make one positive semi-definite matrix from windows that know different parts of it.

    Means over different windows need not fit together. So each incomplete column is joined to the
    better known ones by its regression on them, in the windows that have it. It is not regressed
    on a column that it was never seen with: they are related only through the others.

    `cells` says where each entry is in a triangle, and `mean` is the `mean_of_known` of those.
    """
    scale = np.sqrt(mean[cells.diagonal()])
    unit = np.where(scale > 0, scale, np.inf)
    joined = np.clip(mean[cells] / unit / unit[:, None], -1, 1)

    @lru_cache(maxsize=2)
    def covariance_within(packed_windows: bytes) -> Floats:
        """Return the mean covariance of some windows, in the units of `joined`."""
        windows = np.frombuffer(packed_windows, np.bool_)
        their_mean = mean_of_known(triangles[windows], known[windows], mean)
        with np.errstate(over="ignore"):
            return np.clip(their_mean[cells] / unit / unit[:, None], -1e6, 1e6)

    def regress(j: int, partners: Ints) -> tuple[Floats, float]:
        """Return the weights of column j's partners, and the variance that they leave."""
        block = np.ix_(partners, partners)
        has_column = known[:, cells[j, j]]
        has_all = has_column & known[:, cells[j, partners]].all(axis=1)

        # Only the windows that have all these columns can keep a nearly exact relation.
        if has_all.any():
            within = covariance_within(has_all.tobytes())
            weights, left = _regression(within[block], within[j, partners], within[j, j])
            if not (left > tuning.TIGHT and (has_column != has_all).any()):
                return weights, left

        within = covariance_within(has_column.tobytes())
        among = joined[block]
        units = np.sqrt(among.diagonal() / np.maximum(within[block].diagonal(), 1e-12))
        return _regression(among, within[j, partners] * units, within[j, j])

    counts = known.sum(axis=0)[cells]
    seen = counts > 0
    best_known_first = np.lexsort((-counts.diagonal(), -seen.sum(axis=0)))
    complete_so_far = True
    for place, j in enumerate(best_known_first.tolist()):
        if complete_so_far:
            complete_so_far = (counts[j, best_known_first[: place + 1]] == len(known)).all()
        if complete_so_far or not scale[j]:
            continue

        earlier = best_known_first[:place]
        partners = earlier[seen[j, earlier]]
        weights, left = regress(j, partners)
        covariances = weights @ joined[np.ix_(partners, earlier)]
        joined[j, earlier] = covariances
        joined[earlier, j] = covariances
        joined[j, j] = weights @ joined[partners, j] + left

    with np.errstate(over="ignore"):
        return np.clip(joined * np.outer(scale, scale), -1e304, 1e304)


def _regression(among: Floats, across: Floats, variance: float) -> tuple[Floats, float]:
    """Return the weights of a column's partners, and the part of its `variance` that they leave.

    `among` is the covariance of the partners, and `across` has their covariances with the column.
    """
    values, vectors = np.linalg.eigh(among)
    # A negative eigenvalue shows how large the errors are, and no smaller one can be trusted.
    usable = values > max(1e-11, -2 * values.min(initial=0))
    weights = vectors[:, usable] @ (across @ vectors[:, usable] / values[usable])

    explained = weights @ across
    if explained > variance * (1 + 1e-6):  # the pairs contradict each other
        weights *= (tuning.MOST_EXPLAINED * variance / explained) ** 0.5
        explained = tuning.MOST_EXPLAINED * variance
    return weights, max(variance - explained, 0.0)
