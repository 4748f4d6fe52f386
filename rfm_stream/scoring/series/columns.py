"""Following columns as they come and go."""

from typing import Any

import numpy as np

from rfm_stream.arrays import Floats, Ints


def rearranged(array: Floats, axis: int, sources: Ints, fill: Any) -> Floats:
    """Entry i of `axis` is the old entry `sources[i]`, or `fill` where that is -1."""
    shape = list(array.shape)
    shape[axis] = 1
    padded = np.concatenate([array, np.broadcast_to(fill, shape)], axis)
    return np.ascontiguousarray(padded.take(sources, axis))
