import numpy as np
import pytest

from rfm_stream.monitor.readings import TIME, Readings


def rows_with_a_spike(count=20_000):
    rows = np.random.default_rng(0).normal(size=(count, 6))
    rows[:, TIME] = 60e6 * np.arange(count)
    rows[1234, 2], rows[::7, 3] = 99, np.nan
    return rows


@pytest.mark.parametrize("step", [1, 333, 20_000])
def test_merging_keeps_every_extreme_however_the_rows_came(step):
    rows, readings = rows_with_a_spike(), Readings(["a"])
    for at in range(0, len(rows), step):
        readings.add(rows[at : at + step], 100)
    least, greatest, span = readings.ranges(100)
    groups = np.split(rows, np.flatnonzero(np.diff(rows[:, TIME] // span)) + 1)
    assert 50 <= len(groups) <= 100 and greatest[:, 2].max() == 99
    assert np.array_equal(least, [np.nanmin(group, axis=0) for group in groups])
    assert np.array_equal(greatest, [np.nanmax(group, axis=0) for group in groups])
    assert np.array_equal(readings.newest()[-100:], rows[-100:], equal_nan=True)


def test_a_column_keeps_its_past_as_others_come_and_go():
    rows, readings = rows_with_a_spike(2000), Readings(["a"])
    readings.add(rows, 100)
    before = readings.ranges(100).least
    readings.change_columns(["b", "a"])
    least = readings.ranges(100).least
    assert np.array_equal(least[:, 6:], before[:, 2:]) and np.isnan(least[:, 2:6]).all()
    readings.change_columns(["a"])
    assert np.array_equal(readings.ranges(100).least, before)
