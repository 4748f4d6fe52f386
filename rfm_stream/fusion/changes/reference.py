"""What windows were like before: the usual value and the spread of each of their coordinates.

Windows are taken in *blocks*, and a block's *score* is its median in a coordinate, in standard
deviations from the usual. With the spread come the limits that the scores of a later run of blocks
pass only by a given chance. They allow for a small reference, and for blocks that resemble their
neighbours.

- Blocks are taken for an autoregression of order 1. Its coefficient is their *likeness*.
- One coordinate is tested as by Student's t, with the chance shared out among all (Bonferroni).
- Many together are tested as in an analysis of variance: the squares of the run's means, over the
  variances within the run. That needs no inverse, and so works with more coordinates than blocks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import fdtri, stdtrit

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.fusion.consensus import find_consensus
from rfm_stream.fusion.verdicts import Owners

# Gives the coordinates of some estimates, as (coordinates, windows), and the noise of each.
Describer = Callable[[Floats], tuple[Floats, Floats]]

_MIDDLE_MEAN_VARIANCE = 1.1  # of the mean of a run's middle six, over that of all eight


class Tracked(Protocol):
    """What is needed of a task's method."""

    owners: Owners

    @property
    def aspects(self) -> Sequence[tuple[str, int]]:
        """The name of each thing that may change, and where its coordinates end."""

    def describer(self, reference: Floats) -> Describer:
        """Return what describes these estimates and later ones. Each window's part is its own."""


class RunLimits(NamedTuple):
    """What a run's mean scores are held against."""

    errors: Floats  # the standard error of each
    single: float  # the most that one may be, in those errors
    lows: Floats  # scores beyond these two were rare in the reference, even among outlying blocks
    highs: Floats
    aspect_ends: Ints
    # These have a value for each aspect.
    most_ratios: Floats  # of the means' squares to the variances within the run
    shared_errors: Floats  # what the reference's error adds to two blocks' product, in those


class Reference:
    """Made of whole blocks of estimates."""

    def __init__(self, method: Tracked, estimates: Floats, block: int) -> None:
        self.block = block
        self._describe = method.describer(estimates)
        coordinates, noise = self._describe(estimates)
        medians = block_medians(coordinates, block)
        noise = noise / np.sqrt(block)

        kept = find_consensus(medians.copy(), noise).kept
        usual = medians[:, kept]
        base = usual[:, :1]  # offsets from it cannot overflow, and are 0 where all are equal
        unit = np.maximum(noise, 1e-12 * np.abs(base[:, 0])).clip(1e-300, 1e300)
        offsets = _ratio(usual / 2 - base / 2, unit[:, None] / 2)
        self._centre = base[:, 0] + unit * offsets.mean(axis=1)
        with np.errstate(over="ignore"):
            self._scale = np.minimum(unit * np.maximum(offsets.std(axis=1, ddof=1), 1.0), 1e300)
        self.limits = _limits(self._standardised(medians), kept, [end for _, end in method.aspects])

    @property
    def nbytes(self) -> int:
        return 5 * self._centre.nbytes

    def scores(self, estimates: Floats, block: int | None = None) -> Floats:
        """Score blocks of the reference's size or of another, as (coordinates, blocks)."""
        coordinates, _ = self._describe(estimates)
        return self._standardised(block_medians(coordinates, block or self.block))

    def _standardised(self, medians: Floats) -> Floats:
        offsets = medians / 2 - self._centre[:, None] / 2
        return np.ascontiguousarray(_ratio(offsets, self._scale[:, None] / 2))


