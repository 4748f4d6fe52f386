"""How many principal components a table has, by the evidence for each number.

The evidence is Laplace's approximation for probabilistic PCA: formula 30 of Minka, "Automatic
Choice of Dimensionality for PCA" (2000).
"""

import math

import numpy as np
from scipy.special import gammaln

from rfm_stream.arrays import Floats


def likeliest_rank(variances: Floats, rows: int) -> int:
    """Choose from 1 to all but one of these eigenvalues, which come largest first.

    >>> likeliest_rank(np.array([9.0, 4.0, 1.02, 1.0, 0.98]), rows=1000)
    2
    """
    variances = variances[variances > 0]
    evidence = [_log_evidence(variances, rank, rows) for rank in range(1, len(variances))]
    return 1 + int(np.argmax(evidence)) if evidence else 1


def _log_evidence(variances: Floats, rank: int, rows: int) -> float:
    width = len(variances)
    leading = variances[:rank]
    noise = variances[rank:].mean()
    likelihood = -rows / 2 * (np.log(leading).sum() + (width - rank) * math.log(noise))

    # The axes are uniform beforehand, so their prior is one over the area of all choices.
    halves = (width - np.arange(rank)) / 2
    prior = (gammaln(halves) - halves * math.log(math.pi)).sum() - rank * math.log(2)

    # The curvature of the likelihood has a factor for turning each axis towards each later one.
    modelled = np.append(leading, np.full(width - rank, noise))
    axis, later = np.triu_indices(rank, 1, width)
    factors = (1 / modelled[later] - 1 / modelled[axis]) * (variances[axis] - variances[later])
    log_curvature = np.log(np.maximum(factors * rows, 1e-300)).sum()

    volume = (len(factors) + rank) * math.log(2 * math.pi) - rank * math.log(rows)
    return float(likelihood + prior + (volume - log_curvature) / 2)
