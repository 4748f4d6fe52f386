"""A store in which some windows lack a column or a pair, made fit for the fuser."""

from typing import Protocol

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.fusion.gaps import joined_covariance, mean_of_known, median_of_known, usual_shares
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.notes import listed
from rfm_stream.tasks.sampled import EntryColumns


class Described(Protocol):
    """What is needed of a method. `SampledMethod` and `AveragedMethod` say what these are."""

    names: tuple[str, ...]
    width: int
    keeps_missing: bool
    cell_shares: slice
    fused_size: int
    entry_columns: EntryColumns
    sources: Ints
    cells: Ints | None


def usual_support(estimates: Floats, method: Described) -> Floats:
    """Return the share of a window's rows that is usually behind each coordinate."""
    usual = usual_shares(estimates[:, method.cell_shares])
    usual = np.append(usual, 1.0)  # which NO_COLUMN picks
    first = method.entry_columns.first[method.sources]
    second = method.entry_columns.second[method.sources]
    return usual[first] * np.where(first == second, 1.0, usual[second])


class Gaps:
    """`estimates` is a copy of the store, with a stand-in for each entry that is not `known`."""

    def __init__(self, estimates: Floats, known: Flags, method: Described) -> None:
        self._method = method
        self.known = known
        self.estimates = estimates.copy()
        self._entries = self.estimates[:, : method.fused_size]  # a view of those that are fused
        self._partial = np.flatnonzero(~known.all(axis=0))  # the entries that some window lacks

        values = self._entries[:, self._partial]
        is_known = known[:, self._partial]
        medians = median_of_known(values, is_known)
        self._entries[:, self._partial] = np.where(is_known, values, medians)

    @classmethod
    def among(cls, estimates: Floats, method: Described) -> "Gaps | None":
        """Find the gaps in a store, or return None if it has none."""
        if not method.keeps_missing:
            return None
        known = ~np.isnan(estimates[:, : method.fused_size])

        shares = estimates[:, method.cell_shares]
        has_column = shares >= tuning.LEAST_OF_USUAL * usual_shares(shares)
        if not has_column.all():
            always = np.ones(len(estimates), dtype=np.bool_)  # which NO_COLUMN picks
            has_column = np.column_stack([has_column, always])
            first, second = method.entry_columns
            known &= has_column[:, first] & has_column[:, second]

        if known.all():
            return None
        return cls(estimates, known, method)

    def mend_average(self, chosen: Flags, part: slice, fused: Floats) -> None:
        """Take the stand-ins out of one part of the mean of the chosen windows.

        What none of those windows knows stays the median of all.
        """
        entries = self._entries[chosen]
        known = self.known[chosen]
        partial = self._partial[(part.start <= self._partial) & (self._partial < part.stop)]
        fused[partial] = mean_of_known(entries[:, partial], known[:, partial], fused[partial])

        cells = self._method.cells
        if cells is None:
            return
        triangle_at = cells[0, 0]
        if not part.start <= triangle_at < part.stop:
            return
        only_others_know = ~known.any(axis=0) & self.known.any(axis=0)
        known[:, only_others_know] = True
        covariance = joined_covariance(entries, known, cells, fused)
        fused[cells] = covariance

        # Curves also store their variances, between the mean and the triangle.
        variances = partial[(partial >= self._method.width) & (partial < triangle_at)]
        fused[variances] = covariance.diagonal()[self._method.entry_columns.first[variances]]

    def centre_on(self, fused: Floats, kept: Flags) -> None:
        """Ready the copy for the measuring of drift.

        An unknown location moves with the known ones as it does in the complete windows. What
        drift that leaves unexplained shows only where it is known, and so counts for more there.
        """
        np.copyto(self._entries, fused, where=~self.known)
        width = self._method.width
        cells = self._method.cells
        centre = fused[:width]
        locations = self._entries[:, :width]
        known = self.known[:, :width]
        if known.all():
            return

        with np.errstate(over="ignore", invalid="ignore"):
            unexplained = np.clip(locations - centre, -1e148, 1e148)
            if cells is not None:
                complete = kept & known[:, known.any(axis=0)].all(axis=1)
                drift = unexplained[complete if complete.any() else kept]
                spread = fused[cells] + drift.T @ drift / len(drift)
                conditional = Ellipsoid(centre, spread).correlated()
                locations[:] = conditional.fill(locations, ~known)
                unexplained = np.where(known, conditional.departures(locations), 0.0)

            factors = np.sqrt(kept.sum() / np.maximum(known[kept].sum(axis=0), 1))
            locations[kept] = np.nan_to_num(locations[kept] + unexplained[kept] * (factors - 1))

    def notes(self) -> list[str]:
        """Note the pairs of columns that no window has seen together."""
        cells = self._method.cells
        if cells is None:
            return []
        pair_seen = self.known.sum(axis=0)[cells] > 0
        column_seen = pair_seen.diagonal()
        apart = np.triu(~pair_seen & column_seen & column_seen[:, None])

        names = self._method.names
        pairs = [f"{names[j]} with {names[k]}" for j, k in np.argwhere(apart).tolist()]
        if not pairs:
            return []
        return [f"never seen together, so related only through others: {listed(pairs)}"]
