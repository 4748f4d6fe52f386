"""A store in which some windows lack a column or a pair, made fit for the fuser."""

from typing import Protocol

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.fusion.gaps import (
    joined_covariance,
    mean_of_known,
    median_of_known,
    usual_shares,
)
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.notes import listed


class Described(Protocol):
    """What is needed of a method. `AveragedMethod` says what these are."""

    names: tuple[str, ...]
    width: int
    keeps: bool
    shares: slice
    fused_size: int
    described: tuple[Ints, Ints]
    sources: Ints
    cells: Ints | None


def usual_support(estimates: Floats, method: Described) -> Floats:
    """The share of a window's rows behind each coordinate."""
    usual = np.append(usual_shares(estimates[:, method.shares]), 1.0)
    first, second = (columns[method.sources] for columns in method.described)
    return usual[first] * np.where(first == second, 1.0, usual[second])


class Gaps:
    """`estimates` is a copy of the store, with a stand-in for each entry that is not `known`."""

    def __init__(self, estimates: Floats, known: Flags, method: Described) -> None:
        self.estimates, self.known, self._method = estimates.copy(), known, method
        self._own = self.estimates[:, : method.fused_size]
        self._partial = partial = np.flatnonzero(~known.all(axis=0))
        middle = median_of_known(self._own[:, partial], known[:, partial])
        self._own[:, partial] = np.where(known[:, partial], self._own[:, partial], middle)

    @classmethod
    def among(cls, estimates: Floats, method: Described) -> "Gaps | None":
        if not method.keeps:
            return None
        shares, known = estimates[:, method.shares], ~np.isnan(estimates[:, : method.fused_size])
        held = shares >= tuning.LEAST_OF_USUAL * usual_shares(shares)
        if not held.all():
            held = np.column_stack([held, np.ones(len(held), dtype=np.bool_)])
            known &= held[:, method.described[0]] & held[:, method.described[1]]
        return None if known.all() else cls(estimates, known, method)

    def average(self, chosen: Flags, part: slice, fused: Floats) -> None:
        """Mend the mean of the chosen windows. What none of them knows stays the median of all."""
        cells, partial = self._method.cells, self._partial
        own, known = self._own[chosen], self.known[chosen]
        partial = partial[(part.start <= partial) & (partial < part.stop)]
        fused[partial] = mean_of_known(own[:, partial], known[:, partial], fused[partial])
        if cells is not None and part.start <= cells[0, 0] < part.stop:
            known[:, ~known.any(axis=0) & self.known.any(axis=0)] = True
            joined = joined_covariance(own, known, cells, fused)
            fused[cells], first = joined, self._method.described[0]
            copies = partial[(partial >= len(cells)) & (partial < cells[0, 0])]
            fused[copies] = joined.diagonal()[first[copies]]  # curves also store their variances

    def centre_on(self, fused: Floats, kept: Flags) -> None:
        """Ready the copy for the measuring of drift.

        An unknown location moves with the known ones as it does in the complete windows. What
        drift that leaves unexplained shows only where it is known, and so counts for more there.
        """
        width, cells = self._method.width, self._method.cells
        np.copyto(self._own, fused, where=~self.known)
        centre, locations, known = fused[:width], self._own[:, :width], self.known[:, :width]
        if known.all():
            return
        with np.errstate(over="ignore", invalid="ignore"):
            rest = np.clip(locations - centre, -1e148, 1e148)
            if cells is not None:
                whole = kept & known[:, known.any(axis=0)].all(axis=1)
                drift = rest[whole if whole.any() else kept]
                model = Ellipsoid(centre, fused[cells] + drift.T @ drift / len(drift)).correlated()
                locations[:] = model.fill(locations, ~known)
                rest = np.where(known, model.departures(locations), 0.0)
            factors = np.sqrt(kept.sum() / np.maximum(known[kept].sum(axis=0), 1))
            locations[kept] = np.nan_to_num(locations[kept] + rest[kept] * (factors - 1))

    def notes(self) -> list[str]:
        cells, names = self._method.cells, self._method.names
        if cells is None:
            return []
        seen = self.known.sum(axis=0)[cells] > 0
        apart = np.argwhere(np.triu(~seen & seen.diagonal() & seen.diagonal()[:, None]))
        pairs = listed([f"{names[j]} with {names[k]}" for j, k in apart.tolist()])
        return [f"never seen together, so related only through others: {pairs}"] if pairs else []
