"""The kernels for missing and bad cells against plain NumPy, and the accuracy that they give."""

import numpy as np
import pytest

from benchmarks.accuracy.cells import (
    MODELS,
    bad_rows,
    error_ratio,
    missing,
    moved,
    spoilt,
    stretches,
)
from rfm_stream import Curves, Fusion, Scatter
from rfm_stream.estimators.gaps.conditional import (
    condition,
    fill_from_axes,
    fill_rows,
    loadings_of,
    new_conditioned,
)
from rfm_stream.estimators.gaps.donors import complete_from_donors
from tests.tasks.centred_tools import fit, normal
from tests.tasks.shapes import distance, fused

every_kind = pytest.mark.parametrize(
    "task", [Scatter(estimator=name, missing="keep") for name in ("mcd", "cellwise")], ids=str
)


def predicted(covariance, row, masked):
    """The mean and covariance of the masked cells, given the others."""
    across = covariance[np.ix_(masked, ~masked)]
    weights = np.linalg.solve(covariance[np.ix_(~masked, ~masked)], across.T).T
    return weights @ row[~masked], covariance[np.ix_(masked, masked)] - weights @ across.T


@pytest.mark.parametrize("seed", range(10))
def test_conditioning_equals_the_textbook(seed):
    covariance, row = np.cov(normal(7, 12, seed=seed)), normal(7, seed=seed + 50)
    masked = np.random.default_rng(seed).permutation(7) < seed % 6
    result = new_conditioned(7)
    holed = np.where(masked, np.nan, row)
    count = condition(np.linalg.inv(covariance), holed, masked, result)
    mean, left = predicted(covariance, row, masked)
    assert result.filled[masked] == pytest.approx(mean)
    assert result.root[:count, :count].T @ result.root[:count, :count] == pytest.approx(left)
    precision = np.linalg.inv(covariance[np.ix_(~masked, ~masked)])
    assert result.pull[~masked] == pytest.approx(precision @ row[~masked])
    assert result.left[~masked] == pytest.approx(precision.diagonal())


def test_a_few_axes_fill_as_their_whole_matrix_does():
    axes, variances = np.linalg.qr(normal(12, 3))[0].T, np.array([9.0, 4, 1])
    covariance = axes.T * (variances - 0.2) @ axes + 0.2 * np.eye(12)
    rows, masked = normal(20, 12), normal(20, 12, seed=1) > 0
    dense = rows.copy()
    fill_rows(np.linalg.inv(covariance), dense, masked, np.empty(0))
    fill_from_axes(loadings_of(axes, variances, 0.2), rows, masked)
    assert rows == pytest.approx(dense)


def test_a_row_takes_all_its_cells_from_one_cluster():
    rows = normal(900, 4) + [0, 50, 50, 50] * np.random.default_rng(0).integers(2, size=(900, 1))
    gaps = normal(900, 4, seed=2) > 0.3
    completed = complete_from_donors(np.where(gaps, np.nan, rows))
    assert np.array_equal(completed[~gaps], rows[~gaps])
    assert np.ptp(completed[:, 1:], axis=1).max() < 10


@pytest.mark.parametrize(
    "spoilers",
    [
        [missing(0.15)],
        [stretches],
        [moved(0.1, 5)],
        [moved(0.05, 5), bad_rows(0.1), missing(0.15)],
        [bad_rows(0.2, 0.1, 10)],
    ],
    ids=["missing", "stretches", "bad cells", "all three", "a tight group"],
)
def test_cellwise_errs_little_more_than_the_clean_rows(spoilers):
    assert error_ratio("cellwise", MODELS["Chain, 0.6"], spoilers, seeds=1) < 1.3


def test_mcd_resists_bad_rows_among_missing_cells():
    assert error_ratio("mcd", MODELS["Chain, 0.6"], [bad_rows(0.4), missing(0.15)], seeds=1) < 2


