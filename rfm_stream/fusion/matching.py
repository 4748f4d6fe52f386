"""Pair new centres with old ones at the least total cost, by the Hungarian method.

SciPy has this too, but in a package that takes a third of a second to import.
"""

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import kernel

_NONE = -1


@kernel
def match(costs: Floats) -> Ints:
    """Return each column's row in the assignment of least total cost. `costs` is square.

    Rows join one at a time, each along the cheapest path to a column that is still free. Every row
    and column has a price, and costs less these prices are never negative.
    """
    size = len(costs)
    spare = size  # one more column, which holds the row that is joining
    owner = np.empty(size + 1, dtype=np.int64)  # each column's row
    row_prices = np.empty(size + 1)
    column_prices = np.empty(size + 1)
    for i in range(size + 1):
        owner[i] = _NONE
        row_prices[i] = 0.0
        column_prices[i] = 0.0

    reached = np.empty(size + 1, dtype=np.int64)  # 1 or 0
    slack = np.empty(size + 1)  # the cost of the cheapest known path to each column
    came_from = np.empty(size + 1, dtype=np.int64)  # the column before it on that path
    for row in range(size):
        owner[spare] = row
        for column in range(size + 1):
            reached[column] = 0
            slack[column] = np.inf

        current = spare
        while owner[current] != _NONE:
            reached[current] = 1
            current_row = owner[current]
            cheapest = _NONE
            for column in range(size):
                if reached[column]:
                    continue
                cost = costs[current_row, column] - row_prices[current_row] - column_prices[column]
                if cost < slack[column]:
                    slack[column] = cost
                    came_from[column] = current
                if cheapest == _NONE or slack[column] < slack[cheapest]:
                    cheapest = column

            # Change the prices so that the path to the cheapest column costs nothing.
            rise = slack[cheapest]
            for column in range(size + 1):
                if reached[column]:
                    row_prices[owner[column]] += rise
                    column_prices[column] -= rise
                else:
                    slack[column] -= rise
            current = cheapest

        # Each column on the path takes the row of the column before it.
        while current != spare:
            previous = came_from[current]
            owner[current] = owner[previous]
            current = previous
    return owner[:size]
