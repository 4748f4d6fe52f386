"""How an estimate of location and scatter is stored, as one flat vector.

A symmetric matrix is stored as its lower triangle, row by row.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints


class ScatterLayout(NamedTuple):
    """Where the parts of an estimate are."""

    location: slice
    triangle: slice  # of the scatter matrix
    trimmed: int  # the share of rows trimmed
    end: int


def scatter_layout(width: int) -> ScatterLayout:
    triangle = slice(width, width + width * (width + 1) // 2)
    return ScatterLayout(slice(0, width), triangle, trimmed=triangle.stop, end=triangle.stop + 1)


@lru_cache(maxsize=16)
def lower_triangle(width: int) -> Flags:
    """Return the mask that picks the stored entries of a matrix, in their stored order."""
    return np.tri(width, dtype=bool)


def symmetric_matrix(triangle: Floats, width: int) -> Floats:
    """Unpack a stored triangle."""
    matrix = np.empty((width, width))
    lower = lower_triangle(width)
    matrix[lower] = triangle
    matrix.T[lower] = triangle
    return matrix


def triangle_cells(width: int) -> Ints:
    """Say where each entry of a symmetric matrix is in its stored triangle.

    >>> triangle_cells(3).tolist()
    [[0, 1, 3], [1, 2, 4], [3, 4, 5]]
    """
    index = np.arange(width)
    row = np.maximum.outer(index, index)
    column = np.minimum.outer(index, index)
    return row * (row + 1) // 2 + column