def test_cellwise_flags_clean_rows_as_promised_though_most_rows_are_bad():
    rows, clean = spoilt(MODELS["Chain, 0.9"], [moved(0.1, 6)], 10_000, 0)
    result = fused(Scatter(estimator="cellwise", sensitivity=0.01), rows)
    assert 0.005 < result.score(clean).outlier.mean() < 0.02
    assert result.score(rows).outlier[(rows != clean).any(axis=1)].all()
    assert np.mean(result.bad_cells(rows) == (rows != clean)) > 0.98
    assert np.isinf(result.score([[np.nan] + [0] * 19]).distance[0])  # it was not told to keep


@pytest.mark.parametrize(("points", "share"), [(20, 0.4), (120, 0.2)])
def test_curves_keep_their_covariance(points, share):
    rows = normal(2000, points).cumsum(axis=1)
    rows[::7] += 10 * points**0.5 * normal(len(rows[::7]), points, seed=1)
    gaps = np.random.default_rng(0).random(rows.shape) < share
    whole = fused(Curves(), rows, 500)
    result = fused(Curves(missing="keep"), np.where(gaps, np.nan, rows), 500)
    assert distance(result.covariance, whole.covariance) < 0.05


@every_kind
@pytest.mark.parametrize("turn", [1, 1000])
@pytest.mark.parametrize("link", [0, 0.9])
def test_a_pair_never_seen_together_is_related_only_through_the_others(task, turn, link):
    rows = normal(6000, 3)
    rows[:, :2] = link * rows[:, 2:] + (1 - link**2) ** 0.5 * rows[:, :1]  # in truth, copies
    first = np.arange(6000) // turn % 2 == 0
    rows[first, 0] = rows[~first, 1] = np.nan
    result = fit(rows, task, 1000)
    assert result.scatter[0, 1] == pytest.approx(link**2, abs=0.05)
    assert np.linalg.inv(result.scatter)[0, 1] == pytest.approx(0, abs=1e-9)
    assert np.linalg.eigvalsh(result.scatter)[0] > 0
    assert result.notes == ["never seen together, so related only through others: a with b"]


@every_kind
def test_pairs_that_contradict_each_other_still_give_a_covariance(task):
    rows = normal(3, 1000, 1) * [[[1, 1, np.nan]], [[1, np.nan, 1]], [[np.nan, 1, -1]]]
    result = fit(rows + 0.1 * normal(3, 1000, 3, seed=1), task)
    assert np.linalg.eigvalsh(result.scatter)[0] >= 0
    assert result.scatter.diagonal() == pytest.approx(1, abs=0.2)


@every_kind
def test_a_total_is_still_checked_after_its_parts_were_out(task):
    rows = normal(10_000, 4)
    rows[:, 3] = rows[:, :3].sum(axis=1)
    holed = rows.copy()
    holed[3000:6000, 1] = holed[5000:8000, 0] = np.nan
    result = fit(holed, task, 1000)
    assert max(result.score(each).outlier.mean() for each in (rows, holed)) < 0.005
    assert result.score(rows + np.array([0, 0, 0, 0.2])).outlier.all()


@every_kind
def test_a_column_with_a_few_cells_a_window_gets_its_own_baseline_only(task):
    rows = normal(20_000, 6) + 7
    rows[np.arange(20_000) % 100 > 0, 0] = np.nan
    result = fit(rows, task, 1000)
    assert result.location == pytest.approx(7, abs=0.25) and not result.scatter[0, 1:].any()
    assert result.scatter[0, 0] == pytest.approx(1, abs=0.4)
    assert result.completeness[0] == pytest.approx(0.01)


def test_a_result_made_from_complete_rows_can_score_and_fill_incomplete_ones():
    rows, clean = spoilt(MODELS["3 factors"], [missing(0.4)], 20_000, 0)
    fusion = Fusion(Scatter())
    fusion.update(clean[:5000])
    result = fusion.result()
    assert np.isinf(result.score(rows[:9]).distance).all()
    assert 0.0005 < result.score(rows, missing="keep").outlier.mean() < 0.002
    for row, filled in zip(rows[:9], result.impute(rows[:9]), strict=True):
        mean = predicted(result.spread, row - result.location, np.isnan(row))[0]
        assert (filled - result.location)[np.isnan(row)] == pytest.approx(mean)
