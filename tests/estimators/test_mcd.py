import numpy as np
import pytest
from scipy import stats

from rfm_stream import Scatter
from rfm_stream.estimators.scatter.cutoffs import normal_cutoffs
from rfm_stream.simulation import ScatterModel
from tests.tasks.centred_tools import estimate, fit, normal

TRUTH = ScatterModel().truth["scatter"]


def paper_rows(count, share):
    random = np.random.default_rng(0)
    return ScatterModel().draw(random, random.random(count) < share).rows


def error(scatter):
    return np.linalg.norm(scatter - TRUTH) / np.linalg.norm(TRUTH)


def test_the_estimate_is_the_corrected_covariance_of_the_rows_inside_its_own_ellipsoid():
    rows = paper_rows(1000, 0.2)
    result = fit(rows)
    offsets = rows - result.location
    order = np.argsort((offsets * np.linalg.solve(result.scatter, offsets.T).T).sum(axis=1))
    kept = rows[order[: round(1000 * (1 - result.newest["trimmed"]))]]
    factor = 0.975 / stats.chi2(7).cdf(stats.chi2(5).ppf(0.975)) / (1 + 0.44 / len(kept))
    assert len(kept) == pytest.approx(0.975 * 800, abs=25)
    np.testing.assert_allclose(result.location, kept.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(result.scatter, factor * np.cov(kept.T), atol=1e-12)


@pytest.mark.parametrize(("rank", "kept"), [(1, 30), (5, 60), (5, 800), (30, 60)])
def test_cutoffs_are_beta_and_f_quantiles(rank, kept):
    inside, outside = normal_cutoffs(stats.chi2(rank).ppf(0.975), rank, kept)
    beta = stats.beta(rank / 2, (kept - rank - 1) / 2).ppf(0.975) * (kept - 1) ** 2 / kept
    f = stats.f(rank, kept - rank).ppf(0.975) * rank * (kept - 1 / kept) / (kept - rank)
    assert inside == pytest.approx(beta, rel=0.01)
    assert outside == pytest.approx(f, rel=0.04)


@pytest.mark.parametrize("share", [0.2, 0.4])
def test_distant_outliers_leave_no_bias(share):
    result = fit(paper_rows(10**6, share), window=1000)
    assert np.linalg.norm(result.location) <= 0.005
    assert error(result.scatter) <= 0.01


@pytest.mark.parametrize("direction", [[1, 0, 0, 0, 0], [1, 1, 1, 1, 1], [1, -1, 0, 0, 0]])
@pytest.mark.parametrize("width", [1, 0.1, 0])
@pytest.mark.parametrize("distance", [6, 8, 12])
def test_near_outliers_are_left_out(distance, width, direction):
    rows = paper_rows(30_000, 0)
    unit = direction / np.sqrt(direction @ np.linalg.solve(TRUTH, direction))
    rows[::5] = rows[::5] * width + distance * unit
    assert error(fit(rows, window=1000).scatter) <= 0.05


@pytest.mark.parametrize("share", [0.1, 0.35])
def test_a_tight_group_near_the_medians_but_off_the_correlation_is_found(share):
    windows = normal(20, 1000, 5) * 0.1**0.5 + normal(20, 1000, 1, seed=1) * 0.9**0.5
    count = int(1000 * share)
    windows[:, :count] = windows[:, :count] * 0.1 + np.array([1, -1, 0, 0, 0]) * 8 * 0.05**0.5
    locations = estimate(Scatter(), windows)[1]
    assert np.abs(locations[:, 0] - locations[:, 1]).max() < 0.1


@pytest.mark.parametrize("share", [0, 0.2, 0.4])
def test_windows_of_100_have_no_bias(share):
    scatter = fit(paper_rows(200_000, share), window=100).scatter
    assert scatter.trace() / 5 == pytest.approx(1, abs=0.01)
