import numpy as np
import pytest

from rfm_stream.monitor.history import MOST_POINTS, SPAN_SECONDS, History


def filled(times, allowance=2**20):
    history = History(1)
    for number, time in enumerate(times):
        history.add(time, number % 7 == 0, np.float64(number).tobytes(), allowance)
    return history.points()


def test_few_points_are_kept_as_they_came():
    assert filled([5.0, 6.0]).tolist() == [[5, 1, 0], [6, 0, 1]]


@pytest.mark.parametrize("allowance", [0, 1000, 2**20])
def test_merging_loses_no_count_and_keeps_the_newest(allowance):
    points = filled(np.arange(14_000) / 10, allowance)
    assert len(points) <= max(min(allowance // 24, MOST_POINTS), 4)
    assert points[:, 1].sum() == 2000
    assert points[-1, [0, 2]].tolist() == [1399.9, 13_999]
    assert (np.diff(points[:, 0]) > 0).all()


def test_a_long_run_keeps_about_an_hour_in_fine_steps():
    times = filled(np.arange(100_000.0))[:, 0]
    assert 0.7 * SPAN_SECONDS < times[-1] - times[0] < 2.1 * SPAN_SECONDS
    assert np.diff(times).max() <= 20


def test_a_clock_that_stands_or_goes_back_does_no_harm():
    points = filled([100.0] * 2000 + list(np.arange(2000.0)[::-1]))
    assert len(points) <= MOST_POINTS
    assert points[-1, 2] == 3999
