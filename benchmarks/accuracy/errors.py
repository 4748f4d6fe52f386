"""The paper's measure of a clustering's error."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from rfm_stream.arrays import Ints


def matching_error(truth: Ints, found: Ints) -> float:
    """The share of rows in the wrong group, under the best pairing of groups. -1 is a group too."""
    size = max(truth.max(), found.max()) + 2
    counts = np.zeros((size, size))
    np.add.at(counts, (truth + 1, found + 1), 1)
    pairing = linear_sum_assignment(counts, maximize=True)
    return 1 - counts[pairing].sum() / len(truth)
