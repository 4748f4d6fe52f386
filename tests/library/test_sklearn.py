import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn import clone
from sklearn.cluster import KMeans
from sklearn.covariance import EmpiricalCovariance, MinCovDet
from sklearn.datasets import load_digits, load_iris, make_blobs
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from sklearn.utils import estimator_checks

from rfm_stream.simulation import ScatterModel
from rfm_stream.sklearn import FusedCovariance, FusedEnvelope, FusedKMeans, FusedPCA, FusedRegressor

pytestmark = pytest.mark.filterwarnings("ignore:the covariance is not of full rank")
ESTIMATORS = [FusedCovariance(), FusedEnvelope(), FusedKMeans(), FusedPCA()]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)


def drawn(count, columns=5, share=0.2, seed=0):
    """The outliers come first."""
    flags = np.arange(count) < share * count
    return ScatterModel(columns).draw(np.random.default_rng(seed), flags).rows


def error(model):
    truth = ScatterModel(len(model.covariance_)).truth["scatter"]
    return norm(model.covariance_ - truth) / norm(truth)


def with_gaps(rows, share=0.1):
    return np.where(np.random.default_rng(1).random(rows.shape) < share, np.nan, rows)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, FusedRegressor()], ids=repr)
def test_scikit_learns_checks_pass(estimator):
    outcomes = estimator_checks.check_estimator(estimator, on_skip=None)
    # That one runs only where SCIPY_ARRAY_API is set.
    unpassed = {each["check_name"] for each in outcomes if each["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}
    estimator_checks.check_dataframe_column_names_consistency("", estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS[2:], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_transformers_name_their_output(estimator, check):
    check(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    ("estimator", "name", "values", "best"),
    [
        (FusedCovariance(), "assume_centered", [True, False], False),
        (FusedEnvelope(), "contamination", [0.3, 0.1, 0.01], 0.01),
        (FusedKMeans(), "n_clusters", [1, 3], 3),
        (FusedPCA(), "n_components", [1, 4], 4),
    ],
)
def test_in_a_pipeline_under_a_search_and_after_pickling(estimator, name, values, best):
    rows = pd.DataFrame(np.random.default_rng(0).exponential(size=(900, 4)) ** 0.5 @ np.tri(4))
    rows.columns = list("abcd")
    pipeline = make_pipeline(RobustScaler(with_centering=False), estimator)
    key, labels = f"{pipeline.steps[-1][0]}__{name}", np.ones(len(rows))
    search = GridSearchCV(pipeline, {key: values}, cv=3, error_score="raise").fit(rows, labels)
    assert search.best_params_ == {key: best}
    assert pickle.loads(pickle.dumps(search)).score(rows, labels) == search.score(rows, labels)


@pytest.mark.parametrize(("count", "columns"), [(50, 2), (50, 20), (200, 5), (200, 50)])
@pytest.mark.parametrize("share", [0, 0.4])
def test_the_covariance_of_few_rows_is_nearly_that_of_the_clean_ones(count, columns, share):
    samples = [drawn(count, columns, share, seed) for seed in range(20)]
    ours = sum(error(FusedCovariance().fit(rows)) for rows in samples)
    clean = sum(error(EmpiricalCovariance().fit(rows[int(share * count) :])) for rows in samples)
    assert ours <= 1.25 * clean


def test_it_agrees_with_mincovdet():
    rows = drawn(400)
    ours, peer = FusedCovariance().fit(rows), MinCovDet(random_state=0).fit(rows)
    assert_allclose(ours.covariance_, peer.covariance_, atol=0.15)
    assert (ours.support_ == peer.support_).mean() > 0.97


@pytest.mark.parametrize("count", [999, 1001, 1999, 7777])
def test_sorted_rows_of_any_number_are_all_used(count):
    rows = drawn(count, share=0.4)
    model = FusedCovariance(store=2).fit(rows[rows[:, 0].argsort()])
    clean = EmpiricalCovariance().fit(rows[np.arange(count) >= 0.4 * count])
    assert_allclose(model.covariance_, clean.covariance_, atol=0.03)
    assert_allclose(model.raw_covariance_, clean.covariance_, atol=0.15)
    result = model.result_
    assert (result.records, result.stored) == (count, result.sequence)
    assert count <= result.window * result.stored < count + result.stored


def test_distances_and_likelihoods_are_those_of_scikit_learn():
    rows = drawn(3000) * [1, 10, 100, 1, 1]
    model, peer = FusedCovariance().fit(rows), EmpiricalCovariance().fit(rows)
    peer.location_, peer.covariance_ = model.location_, model.covariance_
    peer.precision_ = np.linalg.inv(model.covariance_)
    assert_allclose(model.precision_, peer.precision_)
    assert_allclose(model.dist_, peer.mahalanobis(rows))
    assert model.score(rows) == pytest.approx(peer.score(rows))
    assert model.support_[:600].sum() == 0
    assert model.support_[600:].mean() == pytest.approx(0.975, abs=0.01)
    lean = FusedCovariance(store_precision=False, n_jobs=2).fit(rows)
    assert lean.precision_ is None
    assert_array_equal(lean.get_precision(), model.precision_)


def test_units_flags_and_flat_columns():
    rows = drawn(4000, 3) * [1e-9, 1, 1e9]
    flag = np.arange(4000) % 12 == 0
    with pytest.warns(UserWarning, match="not of full rank; no spread.*x4"):
        model = FusedCovariance().fit(np.c_[rows, flag, np.full(4000, 0.1)])
    assert_allclose(model.precision_.diagonal()[:3] * [1e-18, 1, 1e18], 1.07, rtol=0.1)
    assert model.covariance_[3, 3] == pytest.approx(flag.var(), rel=0.3)
    assert (model.location_[4], model.covariance_[4, 4]) == (0.1, 0)


def test_a_known_centre():
    model = FusedCovariance(assume_centered=True).fit(drawn(20_000, 2) + np.array([1, 0]))
    assert_array_equal(model.location_, 0)
    assert_allclose(model.covariance_, [[2, 0.2], [0.2, 1]], atol=0.1)


def test_it_serves_as_another_estimators_covariance():
    rows, labels = load_iris(return_X_y=True)
    spoilt = np.where(np.arange(150)[:, None] % 10 == 0, rows * [1, 1, 30, -30], rows)
    model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=FusedCovariance())
    clean = LinearDiscriminantAnalysis(store_covariance=True).fit(rows, labels)
    assert_allclose(model.fit(spoilt, labels).covariance_, clean.covariance_, atol=0.05)


def test_the_envelope_flags_its_share_or_finds_it():
    rows = drawn(5000, share=0.3)
    assert (FusedEnvelope(contamination=0.35).fit_predict(rows) == -1).sum() == 1750
    flagged = FusedEnvelope(contamination="auto").fit_predict(rows) == -1
    assert flagged[:1500].all()
    assert flagged[1500:].mean() < 0.004


def test_pca_of_spoilt_rows_is_pca_of_the_clean_ones():
    random = np.random.default_rng(0)
    rows = random.normal(size=(6000, 4)) * [8, 4, 2, 1] @ np.linalg.qr(random.random((4, 4)))[0] + 5
    ours = FusedPCA(0.9, whiten=True).fit(np.vstack([rows, np.full((2000, 4), 300)]))
    peer = PCA(0.9, whiten=True).fit(rows)
    assert ours.n_components_ == peer.n_components_ == 2
    for name in (
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "mean_",
        "noise_variance_",
    ):
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=0.02, atol=0.01)
    assert_allclose(ours.transform(rows), peer.transform(rows), atol=0.05)
    assert_allclose(ours.inverse_transform([[1, -1]]), peer.inverse_transform([[1, -1]]), atol=0.1)
    assert ours.score(rows) == pytest.approx(PCA(2).fit(rows).score(rows), abs=0.01)


@pytest.mark.parametrize("columns", [40, 300])
def test_pca_of_more_columns_than_rows(columns):
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, columns)) + random.normal(0, 3, (30, 1))
    rows[:5] += 100 * (-1) ** np.arange(columns)
    model = FusedPCA().fit(rows)
    assert model.components_.shape == (30, columns)
    assert abs(model.components_[0] @ PCA(1).fit(rows[5:]).components_[0]) > 0.99


