import numpy as np
import pytest

from rfm_stream.estimators.curves import reweighted, trimmed
from rfm_stream.estimators.curves.operator import BINS, RANK, OperatorLayout, save
from rfm_stream.estimators.curves.subspace import leading_axes, orthonormalise
from rfm_stream.estimators.numerics import average
from rfm_stream.simulation import CurvesModel


def estimated(estimator, curves, trim):
    layout = OperatorLayout(curves.shape[1])
    estimate = np.empty((1, layout.end))
    estimator.estimate(curves[None], trim, estimate)
    return estimate[0], layout


def drawn(count, points, outliers=0.0):
    return CurvesModel(points).draw(np.random.default_rng(0), np.arange(count) < outliers * count)[
        0
    ]


def steps_one_to_four(curves, trim):
    """With the operators written out."""
    operators = np.array([np.outer(curve, curve) for curve in curves])
    distances = np.array([np.linalg.norm(operators - one, axis=(1, 2)) for one in operators])
    r = min(int((1 - trim) * len(curves) + 1e-9) + 1, len(curves))
    neighbours = np.argsort(distances, axis=1)[:, :r]
    gamma = np.argmin(np.sort(distances, axis=1)[:, r - 1])
    return operators[neighbours[gamma]].mean(axis=0), r


@pytest.mark.parametrize(
    ("count", "points", "trim"),
    [(300, 20, 0.2), (300, 20, 0.5), (129, 7, 0.05), (64, 40, 0.25), (7, 3, 0.3), (50, 5, 0.0)],
)
@pytest.mark.parametrize("ring", [False, True])
def test_trimmed_equals_the_papers_steps(count, points, trim, ring):
    curves = drawn(count, points, 0.15)
    if ring:  # no curve is near zero, so a small one does not win
        curves += np.where(np.arange(count) % 2, 9, -9)[:, None]
    estimate, layout = estimated(trimmed, curves + 50, trim)
    centred = curves + 50 - estimate[layout.mean]
    covariance, kept = steps_one_to_four(centred, trim)
    assert estimate[layout.triangle] == pytest.approx(covariance[np.tril_indices(points)])
    assert estimate[layout.trimmed] == pytest.approx(1 - kept / count)
    nearest = np.argsort((centred**2).sum(axis=1))[:kept]
    assert centred[nearest].mean(axis=0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", ["smooth", "noisy", "walk", "white"])
def test_reweighted_keeps_clean_curves_with_as_many_points_as_curves(kind):
    noise = np.random.default_rng(1).normal(size=(200, 200))
    smooth = drawn(200, 200)
    kinds = {
        "smooth": smooth,
        "noisy": smooth + noise / 10,
        "walk": noise.cumsum(1),
        "white": noise,
    }
    estimate, layout = estimated(reweighted, kinds[kind], 0.5)
    assert estimate[layout.trimmed] <= 0.05


@pytest.mark.parametrize("kind", ["six deviations", "small wave"])
def test_reweighted_finds_outliers_that_are_not_large(kind):
    curves, times = drawn(1000, 20), np.linspace(0, 1, 20)
    waves = {
        "six deviations": 6 * 2**0.5 * np.sin(2 * np.pi * times),
        "small wave": np.sin(53 * times) / 2,
    }
    curves[:200] += waves[kind]
    estimate, layout = estimated(reweighted, curves, 0.5)
    assert estimate[layout.trimmed] == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("points", [1, 20, 100, 101, 300])
def test_what_is_saved_equals_plain_numpy(points):
    curves, layout = drawn(90, points) + 3, OperatorLayout(points)
    kept, estimate = np.arange(90) % 3 > 0, np.empty(layout.end)
    average(curves, kept, 0, estimate[layout.mean])
    save(curves, kept, 1, estimate)
    covariance = coarse = np.atleast_2d(np.cov(curves[kept].T))
    if layout.low_rank:
        factors = estimate[layout.factors].reshape(RANK, points)
        assert np.abs(factors.T @ factors - covariance).max() < 1e-9
        stretches = np.split(curves[kept], np.arange(1, BINS) * points // BINS, axis=1)
        coarse = np.cov([stretch.mean(axis=1) for stretch in stretches])
    assert estimate[layout.mean] == pytest.approx(curves[kept].mean(axis=0))
    assert estimate[layout.variances] == pytest.approx(covariance.diagonal())
    assert estimate[layout.triangle] == pytest.approx(coarse[np.tril_indices(layout.order)])


def test_leading_axes_equal_the_singular_vectors():
    curves = np.random.default_rng(0).normal(size=(100, 30)) * 0.3 ** np.arange(30)
    overlap = leading_axes(curves, 5) @ np.linalg.svd(curves)[2][:5].T
    assert np.abs(overlap) == pytest.approx(np.eye(5), abs=0.02)


def test_a_dependent_vector_becomes_zero():
    vectors = np.array([[1.0, 2, 3], [0.1, 0.2, 0.3], [1, 2, 3 + 1e-9]])
    orthonormalise(vectors)
    assert vectors @ vectors.T == pytest.approx(np.diag([1, 0, 1]))
