import tracemalloc

import numpy as np
import pytest

from rfm_stream.monitor import cache as module
from rfm_stream.monitor.cache import MOST_ROWS, MOST_WATCHED, ROWS_BYTES, ResultCache
from tests.monitor.support import fused, normal_rows


def test_recent_rows_are_the_last_ones_and_a_copy():
    cache, rows = ResultCache(), normal_rows(count=5000)
    for part in np.split(rows.copy(), [1, 4, 3000, 4990]):
        cache.rows("", part)
        part[:] = 0
    assert np.array_equal(cache.recent_rows("", 3), rows[-MOST_ROWS:])


def test_keys_have_their_own_columns_and_may_gain_some():
    cache = ResultCache()
    for key, width in (("a", 2), ("b", 5), ("a", 3)):
        cache.rows(key, normal_rows(width))
        cache.result(key, fused(rows=normal_rows(width)), 0)
    for key, width in (("a", 3), ("b", 5)):
        assert np.array_equal(cache.recent_rows(key, width), normal_rows(width))
        assert cache.history(key, width).shape == (1, 2 + width)
    assert len(cache.recent_rows("a", 2)) == len(cache.history("a", 2)) == 0


def test_a_look_before_the_first_row_does_no_harm():
    cache = ResultCache()
    assert cache.recent_rows("a", 3).size == 0
    cache.rows("a", np.ones((2, 3)))
    assert cache.recent_rows("a", 3).tolist() == [[1, 1, 1]] * 2


@pytest.mark.parametrize("width", [1, 5, 40_000])
def test_rows_of_any_number_of_keys_fit_a_budget(width):
    cache, rows = ResultCache(), np.zeros((50_000 // width, width))
    tracemalloc.start()
    for key in map(str, range(5000)):
        cache.rows(key, rows)
    for key in map(str, range(3000, 3100)):
        cache.recent_rows(key, width)
        cache.rows(key, rows)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * ROWS_BYTES


def test_a_late_key_gets_its_rows_kept_while_it_is_watched():
    cache, rows = ResultCache(), normal_rows()
    for key in map(str, range(2000)):
        cache.rows(key, rows)
    assert len(cache.recent_rows("1999", 3)) == 0
    cache.rows("1999", rows)
    assert len(cache.recent_rows("1999", 3)) == len(rows)
    for key in range(1000, 1000 + MOST_WATCHED):
        cache.recent_rows(str(key), 3)
    assert len(cache.recent_rows("1999", 3)) == 0
    assert len(cache.recent_rows("0", 3)) == len(rows)


def test_histories_share_one_budget_even_when_early_keys_fall_silent(monkeypatch):
    monkeypatch.setattr(module, "HISTORIES_BYTES", 100_000)
    cache, fields = ResultCache(), fused()
    for key in map(str, range(300)):
        for _ in range(100):
            cache.result(key, fields, 1)
    histories = [cache.history(key, 3) for key in cache.latest]
    assert sum(history.nbytes for history in histories) <= 100_000
    assert {history[:, 1].sum() for history in histories} == {100}


def test_a_shift_counts_once_and_goes_with_its_key():
    cache, fields = ResultCache(), fused()
    shifted = fields | {"shift": {"since": 2, "columns": ["x1"]}}
    for each in (fields, shifted, shifted, fields, shifted):
        cache.result("a", each, 0)
    assert (cache.shifts, cache.shifted) == (2, {"a"})
    cache.forget("a")
    cache.forget("never seen")
    assert (cache.shifted, cache.latest, len(cache.history("a", 3))) == (set(), {}, 0)
