"""Which other column each column moves with, and along what line.

It is fitted on rows sampled evenly from the recent windows, outside incidents, by quantiles alone.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.columns import appended, rearranged
from rfm_stream.detection.layout import INTERCEPT, PARTNER, PRECISION, SLOPE
from rfm_stream.detection.quantiles import quantile
from rfm_stream.detection.tuning import RELINK, SAMPLE, SAMPLED_WINDOWS, Tuning
from rfm_stream.jit import kernel, subkernel

_UNLINKED = (0.0, np.nan, np.nan, np.nan)


class Partners:
    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.open = np.zeros((SAMPLE, 0))
        self.samples = np.zeros((0, SAMPLE, 0))
        self.links = np.zeros((0, 4))

    def rearrange(self, sources: Ints) -> None:
        self.open = rearranged(self.open, 1, sources, np.nan)
        self.samples = rearranged(self.samples, 2, sources, np.nan)
        self.links = rearranged(self.links, 0, sources, _UNLINKED)
        places = {old: new for new, old in enumerate(sources.tolist())}
        self.links[:, PARTNER] = [places.get(old, -1) for old in self.links[:, PARTNER].tolist()]
        self.links[self.links[:, PARTNER] < 0] = _UNLINKED

    def sample(self, rows: Floats, filled: int, length: int) -> None:
        """`rows` follow the first `filled` of a window of `length`."""
        stride = -(-length // SAMPLE)
        first = -(-filled // stride)
        picked = rows[first * stride - filled :: stride]
        self.open[first : first + len(picked)] = picked

    def close(self, sequence: int) -> None:
        self.samples = appended(self.samples, self.open, SAMPLED_WINDOWS)
        self.open[:] = np.nan
        pause = RELINK if sequence < 2 * SAMPLED_WINDOWS else 2 * RELINK
        if sequence % pause == 0 and len(self.links) > 1:
            self._link()

    def _link(self) -> None:
        rows, bulk = self.samples.reshape(-1, len(self.links)), self.tuning.bulk
        columns, coarse = np.empty(rows.T.shape), np.empty(rows.T.shape, np.float32)
        units, scratch = np.empty((2, len(columns))), np.empty((3, len(rows)))
        _standardise(rows, bulk, units, columns, coarse, scratch)
        # Small whole numbers multiply and add exactly, so every BLAS picks the same partners.
        _draw_lines(
            coarse @ coarse.T, self.tuning.related, bulk, units, columns, scratch, self.links
        )


@kernel
def _standardise(
    rows: Floats, bulk: float, units: Floats, columns: Floats, coarse: np.ndarray, scratch: Floats
) -> None:
    """`units` gets each column's centre and scale."""
    for j in range(len(columns)):
        own, rounded, spare = columns[j], coarse[j], scratch[2]
        for i in range(len(own)):
            own[i] = rows[i, j]
        centre = units[0, j] = quantile(own, 0.5, scratch)
        for i in range(len(own)):
            spare[i] = abs(own[i] - centre)
        scale = units[1, j] = quantile(spare, bulk, scratch)
        scale = scale if scale > 0 else math.nan
        for i in range(len(own)):
            x = own[i] = (own[i] - centre) / scale
            rounded[i] = np.rint(32 * min(max(x, -3.0), 3.0)) if x == x else 0.0


@subkernel
def _spread(own: Floats, weight: float, other: Floats, bulk: float, scratch: Floats) -> float:
    spare = scratch[2]
    for i in range(len(own)):
        spare[i] = abs(own[i] + weight * other[i])
    return quantile(spare, bulk, scratch)


@kernel
def _draw_lines(
    products: np.ndarray,
    least: float,
    bulk: float,
    units: Floats,
    columns: Floats,
    scratch: Floats,
    links: Floats,
) -> None:
    width = len(links)
    sizes = np.empty(width, np.float32)
    for j in range(width):
        sizes[j] = np.sqrt(products[j, j]) + np.float32(1)
    for j in range(width):
        partner, best = 0, np.float32(0)
        for k in range(width):
            related = abs(products[j, k]) / sizes[k] / sizes[j]
            if related > best and k != j:
                partner, best = k, related
        if not best >= np.float32(least):
            for fact in range(4):
                links[j, fact] = _UNLINKED[fact]
            continue
        own, other = columns[j], columns[partner]
        # Gnanadesikan and Kettenring's correlation, from the spreads of the sum and the difference.
        plus, minus = (
            _spread(own, 1.0, other, bulk, scratch),
            _spread(own, -1.0, other, bulk, scratch),
        )
        slope = (plus * plus - minus * minus) / (plus * plus + minus * minus)
        miss = _spread(own, -slope, other, bulk, scratch)
        slope *= units[1, j] / units[1, partner]
        links[j, PARTNER], links[j, SLOPE] = partner, slope
        links[j, INTERCEPT] = units[0, j] - slope * units[0, partner]
        links[j, PRECISION] = 1 / ((0.02 if miss < 0.02 else miss) * units[1, j])
