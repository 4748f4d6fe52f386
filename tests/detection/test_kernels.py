"""The parts of the detector that take eight columns at once."""

import numpy as np
import pytest

from rfm_stream.detection.quantiles import quantile
from rfm_stream.detection.sorting import middle_of, network, sort_lanes
from rfm_stream.jit import kernel
from rfm_stream.jit.lanes import LANES, store
from rfm_stream.tasks.series import Series

MINUTE = 60_000_000
pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")


def patchy(*shape, share=0.4):
    chance = np.random.default_rng(shape)
    values = chance.normal(size=shape).round(1)  # with ties
    values[chance.random(shape) < share] = np.nan
    return values


@kernel
def _medians(ordered, size, out):
    store(out, 0, middle_of(ordered, size, 1))


@pytest.mark.parametrize("size", range(1, 30))
def test_each_lane_is_sorted_and_has_numpys_median(size):
    lists = patchy(3, size, LANES)
    medians = np.empty(LANES)
    ordered = lists.flatten()
    sort_lanes(ordered, 3, size, network(size))
    np.testing.assert_array_equal(ordered.reshape(lists.shape), np.sort(lists, axis=1))
    _medians(ordered, size, medians)
    np.testing.assert_array_equal(medians, np.nanmedian(lists[0], axis=0))


@pytest.mark.parametrize("share", [0, 0.5, 0.85, 1])
def test_quantiles_are_numpys(share):
    for size in (1, 2, 5, 384):
        for values in patchy(20, size):
            found = quantile(values, float(share), np.empty((2, size)))
            np.testing.assert_allclose(found, np.nanquantile(values, share), atol=1e-12)


def bands(values, cuts=()):
    detector = Series().detector()
    times = 30 * MINUTE * np.arange(len(values))
    names = [f"m{column}" for column in range(values.shape[1])]
    traces = [
        detector.update(*part, names, 30 * MINUTE, trace=True).trace
        for part in zip(np.split(times, cuts), np.split(values, cuts), strict=True)
    ]
    return np.vstack([each.high for each in traces]), detector.snapshot()


def readings():
    """Unrelated columns: some whole, some slow, and some with a cycle."""
    values = np.random.default_rng(0).normal(size=(1500, 19))
    values[:, 3] += 6 * np.sin(np.arange(1500) * np.pi / 24)
    values[:, 1::4] += patchy(1500, 5) * 0
    values[600:700, 2::8] = np.nan
    return values


def test_a_column_is_judged_alike_in_any_lane_and_beside_any_gaps():
    order = np.random.default_rng(1).permutation(19)
    high, _ = bands(readings())
    assert np.isfinite(high[-100:]).all()
    np.testing.assert_array_equal(bands(readings()[:, order])[0], high[:, order])


def test_gaps_leave_the_same_state_however_the_rows_are_split():
    high, snapshot = bands(readings())
    found = bands(readings(), [1, 2, 17, *range(590, 720), 1499])
    np.testing.assert_array_equal(found[0], high)
    assert found[1] == snapshot
