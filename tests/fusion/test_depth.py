import numpy as np
import pytest

from rfm_stream.estimators.scatter.layout import triangle_cells
from rfm_stream.fusion.depth import Depths


def depths_by_definition(points):
    """Of vectors, or of matrices under the largest absolute row sum."""

    def norm(values):
        if points.ndim == 2:
            return np.linalg.norm(values, axis=-1, keepdims=True)
        return np.abs(values).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True)

    differences = points[None] - points[:, None]
    lengths = norm(differences)
    return 1 - norm((differences / np.where(lengths > 0, lengths, 1)).mean(axis=1)).ravel()


@pytest.mark.parametrize("seed", range(30))
def test_any_appends_and_evictions_give_the_depths_of_the_definition(seed):
    random = np.random.default_rng(seed)
    size, order = int(random.choice([1, 2, 5, 40, 270])), seed % 4
    width = order * (order + 1) // 2 or int(random.integers(1, 6))
    depths, seen = Depths(size, width, order), np.empty((0, width))
    for count in random.choice([1, 1, 2, size // 2 + 1, size + 3], 8):
        batch = random.normal(size=(count, width)) * random.choice([1e-6, 1, 1e6])
        batch[random.random(count) < 0.2] = 1.0
        depths.extend(batch)
        seen = np.vstack([seen, batch])[-size:]
        expected = depths_by_definition(seen[:, triangle_cells(order)] if order else seen)
        np.testing.assert_allclose(depths.values(), expected, atol=1e-8)


@pytest.mark.parametrize("order", [0, 2])
def test_evictions_leave_no_trace_in_any_bit(order):
    points = np.random.default_rng(0).normal(size=(3000, 3))
    points[::7], points[::11] = 1.7e308, -1.7e308
    old, new = Depths(300, 3, order), Depths(300, 3, order)
    for point in points[:, None]:
        old.extend(point)
    new.extend(points[-300:])
    assert old.values().tobytes() == new.values().tobytes()
    assert np.isfinite(old.values()).all()