def test_k_means_finds_sorted_clusters_among_outliers():
    rows, truth = make_blobs(
        [3000, 2000, 1500], centers=[[0, 0], [9, 0], [0, 9]], shuffle=False, random_state=0
    )
    spoilt = np.vstack([rows, 1e4 * np.random.default_rng(0).standard_cauchy((500, 2))])
    model = FusedKMeans(3).fit(spoilt)
    assert_allclose(model.cluster_centers_, [[0, 0], [9, 0], [0, 9]], atol=0.1)
    assert adjusted_rand_score(truth, model.labels_[:6500]) > 0.99
    assert_array_equal(model.labels_, model.transform(spoilt).argmin(axis=1))
    assert model.support_.sum() == 6300
    assert model.score(spoilt) == pytest.approx(-model.inertia_)
    marked = FusedKMeans(3, outlier_label=-1).fit_predict(spoilt) == -1
    assert marked[6500:].all()
    assert marked[:6500].mean() < 0.005


def test_untrimmed_k_means_is_as_tight_as_scikit_learns_where_there_are_no_gaps():
    rows = np.random.default_rng(0).random((8000, 3))
    assert FusedKMeans(trim=0).fit(rows).inertia_ < 1.01 * KMeans(random_state=0).fit(rows).inertia_


def test_missing_cells_cost_no_row():
    rows = with_gaps(drawn(6000))
    rows[-1] = np.nan
    model = FusedEnvelope(contamination="auto").fit(rows)
    assert error(model) < 0.07
    assert model.n_samples_seen_ == 5999
    flagged = model.predict(rows) == -1
    assert flagged[:1200].mean() > 0.995
    assert flagged[1200:].mean() < 0.004
    assert model.support_[1200:].mean() == pytest.approx(0.975, abs=0.015)
    assert (FusedEnvelope(contamination=0.3).fit_predict(rows) == -1).sum() == 1801
    law = multivariate_normal(model.location_[:2], model.covariance_[:2, :2])
    likelihood = FusedCovariance.score(model, [[1, 2, np.nan, np.nan, np.nan]])
    assert likelihood == pytest.approx(law.logpdf([1, 2]))


