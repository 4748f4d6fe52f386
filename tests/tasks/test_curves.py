import numpy as np
import pytest

from rfm_stream import Curves, InputError, Result, SettingsError
from rfm_stream.simulation import MODELS, CurvesModel
from tests.tasks.shapes import distance, drawn, fused

TRUTH = MODELS["curves"].truth["covariance"]


def walks(count, points):
    return np.random.default_rng(0).normal(size=(count, points)).cumsum(axis=1)


@pytest.mark.parametrize("outliers", [0.15, 0.2, 0.4])
def test_the_default_has_a_fiftieth_of_the_classical_error(outliers):
    curves, labels = drawn("curves", 50_000, outliers=outliers)
    result = fused(Curves(), curves)
    assert distance(result.covariance, TRUTH) < 0.02 * distance(np.cov(curves.T), TRUTH)
    assert result.score(curves).outlier[labels < 0].all()


@pytest.mark.parametrize("size", [0, 1e6])
def test_the_default_does_not_shrink_clean_curves_whatever_their_mean(size):
    mean = size * np.cos(np.arange(20))
    result = fused(Curves(), drawn("curves", 100_000, outliers=0)[0] + mean)
    assert distance(result.covariance, TRUTH) < 0.03
    assert result.mean == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize("points", [48, 100, 150, 200, 201, 500])
def test_principal_components_at_any_length(points):
    curves = walks(2000, points)
    result, covariance = fused(Curves(), curves, 200), np.cov(curves.T)
    values, vectors = np.linalg.eigh(covariance)
    assert result.eigenvalues[:10] == pytest.approx(values[::-1][:10], rel=0.05)
    assert np.abs(result.components[:3] @ vectors[:, :-4:-1]) == pytest.approx(np.eye(3), abs=0.02)
    assert result.variance == pytest.approx(covariance.diagonal(), rel=0.05)
    assert result.components.shape == (20, points)
    assert ("covariance" in result) == (points <= 200)
    if points <= 200:
        assert distance(result.covariance, covariance) < 0.03


def test_the_estimate_of_a_long_curve_grows_with_its_length_only():
    short, long = (Curves(curve_length=n).bind(("a",), 1000).size for n in (1000, 10_000))
    assert long < 10 * short < 10 * 50 * 1000


@pytest.mark.parametrize(("rule", "used"), [("deepest", 1), ("deepest40", 8)])
def test_the_papers_rules_equal_plain_numpy(rule, used):
    def deepest(points, norm):
        units = [[(q - p) / (norm(q - p) or 1) for q in points] for p in points]
        order = np.argsort([norm(np.mean(each, axis=0)) for each in units])
        return np.mean(np.array(points)[order[:used]], axis=0)

    curves, task = drawn("curves", 2000)[0], Curves(estimator="trimmed", fusion=rule)
    singles = [fused(task, window, 100) for window in curves.reshape(20, 100, 20)]
    result = fused(task, curves, 100)
    assert result.used == used
    assert result.mean == pytest.approx(deepest([one.mean for one in singles], np.linalg.norm))
    expected = deepest([one.covariance for one in singles], lambda m: np.linalg.norm(m, np.inf))
    assert result.covariance == pytest.approx(expected)


@pytest.mark.parametrize("points", [150, 300])
@pytest.mark.parametrize("rule", ["reweighted", "deepest"])
def test_bad_windows_of_long_curves_are_left_out(points, rule):
    model = CurvesModel(points)
    curves = model.draw(np.random.default_rng(0), np.zeros(2000, dtype=bool)).rows
    curves[:400] *= 1e6
    largest = np.linalg.eigvalsh(model.truth["covariance"])[-1]
    assert fused(Curves(fusion=rule), curves, 200).eigenvalues[0] == pytest.approx(largest, rel=0.2)


def test_a_window_that_differs_only_in_its_correlations_is_outlying():
    curves = walks(4000, 20)
    curves[-200:] = np.random.default_rng(1).permuted(curves[-200:], axis=0)
    result = fused(Curves(), curves, 200)
    assert (result.used, result.newest["outlying"]) == (19, True)


@pytest.mark.parametrize("points", [20, 48, 300])
def test_new_clean_curves_are_flagged_at_the_sensitivity_and_a_spike_is_found(points):
    curves = walks(40_000, points)
    result = fused(Curves(), curves[:10_000], 200)
    assert 0.0003 < result.score(curves[10_000:]).outlier.mean() < 0.003
    spiked = curves[:100] + 8 * np.sqrt(result.variance) * (np.arange(points) == 11)
    assert result.score(spiked).outlier.mean() > 0.95


def test_the_distance_of_short_curves_is_mahalanobiss():
    curves = walks(1000, 6)
    result = fused(Curves(), curves)
    centred = curves - result.mean
    squares = (centred * np.linalg.solve(result.covariance, centred.T).T).sum(axis=1)
    assert result.score(curves).distance == pytest.approx(np.sqrt(squares), rel=1e-4)


def test_a_series_gives_the_result_of_its_curves():
    curves = walks(300, 12)
    folded, whole = (
        fused(Curves(curve_length=12), curves.ravel(), 100),
        fused(Curves(), curves, 100),
    )
    assert np.array_equal(folded.covariance, whole.covariance)
    assert np.array_equal(folded.score(curves.ravel()).distance, whole.score(curves).distance)


def test_the_stored_layout():
    curves = np.array([[0.0, 0], [2, 4], [0, 0], [2, 4], [1, 2]])
    estimate = Curves(estimator="trimmed", trim=0).bind(("a", "b"), 5).estimate(curves[None])
    assert estimate[0] == pytest.approx([1, 2, 0.8, 3.2, 0, 0.8, 1.6, 3.2, *curves.ravel()])


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"estimator": "mcd"}, "reweighted, trimmed"),
        ({"fusion": "mean"}, "deepest"),
        ({"trim": 0.7}, "--trim"),
        ({"curve_length": -4}, "--curve-length"),
    ],
)
def test_wrong_settings_say_what_would_work(wrong, words):
    with pytest.raises(SettingsError, match=words):
        Curves(**wrong)


def test_a_damaged_result_is_refused():
    fields = fused(Curves(), walks(100, 4)).to_dict()
    metrics = [fields["metric"] | wrong for wrong in ({"residual": 0}, {"axes": [[1.0]]})]
    for metric in (*metrics, None, {}):
        with pytest.raises(InputError):
            Result.from_dict(fields | {"metric": metric})
