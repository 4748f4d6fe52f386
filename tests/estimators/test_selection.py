import numpy as np
import pytest

from rfm_stream.estimators.selection import count_up_to, median, select

SHAPES = {
    "random": lambda random, size: random.normal(size=size),
    "rising": lambda random, size: np.arange(float(size)),
    "falling": lambda random, size: -np.arange(float(size)),
    "equal": lambda random, size: np.full(size, 2.5),
    "ties": lambda random, size: random.integers(0, 3, size).astype(float),
    "extreme": lambda random, size: random.choice([-1.7e308, 0.0, 1.0, 1.7e308], size),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [1, 2, 3, 10, 97, 1000])
def test_order_statistics_equal_those_of_a_sort(shape, size):
    values = SHAPES[shape](np.random.default_rng(size), size)
    before, ordered, scratch = values.copy(), np.sort(values), np.empty(size)
    assert [select(values, rank, scratch) for rank in range(size)] == ordered.tolist()
    assert median(values, scratch) == ordered[(size - 1) // 2] / 2 + ordered[size // 2] / 2
    assert count_up_to(values, size, 1.0) == np.count_nonzero(values <= 1)
    assert np.array_equal(values, before)


def test_selection_ends_even_on_nan():
    assert select(np.full(50, np.nan), 3, np.empty(50)) == np.inf
