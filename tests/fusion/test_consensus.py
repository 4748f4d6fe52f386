import numpy as np
import pytest

from rfm_stream.fusion.consensus import find_consensus
from rfm_stream.fusion.majority import larger_group, majority_scale
from tests.fusion.test_depth import depths_by_definition
from tests.tasks.centred_tools import fit, normal

ORDERS = {
    "first": np.arange(200),
    "last": np.arange(200)[::-1],
    "scattered": np.random.default_rng(0).permutation(200),
}


def test_the_majority_scale_is_that_of_the_good_values():
    good = normal(510).clip(-2.8, 2.8)
    centre, scale, _ = majority_scale(np.sort(np.append(good, 20 + normal(490, seed=1))), 0.0)
    assert (centre, scale) == pytest.approx((good.mean(), good.std(ddof=1)))


def test_the_larger_of_two_groups_is_described():
    small, large = np.sort(normal(30)), 12 + np.sort(normal(70, seed=1))
    values = np.append(small, large)
    expected = 70, large.mean(), large.std(), large.mean() - small.mean()
    assert larger_group(values, 3.0) == pytest.approx(expected)


@pytest.mark.parametrize("width", [1, 25, 1000])
def test_windows_bad_in_one_coordinate_of_many_are_left_out(width):
    coordinates, bad = normal(width, 200), ORDERS["scattered"] < 98
    coordinates[0, bad] += 15
    consensus = find_consensus(coordinates, np.zeros(width))
    assert np.array_equal(consensus.kept, ~bad)
    if width < 100:
        assert consensus.depth == pytest.approx(depths_by_definition(consensus.scores.T)[-1])


@pytest.mark.parametrize("seed", range(20))
def test_a_majority_is_always_kept(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 30))
    coordinates = random.choice([-1.7e308, -1, 0, 1e-300, 1, 1.7e308], (4, size))
    consensus = find_consensus(coordinates, np.zeros(4))
    assert consensus.kept.sum() > size / 2
    assert np.isfinite(consensus.scores).all() and 0 <= consensus.depth <= 1


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("fault", ["moved", "barely moved", "wider", "stuck", "coupled", "all"])
def test_49_percent_of_bad_windows_leave_the_result_within_a_window_deviation(fault, order):
    windows, bad = normal(200, 400, 3), ORDERS[order] < 98
    small = windows[bad, :, 1]
    windows[bad, :, 1] = {
        "moved": small + 1,
        "barely moved": small + 0.4,
        "wider": small * 3,
        "stuck": small * 0,
        "coupled": small * 0.6 + windows[bad, :, 0] * 0.8,
        "all": small,
    }[fault]
    windows[bad] += 1000 * (fault == "all")
    units = np.array([1e4, 1e-4, 1])
    result = fit(windows * units)
    assert result.used == pytest.approx(102, abs=2)
    assert np.abs(result.location / units).max() < 400**-0.5
    assert np.abs(result.scatter / np.outer(units, units) - np.eye(3)).max() < 400**-0.5


def test_clean_windows_are_all_used():
    assert fit(normal(500, 100, 5)).used == 500


@pytest.mark.parametrize(("size", "bad", "move"), [(50, 24, 8), (500, 245, 5), (1000, 450, 3)])
def test_a_large_minority_that_overlaps_the_majority_is_left_out(size, bad, move):
    errors = []
    for seed in range(20):
        coordinates = normal(10, size, seed=seed)
        coordinates[0, :bad] += move
        kept = find_consensus(coordinates.copy(), np.ones(10)).kept
        errors.append(abs(coordinates[0, kept].mean()))
    assert np.quantile(errors, 0.9) < 1


@pytest.mark.parametrize("size", [50, 200, 1000])
@pytest.mark.parametrize(("width", "drift"), [(1.6, 0), (1, 4), (1, 6)])
def test_one_wide_or_drifting_group_is_not_split(size, width, drift):
    coordinates = width * normal(20, size) + np.linspace(0, drift, size)
    assert find_consensus(coordinates, np.ones(20)).kept.all()


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("size", "shape"), [(1000, 5), (10_000, 5), (10_000, 50)])
def test_one_skewed_group_is_not_split(size, shape, side):
    coordinates = side * 1.5 * np.random.default_rng(0).gamma(shape, size=(20, size)) / shape**0.5
    assert find_consensus(coordinates, np.ones(20)).kept.mean() > 0.95


def test_a_clear_majority_of_100_windows_needs_no_wide_gap():
    moved = normal(100, 1, 100) + 4.5 * (np.arange(100) < 35)
    assert np.mean([find_consensus(each, np.ones(1)).kept[:35] for each in moved]) < 0.2
