"""A large table in the library: warnings, Ctrl-C, other threads, and scores."""

import signal
import threading
import warnings
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rfm_stream import Curves, Fusion, Location, Result, Scatter, SettingsError
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.library import fusion as fusion_module

ROWS = np.random.default_rng(0).normal(size=(10_050, 2))


def test_a_call_that_overfills_the_store_warns():
    with pytest.warns(UserWarning, match=r"last 40 of 100 windows.*store="):
        Fusion(Scatter(), window=100, store=40).update(ROWS)


def test_a_sorted_table_warns():
    with pytest.warns(UserWarning, match="shuffle its rows"):
        Fusion(Scatter(), window=100).update(np.sort(ROWS, axis=0))


def test_a_shuffled_table_and_a_stream_do_not():
    with warnings.catch_warnings(action="error"):
        Fusion(Scatter(), window=100).update(ROWS)
        live = Fusion(Scatter(), window=100, store=40)
        for part in np.array_split(np.sort(ROWS, axis=0), 50):
            live.update(part)
    assert live.result().stored == 40


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("at_call", [1, 2, 7])
def test_ctrl_c_leaves_a_first_part_from_which_to_go_on(monkeypatch, workers, at_call):
    rows = ROWS.copy()
    rows[::97] = np.nan
    whole = Fusion(Scatter(), window=100)
    whole.update(rows)

    fuse = Fusion._fuse
    calls = []

    def fuse_with_ctrl_c(fusion, estimates):
        calls.append(None)
        if len(calls) == at_call:
            signal.raise_signal(signal.SIGINT)
        fuse(fusion, estimates)

    monkeypatch.setattr(fusion_module, "_STEP_BYTES", 550 * 16)
    monkeypatch.setattr(Fusion, "_fuse", fuse_with_ctrl_c)
    fusion = Fusion(Scatter(), window=100, workers=workers)
    with ExitStack() as stack:
        # A shell starts a background job with SIGINT ignored.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGINT, before)
        with pytest.raises(KeyboardInterrupt) as caught:
            fusion.update(rows)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    taken = fusion.result().records + fusion.waiting + fusion.rejected
    assert 0 < taken < len(rows)
    assert caught.value.__notes__ == [f"Fusion.update took the first {taken:,} rows of this call"]
    fusion.update(rows[taken:])
    assert fusion.result() == whole.result()
    assert (fusion.waiting, fusion.rejected) == (whole.waiting, whole.rejected)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_that_overlap_give_blas_its_threads_back():
    has_entered, may_leave = threading.Event(), threading.Event()

    def outlast_the_other():
        with single_threaded_blas():
            has_entered.set()
            may_leave.wait()

    thread = threading.Thread(target=outlast_the_other)
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        with single_threaded_blas():
            thread.start()
            has_entered.wait()
            meanwhile = blas_threads()
        may_leave.set()
        thread.join()
        assert (meanwhile, blas_threads()) == ({1}, before)


def fitted(task, rows):
    fusion = Fusion(task)
    fusion.update(rows)
    return fusion.result()


def test_batches_with_a_text_column_score_as_their_table():
    table = pa.table({"site": ["a"] * len(ROWS), "x": ROWS[:, 0], "y": ROWS[:, 1]})
    result = fitted(Scatter(), table)
    scores = result.score(iter(table.to_batches(3000)))
    assert np.array_equal(scores.distance, result.score(table).distance)


def test_rows_with_a_null_are_flagged_with_a_warning():
    result = fitted(Scatter(), ROWS)
    rows = [[0, np.nan], [0, 0], [np.nan, 1]]
    with pytest.warns(UserWarning, match="flagged, here 2:.*missing='keep'"):
        assert result.score(rows).outlier.tolist() == [True, False, True]
    with warnings.catch_warnings(action="error"):
        assert result.score(rows, missing="reject").outlier.sum() == 2
        assert not result.score(rows, missing="keep").outlier.any()


@pytest.mark.parametrize("task", [Scatter(), Curves()])
def test_component_scores_are_the_amounts_of_each_component(task):
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    amounts = ROWS * [2, 1]
    noise = np.random.default_rng(1).normal(0, 0.05, (len(ROWS), 12))
    rows = 7 + amounts @ [np.sin(angles), np.cos(angles)] + noise
    result = fitted(task, rows)

    scores = result.component_scores(rows)[:, :2]
    assert scores.var(axis=0) == pytest.approx(result.eigenvalues[:2], rel=0.1)
    assert np.abs(7 + scores @ result.components[:2] - rows).max() < 0.4


def test_a_location_has_no_component_scores():
    with pytest.raises(SettingsError, match="Scatter or Curves"):
        fitted(Location(), ROWS).component_scores(ROWS)


@pytest.mark.parametrize("points", [40, 150, 260])  # whole, factored, and too long for a matrix
def test_components_on_an_uneven_grid(points):
    grid = np.linspace(0, 1, points) ** 2
    functions = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2], grid))
    scores = np.random.default_rng(0).normal(size=(10_000, 2)) * [2, 1]
    curves = scores @ functions + np.random.default_rng(1).normal(0, 0.01, (10_000, points))
    fusion = Fusion(Curves(grid=grid))
    fusion.update(curves)

    result = Result.from_dict(fusion.result().to_dict())
    assert result.eigenvalues[:2] == pytest.approx([4, 1], rel=0.05)
    assert abs(result.components[:2]) == pytest.approx(abs(functions), abs=0.05)
    assert abs(result.component_scores(curves)[:, :2]) == pytest.approx(abs(scores), abs=0.2)


@pytest.mark.parametrize("grid", [[0, 2, 1], [0, 1], [0, 1, np.nan], "abc", 3])
def test_a_grid_that_does_not_fit_is_refused(grid):
    with pytest.raises(SettingsError, match="grid"):
        Fusion(Curves(grid=grid)).update(np.zeros((10, 3)))
