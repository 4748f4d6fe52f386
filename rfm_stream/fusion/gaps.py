"""Fusing estimates of which some entries are unknown, since their windows lacked a column.

An entry comes from the windows that have it. A window that holds only a few of a column's usual
cells counts as lacking it, since it would bring more noise than knowledge.
"""

from functools import lru_cache

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.fusion.consensus import majority_scale


def usual_shares(shares: Floats) -> Floats:
    """Of (windows, columns): the share of a column that the window of an average cell holds."""
    return np.maximum((shares**2).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300), 1e-6)


def mean_of_known(values: Floats, known: Flags, fallback: Floats | float) -> Floats:
    """Of each column. Equal values give that value, and no sum overflows."""
    counts = known.sum(axis=0)
    base = np.where(counts > 0, values[known.argmax(axis=0), np.arange(len(counts))], 0.0)
    half = (np.where(known, values / 2 - base / 2, 0.0) / np.maximum(counts, 1)).sum(axis=0)
    with np.errstate(over="ignore"):
        return np.where(counts > 0, np.nan_to_num(base + half + half), fallback)


def median_of_known(values: Floats, known: Flags) -> Floats:
    """The lower one of each column, or 0."""
    counts = known.sum(axis=0)
    ordered = np.sort(np.where(known, values, np.nan), axis=0)
    return np.nan_to_num(ordered[(counts - 1) // 2, np.arange(len(counts))])


def stand_in(coordinates: Floats, known: Flags, noise: Floats) -> None:
    """Give unknown coordinates ordinary values: evenly spread as widely as the known majority.

    One value for all would make the windows that lack a column the tightest, and the rest outlying.
    """
    places = np.arange(1, coordinates.shape[1] + 1)
    for k in np.flatnonzero(~known.all(axis=1)).tolist():
        own, centre, deviation = np.sort(coordinates[k, known[k]]), 0.0, 0.0
        if len(own):
            centre, deviation, _ = majority_scale(own, noise[k])
        spread = (places[~known[k]] * 0.6180339887498949 + k * 0.7548776662466927) % 1 - 0.5
        with np.errstate(over="ignore"):
            coordinates[k, ~known[k]] = np.nan_to_num(centre + spread * 12**0.5 * deviation)


def joined_covariance(triangles: Floats, known: Flags, cells: Ints, mean: Floats) -> Floats:
    """One positive semi-definite matrix from windows that know different parts of it.

    Means over different windows need not fit together. So each incomplete column is joined to the
    better known ones by its regression on them, in the windows that have it. It is not regressed
    on a column that it was never seen with: they are related only through the others.

    `cells` says where each entry is in a triangle, and `mean` is the `mean_of_known` of those.
    """
    scale = np.sqrt(mean[cells.diagonal()])
    unit = np.where(scale > 0, scale, np.inf)
    counts = known.sum(axis=0)[cells]
    seen = counts > 0
    order = np.lexsort((-counts.diagonal(), -seen.sum(axis=0)))
    joined, whole = np.clip(mean[cells] / unit / unit[:, None], -1, 1), True

    @lru_cache(maxsize=2)
    def within(flags: bytes) -> Floats:
        windows = np.frombuffer(flags, np.bool_)
        own = mean_of_known(triangles[windows], known[windows], mean)
        with np.errstate(over="ignore"):
            return np.clip(own[cells] / unit / unit[:, None], -1e6, 1e6)

    for place, j in enumerate(order.tolist()):
        earlier = order[:place]
        whole = whole and (counts[j, order[: place + 1]] == len(known)).all()
        if whole or not scale[j]:
            continue
        partners, having = earlier[seen[j, earlier]], known[:, cells[j, j]]
        block, together = np.ix_(partners, partners), having & known[:, cells[j, partners]].all(1)
        # Only the windows that have all these columns can keep a nearly exact relation.
        left = np.inf
        if together.any():
            own = within(together.tobytes())
            weights, left = _regression(own[block], own[j, partners], own[j, j])
        if not together.any() or (left > tuning.TIGHT and (having != together).any()):
            own, among = within(having.tobytes()), joined[block]
            units = np.sqrt(among.diagonal() / np.maximum(own[block].diagonal(), 1e-12))
            weights, left = _regression(among, own[j, partners] * units, own[j, j])
        joined[j, earlier] = joined[earlier, j] = weights @ joined[np.ix_(partners, earlier)]
        joined[j, j] = weights @ joined[partners, j] + left
    with np.errstate(over="ignore"):
        return np.clip(joined * np.outer(scale, scale), -1e304, 1e304)


def _regression(among: Floats, across: Floats, variance: float) -> tuple[Floats, float]:
    """The weights of the partners, and the variance that they leave."""
    values, vectors = np.linalg.eigh(among)
    usable = values > max(1e-11, -2 * values.min(initial=0))
    weights = vectors[:, usable] @ (across @ vectors[:, usable] / values[usable])
    explained = weights @ across
    if explained > variance * (1 + 1e-6):  # the pairs contradict each other
        weights *= (tuning.MOST_EXPLAINED * variance / explained) ** 0.5
        explained = tuning.MOST_EXPLAINED * variance
    return weights, max(variance - explained, 0.0)
