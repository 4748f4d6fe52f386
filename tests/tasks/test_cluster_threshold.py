import numpy as np
import pytest

from rfm_stream import Clusters
from rfm_stream.scoring.threshold.clusters import directions
from rfm_stream.simulation import simulate
from tests.tasks.centred_tools import fit, normal


@pytest.mark.parametrize("scales", [[1] * 20, [9] + [1] * 5, [4] * 4 + [1] * 16])
def test_directions_are_those_of_the_covariance(scales):
    rows, variances = normal(20_000, len(scales)) * scales, np.square(scales)
    expected = variances.sum() ** 2 / (variances**2).sum()
    found = directions(rows, np.linalg.norm(rows, axis=1), np.inf)
    assert found == pytest.approx(expected, abs=0.6)


def test_diffuse_noise_is_not_taken_for_a_heavy_tail():
    rows, labels = map(
        np.concatenate, zip(*simulate("clusters", 50_000, outliers=0.2), strict=True)
    )
    result = fit(rows, Clusters(trim=0.25), 1000)
    assert result.threshold < 6
    assert result.score(rows[labels >= 0]).outlier.mean() < 0.001


@pytest.mark.parametrize("shape", ["heavy", "one wide", "curves"])
def test_clean_clusters_that_are_not_round_and_normal_are_not_flagged(shape):
    random = np.random.default_rng(1)
    rows, groups = normal(30_000, 20), random.integers(3, size=(30_000, 1))
    rows = {
        "heavy": rows / np.sqrt(random.chisquare(6, groups.shape) / 6),
        "one wide": rows * np.where(groups == 0, 3, 1),
        "curves": rows.cumsum(axis=1),
    }[shape] + 100 * groups
    assert fit(rows, Clusters(), 1000).score(rows).outlier.mean() < 0.01
