import tracemalloc

import numpy as np
import pytest

from rfm_stream.monitor import board as module
from rfm_stream.monitor.board import MOST_ROWS, MOST_WATCHED, ROWS_BYTES, Board
from tests.monitor.support import fused, normal_rows


def test_recent_rows_are_the_last_ones_and_a_copy():
    board, rows = Board(), normal_rows(count=5000)
    for part in np.split(rows.copy(), [1, 4, 3000, 4990]):
        board.rows("", part)
        part[:] = 0
    assert np.array_equal(board.recent_rows(""), rows[-MOST_ROWS:])


def test_a_look_before_the_first_row_does_no_harm():
    board = Board()
    assert board.recent_rows("a").size == 0
    board.rows("a", np.ones((2, 3)))
    assert board.recent_rows("a").tolist() == [[1, 1, 1]] * 2


@pytest.mark.parametrize("width", [1, 5, 40_000])
def test_rows_of_any_number_of_keys_fit_a_budget(width):
    board, rows = Board(), np.zeros((50_000 // width, width))
    tracemalloc.start()
    for key in map(str, range(5000)):
        board.rows(key, rows)
    for key in map(str, range(3000, 3100)):
        board.recent_rows(key)
        board.rows(key, rows)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * ROWS_BYTES


def test_a_late_key_gets_its_rows_kept_while_it_is_watched():
    board, rows = Board(), normal_rows()
    for key in map(str, range(2000)):
        board.rows(key, rows)
    assert len(board.recent_rows("1999")) == 0
    board.rows("1999", rows)
    assert len(board.recent_rows("1999")) == len(rows)
    for key in range(1000, 1000 + MOST_WATCHED):
        board.recent_rows(str(key))
    assert len(board.recent_rows("1999")) == 0
    assert len(board.recent_rows("0")) == len(rows)


def test_trails_share_one_budget_even_when_early_keys_fall_silent(monkeypatch):
    monkeypatch.setattr(module, "TRAILS_BYTES", 100_000)
    board, fields = Board(), fused()
    for key in map(str, range(300)):
        for _ in range(100):
            board.result(key, fields, 1)
    trails = [board.trail(key) for key in board.latest]
    assert sum(trail.nbytes for trail in trails) <= 100_000
    assert {trail[:, 1].sum() for trail in trails} == {100}


def test_a_shift_counts_once_and_goes_with_its_key():
    board, fields = Board(), fused()
    shifted = fields | {"shift": {"since": 2, "columns": ["x1"]}}
    for each in (fields, shifted, shifted, fields, shifted):
        board.result("a", each, 0)
    assert (board.shifts, board.shifted) == (2, {"a"})
    board.forget("a")
    board.forget("never seen")
    assert (board.shifted, board.latest, len(board.trail("a"))) == (set(), {}, 0)