def test_transformers_use_the_cells_that_a_row_has():
    line = (
        np.random.default_rng(0).normal(size=(3000, 3)) * 0.05 + np.linspace(-3, 3, 3000)[:, None]
    )
    pca = FusedPCA(1).fit(with_gaps(line))
    assert pca.transform([[2, np.nan, np.nan]]) == pytest.approx(2 * np.sqrt(3), abs=0.15)
    rows, truth = make_blobs(3000, centers=[[0, 0, 0], [9, 9, 9]], random_state=0)
    assert adjusted_rand_score(truth, FusedKMeans(2).fit_predict(with_gaps(rows))) > 0.99


@each_estimator
def test_partial_fit_learns_from_batches_of_any_size(estimator):
    rows, model = drawn(6000, share=0.05), clone(estimator)
    np.random.default_rng(0).shuffle(rows)
    for batch in np.split(rows, [40, 41, 300, 1200, 1201, 4000]):
        model.partial_fit(batch)
    assert (model.n_samples_seen_, model.result_.records) == (6000, 6000)
    centre = model.result_.fields.get("location", getattr(model, "cluster_centers_", None))
    assert_allclose(np.reshape(centre, (-1, 5)).mean(axis=0), 0, atol=0.3)
    assert model.fit(rows[:100]).n_samples_seen_ == 100


def test_partial_fit_goes_on_from_fit_and_follows_a_lasting_change():
    model = FusedEnvelope(store=5).fit(drawn(3000, share=0))
    later = drawn(8000, share=0, seed=1) + 30
    assert model.partial_fit(later[:1000]).location_ == pytest.approx([0] * 5, abs=0.1)
    for batch in np.split(later[1000:], 14):
        model.partial_fit(batch)
    assert model.location_ == pytest.approx([30] * 5, abs=0.1)
    assert (model.predict(later[-5000:]) == -1).mean() == pytest.approx(0.1, abs=0.001)


@each_estimator
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frames_names_reach_the_result(estimator, frame):
    model = clone(estimator).fit(frame(dict(zip("abc", drawn(200, 3).T, strict=True))))
    assert list(model.feature_names_in_) == model.result_.columns == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("estimator", "rows", "cause"),
    [
        (FusedCovariance(), [[1, np.inf]] * 9, "infinity"),
        (FusedCovariance(), np.full((50, 2), np.nan), "n_samples=0"),
        (FusedCovariance(estimator="mean"), drawn(50), "no estimator 'mean'"),
        (FusedCovariance(window=0), drawn(50), "window"),
        (FusedEnvelope(contamination=0.7), drawn(50), "contamination"),
        (FusedEnvelope(contamination="some"), drawn(50), "contamination"),
        (FusedKMeans(60), drawn(50), "at least 68 rows"),
        (FusedKMeans(trim=0.9), drawn(50), "trim"),
        (FusedPCA(6), drawn(50), "n_components"),
    ],
)
def test_mistakes_are_value_errors_and_leave_it_unfitted(estimator, rows, cause):
    with pytest.raises(ValueError, match=cause):
        estimator.fit(rows)
    with pytest.raises(NotFittedError):
        getattr(estimator, "mahalanobis", getattr(estimator, "transform", None))(rows)


def test_whitening_leaves_a_component_without_variance_as_it_is():
    digits = load_digits().data
    assert np.abs(FusedPCA(whiten=True).fit_transform(digits)).max() < 1000


def test_minkas_rule_chooses_as_many_components_as_in_pca():
    random = np.random.default_rng(0)
    rows = random.normal(size=(5000, 4)) @ random.normal(size=(4, 12))
    rows += 0.3 * random.normal(size=rows.shape)
    assert PCA("mle").fit(rows).n_components_ == 4
    rows[::10] += 40
    assert FusedPCA("mle").fit(rows).n_components_ == 4
    with pytest.raises(ValueError, match="'mle'"):
        FusedPCA("most").fit(rows)


def test_the_regressor_resists_bad_rows_and_knows_its_errors():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"y": random.normal(size=20_000), "flag": random.random(20_000) < 0.02})
    target = 1 + 2 * frame["y"] + 3 * frame["flag"] + random.normal(size=20_000)
    frame.loc[::5, "y"] += 20
    model = FusedRegressor().fit(frame, target)

    errors = model.result_.standard_errors
    assert np.all(np.abs(model.coef_ - [2, 3]) < 3 * errors["coefficients"])
    assert abs(model.intercept_ - 1) < 3 * errors["intercept"] < 0.05
    assert model.result_.predictors == ["y", "flag"]
    new = pd.DataFrame({"y": [1, np.nan], "flag": [1, 0]})
    assert_allclose(model.predict(new), [6, 1], atol=0.2)
