"""Each column's share of a row's squared distance, for every scorer."""

from rfm_stream.arrays import Floats
from rfm_stream.jit import kernel


@kernel
def as_shares(terms: Floats) -> Floats:
    """Scale each row to the sum 1, in place. A term that is negative or NaN counts as 0."""
    for i in range(len(terms)):
        total = 0.0
        for j in range(terms.shape[1]):
            terms[i, j] = min(terms[i, j], 1e300) if terms[i, j] > 0.0 else 0.0
            total += terms[i, j]
        for j in range(terms.shape[1]):
            terms[i, j] /= max(total, 1e-300)
    return terms
