import itertools

import numpy as np
import pytest

from rfm_stream.errors import SettingsError
from rfm_stream.simulation import MODELS, OUTLIER, simulate


def drawn(model, rows, **settings):
    return [np.concatenate(part) for part in zip(*simulate(model, rows, **settings), strict=True)]


@pytest.mark.parametrize("model", MODELS)
def test_a_seed_fixes_the_stream_whatever_its_length(model):
    short, long = drawn(model, 9000, seed=3)[0], drawn(model, 20_000, seed=3)[0]
    assert short.shape == (9000, len(MODELS[model].columns))
    assert np.array_equal(short, long[:9000])
    assert not np.array_equal(short, drawn(model, 9000, seed=4)[0])


@pytest.mark.parametrize("model", MODELS)
def test_the_default_share_of_outliers(model):
    labels = drawn(model, 50_000)[1]
    assert np.mean(labels == OUTLIER) == pytest.approx(MODELS[model].outliers, abs=0.01)


@pytest.mark.parametrize("model", ["scatter", "curves"])
def test_clean_rows_follow_the_truth(model):
    rows, labels = drawn(model, 100_000)
    mean, covariance = MODELS[model].truth.values()
    assert rows[labels == 0].mean(axis=0) == pytest.approx(mean, abs=0.03)
    assert np.cov(rows[labels == 0].T) == pytest.approx(covariance, abs=0.04)


def test_noise_stays_out_of_the_circles_that_hold_three_quarters_of_each_cluster():
    rows, labels = drawn("clusters", 50_000)
    distances = np.linalg.norm(rows[:, None] - MODELS["clusters"].truth["centres"], axis=2)
    radius = distances[labels == OUTLIER].min()
    for cluster in range(3):
        inside = distances[labels == cluster, cluster] < radius
        assert inside.mean() == pytest.approx(0.75, abs=0.02)


def test_a_burst_is_a_whole_run_even_across_blocks():
    labels = drawn("scatter", 300_000, outliers=0, bursts=0.3, burst_length=600)[1]
    shares = (labels == OUTLIER).reshape(-1, 600).mean(axis=1)
    assert set(shares) == {0, 1}
    assert shares.mean() == pytest.approx(0.3, abs=0.06)


def test_drift_is_movement_per_million_rows():
    moved = drawn("scatter", 20_001, drift=100)[0] - drawn("scatter", 20_001)[0]
    assert moved[[0, -1], 0] == pytest.approx([0, 2])


def test_no_row_count_means_no_end():
    assert len(list(itertools.islice(simulate("clusters", None), 30))) == 30
    assert list(simulate("clusters", 0)) == []


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"model": "blobs"}, "scatter, curves, clusters"),
        ({"rows": -1}, "--rows"),
        ({"outliers": 20}, "--outliers"),
        ({"bursts": float("nan")}, "--bursts"),
        ({"burst_length": 0}, "--burst-length"),
        ({"drift": float("inf")}, "--drift"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_wrong_settings_are_refused_before_the_first_block(wrong, named):
    with pytest.raises(SettingsError, match=named):
        simulate(**{"model": "scatter", "rows": 10, **wrong})
