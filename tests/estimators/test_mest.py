import numpy as np
import pytest
from scipy import stats

from rfm_stream import Scatter
from rfm_stream.estimators.scatter.mest import biweight_shape
from rfm_stream.simulation import ScatterModel
from tests.tasks.centred_tools import fit, normal

MEST = Scatter(estimator="mest")


def plain_mest(rows, mean, covariance):
    count, width = rows.shape
    half = (count + width + 1) // 2
    flat, ramp = biweight_shape(width, min(0.45, (count - width) / (2 * count)))
    for _ in range(200):
        offsets = rows - mean
        squared = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
        squared *= stats.chi2(width).ppf(half / (count + 1)) / np.sort(squared)[half - 1]
        weights = (1 - np.clip((np.sqrt(squared) - flat) / max(ramp, 1e-300), 0, 1) ** 2) ** 2
        mean = weights @ rows / weights.sum()
        covariance = width * (weights * (rows - mean).T) @ (rows - mean) / (weights @ squared)
    return mean, covariance


def test_the_shape_of_the_weights_solves_the_breakdown_equation():
    flats = [biweight_shape(rank, 0.45)[0] for rank in range(2, 6)]
    assert flats == pytest.approx([1.243673, 2.090929, 2.718336, 3.240491], abs=1e-5)
    assert biweight_shape(6, 0.45) == (pytest.approx(stats.chi(6).ppf(0.95)), 0)


@pytest.mark.parametrize("count", [80, 600])
@pytest.mark.parametrize("width", [1, 2, 5, 7])
def test_the_estimate_is_a_fixed_point_of_the_plain_iteration(width, count):
    rows = normal(count, width) @ (np.eye(width) + 0.3)
    rows[: count // 5] += 30
    result = fit(rows, MEST)
    mean, covariance = plain_mest(rows, result.location, result.scatter)
    assert np.abs(mean).max() < 1
    np.testing.assert_allclose(result.location, mean, atol=0.01)
    np.testing.assert_allclose(result.scatter, covariance, atol=0.01)


@pytest.mark.parametrize(("share", "published"), [(0.2, 0.2381), (0.4, 0.8059)])
def test_the_scatter_error_is_the_papers(share, published):
    random, model = np.random.default_rng(0), ScatterModel()
    rows = model.draw(random, random.random(300_000) < share).rows
    scatter = fit(rows, Scatter(estimator="mest", fusion="deepest40"), 1000).scatter
    truth = model.truth["scatter"]
    error = np.linalg.norm(scatter - truth) / np.linalg.norm(truth)
    assert error == pytest.approx(published, abs=0.02)