def block_medians(coordinates: Floats, block: int) -> Floats:
    if block == 1:
        return coordinates
    ordered = np.sort(coordinates.reshape(len(coordinates), -1, block), axis=2)
    return ordered[:, :, block // 2] / 2 + ordered[:, :, (block - 1) // 2] / 2


def _ratio(offsets: Floats, scales: Floats) -> Floats:
    """Divide, and stop where sums of squares are still floats."""
    with np.errstate(over="ignore"):
        return (offsets / scales).clip(-1e50, 1e50)


def _limits(all_scores: Floats, kept: Flags, aspect_ends: list[int]) -> RunLimits:
    """Work out the limits from the reference's own scores. `kept` marks its usual blocks."""
    # An estimate that hops between two values, as a median of counts does, has not changed.
    ordered = np.sort(all_scores, axis=1)
    rare = 1 + int(tuning.RARE * len(kept))
    lows = ordered[:, rare].copy()
    highs = ordered[:, -1 - rare].copy()

    scores = all_scores[:, kept]
    width, count = scores.shape
    squares = (scores**2).sum(axis=1)
    lagged = (scores[:, 1:] * scores[:, :-1]).sum(axis=1)

    # One coordinate's likeness to its neighbour is known only roughly, and that of all far better.
    shared = _likeness(lagged.sum(), squares.sum(), count)
    own = _likeness(lagged, squares, count)
    likeness = np.where(own > shared + 2 / np.sqrt(count), own, shared)
    of_reference = _variance_of_mean(likeness, count)
    of_run = _MIDDLE_MEAN_VARIANCE * _variance_of_mean(likeness, tuning.RUN)
    # Blocks that are alike also show less than their whole spread.
    errors = np.sqrt((of_run + of_reference) * (1 - 1 / count) / (1 - of_reference))

    chance = tuning.FALSE_CHANGES / (len(tuning.BLOCKS) * (1 + len(aspect_ends)))
    freedom = max((count - 1) * (1 - shared**2) / (1 + shared**2), 3.0)
    single = -stdtrit(freedom, chance / (2 * width))

    # What a variance within a run shows of the whole.
    within_run = (1 - _variance_of_mean(shared, tuning.RUN)) * tuning.RUN / (tuning.RUN - 1)
    most_ratios = np.empty(len(aspect_ends))
    shared_errors = np.empty(len(aspect_ends))
    for aspect, (start, end) in enumerate(zip([0, *aspect_ends], aspect_ends, strict=False)):
        quantile = _quantile_of_ratio(scores[start:end], freedom, float(within_run), chance)
        most_ratios[aspect] = quantile / within_run
        shared_errors[aspect] = of_reference[start:end].mean() / within_run
    return RunLimits(
        errors, float(single), lows, highs, np.array(aspect_ends), most_ratios, shared_errors
    )


def _likeness(lagged: Floats, squares: Floats, count: int) -> Floats:
    """Return the correlation of neighbours, without the bias that a short series gives it."""
    plain = lagged / np.maximum(squares, 1e-300)
    return np.clip(plain + (1 + 4 * plain) / count, 0.0, tuning.MOST_ALIKE)


def _variance_of_mean(likeness: Floats, count: int) -> Floats:
    """That of so many values of variance 1, whose correlation falls by `likeness` at each step."""
    if_endless = (1 + likeness) / (1 - likeness)
    at_ends = 2 * likeness * (1 - likeness**count) / (count * (1 - likeness) ** 2)
    return (if_endless - at_ends) / count


def _quantile_of_ratio(scores: Floats, freedom: float, within_run: float, chance: float) -> float:
    """Return what a run's ratio of sums of squares exceeds by this chance.

    Correlated coordinates count as fewer. The law is F's, matched by its variance and its skewness,
    which follow from the traces of the square and the cube of their covariance C. Products of two
    and of three blocks estimate those.
    """
    width, count = scores.shape
    products = scores.T @ scores
    trace = max(products.trace() / (count - 1), 1e-100)
    products = products / trace + 1 / count  # which undoes the centring of the scores
    np.fill_diagonal(products, 0.0)
    of_square = max((products**2).sum() / ((count - 1) * (count - 2)), 1 / width)
    of_cube = (products @ products * products).sum() / ((count - 1) * (count - 2) * (count - 3))

    # Scales that are only estimates also make them count as fewer.
    by_variance = max(freedom / (freedom + 2) / of_square, 1.0)
    by_skewness = float(np.clip(of_square**3 / max(of_cube, 1e-100) ** 2, 1.0, by_variance))
    skewed = 1 / fdtri(by_variance * (tuning.RUN - 1) * within_run, by_skewness, chance)
    plain = 1 / fdtri(by_variance * (tuning.RUN - 1) * within_run, by_variance, chance)
    return float(max(plain, 1 + (skewed - 1) * np.sqrt(by_skewness / by_variance)))
