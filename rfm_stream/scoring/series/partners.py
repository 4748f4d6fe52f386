"""Which other column each column moves with, and along what line.

It is fitted on rows sampled evenly from the recent windows, outside incidents, by quantiles alone.
"""

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.scoring.series.columns import appended, rearranged
from rfm_stream.scoring.series.layout import INTERCEPT, PARTNER, PRECISION, SLOPE
from rfm_stream.scoring.series.quantiles import quantile
from rfm_stream.scoring.series.tuning import RELINK, SAMPLE, SAMPLED_WINDOWS, Tuning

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
        width = len(self.links)
        columns = np.ascontiguousarray(self.samples.reshape(-1, width).T)
        centre = quantile(columns)
        columns = columns - centre[:, None]
        scale = quantile(np.abs(columns), self.tuning.bulk)
        columns /= np.where(scale > 0, scale, np.nan)[:, None]
        # Small whole numbers multiply and add exactly, so every BLAS picks the same partners.
        coarse = np.where(columns == columns, np.rint(32 * columns.clip(-3, 3)), 0).astype("f4")
        related = coarse @ coarse.T  # the square of the columns in size, so changed in place
        sizes = np.sqrt(related.diagonal()) + 1
        np.abs(related, out=related)
        related /= sizes
        related /= sizes[:, None]
        np.fill_diagonal(related, 0)
        partner = related.argmax(1)
        other = columns[partner]
        # Gnanadesikan and Kettenring's correlation, from the spreads of the sum and the difference.
        plus, minus = quantile(np.abs([columns + other, columns - other]), self.tuning.bulk) ** 2
        slope = (plus - minus) / (plus + minus)
        misses = quantile(np.abs(columns - slope[:, None] * other), self.tuning.bulk)
        slope *= scale / scale[partner]
        self.links[:, PARTNER] = partner
        self.links[:, INTERCEPT] = centre - slope * centre[partner]
        self.links[:, SLOPE] = slope
        self.links[:, PRECISION] = 1 / (np.maximum(misses, 0.02) * scale)
        self.links[~(related.max(1) >= self.tuning.related)] = _UNLINKED
