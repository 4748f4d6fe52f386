import numpy as np
import pytest

from benchmarks.accuracy.errors import matching_error
from rfm_stream import Clusters, Fusion, InputError, Result, SettingsError
from rfm_stream.simulation import MODELS
from tests.tasks.shapes import drawn, fused

TRUTH = MODELS["clusters"].truth["centres"]


def results(rows, task, window, store):
    fusion = Fusion(task, window, store, workers=1)
    for part in rows.reshape(-1, window, rows.shape[1]):
        fusion.update(part)
        yield fusion.result()


def order(centres, truth):
    return np.linalg.norm(centres[:, None] - truth, axis=2).argmin(axis=1)


@pytest.mark.parametrize(("trim", "paper"), [(0.2, 0.1591), (0.35, 0.1071), (0.45, 0.1355)])
def test_the_papers_matching_error(trim, paper):
    rows, labels = drawn("clusters", 115_000)
    result = fused(Clusters(3, trim=trim), rows, 1150)
    assert matching_error(labels, result.score(rows).cluster) < paper + 0.01


def test_centres_weights_and_labels_agree():
    rows = drawn("clusters", 50_000, outliers=0)[0]
    result = fused(Clusters(trim=0.02), rows)
    places, scores = order(result.centres, TRUTH), result.score(rows)
    distances = np.linalg.norm(rows[:, None] - result.centres, axis=2)
    assert result.centres == pytest.approx(TRUTH[places], abs=0.1)
    assert result.weights == pytest.approx(MODELS["clusters"].truth["weights"][places], abs=0.01)
    assert scores.distance == pytest.approx(distances.min(axis=1))
    inside = scores.distance <= result.radius
    assert np.array_equal(scores.cluster, np.where(inside, distances.argmin(axis=1), -1))
    assert inside.mean() == pytest.approx(0.98, abs=0.003)


def test_clusters_that_circle_each_other_keep_their_indices():
    angles = np.linspace(0, 2 * np.pi, 200).repeat(150)[:, None] + [0, 2.1, 4.2]
    truths = 10 * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    random = np.random.default_rng(0)
    rows = truths[np.arange(30_000), random.integers(3, size=30_000)]
    rows += random.normal(size=rows.shape)
    seen = zip(results(rows, Clusters(), 150, 10), truths[::150], strict=True)
    assert len({tuple(order(result.centres, truth)) for result, truth in seen}) == 1


@pytest.mark.parametrize("moved", [TRUTH + 100, TRUTH * [-3, 1] + 4, [[0, 0], [0, 10], [50, 50]]])
def test_a_jump_is_followed_within_one_store(moved):
    rows, labels = drawn("clusters", 24_000, outliers=0)
    rows[12_000:] += (moved - TRUTH)[labels[12_000:]]
    centres = list(results(rows, Clusters(), 400, 30))[-1].centres
    assert sorted(order(centres, moved)) == [0, 1, 2]
    assert centres == pytest.approx(np.array(moved)[order(centres, moved)], abs=0.15)


@pytest.mark.parametrize("trim", [0.1, 0.25])
def test_outliers_eight_deviations_away_are_flagged(trim):
    random = np.random.default_rng(0)
    truth, angles = 4 * TRUTH, random.uniform(0, 2 * np.pi, 10_000)
    rows = truth[random.integers(3, size=50_000)] + random.normal(size=(50_000, 2))
    rows[::5] += 8 * np.column_stack([np.cos(angles), np.sin(angles)])
    result = fused(Clusters(trim=trim), rows)
    flagged = result.score(rows).outlier
    assert flagged[::5].mean() > 0.95
    assert flagged[1::5].mean() < 0.003
    assert ("--trim" in " ".join(result.notes)) == (trim < 0.2)


def test_a_series_is_folded_into_curves_and_its_points_are_named():
    random = np.random.default_rng(0)
    days = np.where(np.arange(700)[:, None] % 7 < 5, np.arange(24), 5) + random.normal(
        size=(700, 24)
    )
    days[-35:, 3] += 4
    result = fused(Clusters(2, curve_length=24), days.ravel(), 35)
    assert result.weights == pytest.approx([5 / 7, 2 / 7], abs=0.03)
    assert result.newest["columns"] == ["x1[3]"]


def test_images_are_compared_by_the_mean_of_their_centres():
    random = np.random.default_rng(0)
    rows = random.normal(size=(3, 300))[np.arange(3000) % 3] + random.normal(size=(3000, 300))
    assert fused(Clusters(), rows, 100).newest["outlying"] is False
    rows[-100:, 17] += 2
    assert fused(Clusters(), rows, 100).newest["columns"] == ["x18"]


@pytest.mark.parametrize("changes", [{"fusion_trim": 0.3}, {}])
@pytest.mark.parametrize("store", [5, 100])
def test_a_restore_with_other_settings_refits_and_keeps_the_order(changes, store):
    method = Clusters(trim=0.35).bind(("x", "y"), 500)
    estimates = method.estimate(drawn("clusters", 10_000)[0].reshape(20, 500, 2))
    before = method.fuser(20)
    before.extend(estimates)
    after = Clusters(trim=0.35, **changes).bind(("x", "y"), 500).fuser(store)
    after.restore(estimates[-store:], 20, before.memory())
    assert after.fields()["centres"] == pytest.approx(before.fields()["centres"], abs=0.3)


def test_the_stored_layouts():
    method = Clusters(2, trim=0.1).bind(("a",), 5)
    fuser = method.fuser(3)
    estimate = method.estimate(np.array([10.0, 0, 1, 2, 11]).reshape(1, 5, 1))
    fuser.extend(estimate)
    assert estimate.tolist() == [[1, 10.5, 0.6, 0.4, 1, 0, 10, 0, 1, 2, 11]]
    assert fuser.memory().hex().startswith("000000000000f03f0000000000002540")


@pytest.mark.parametrize(
    ("wrong", "flag"),
    [
        ({"k": 0}, "--clusters"),
        ({"k": 2.5}, "--clusters"),
        ({"trim": 10}, "--trim"),
        ({"trim": float("nan")}, "--trim"),
        ({"fusion_trim": -0.1}, "--fusion-trim"),
        ({"curve_length": 0}, "--curve-length"),
        ({"sensitivity": 1}, "sensitivity"),
    ],
)
def test_wrong_settings_name_their_flag(wrong, flag):
    with pytest.raises(SettingsError, match=flag):
        Clusters(**wrong)


def test_the_window_that_a_refusal_names_works():
    with pytest.raises(SettingsError, match="at least 22"):
        Clusters(10, trim=0.5).bind(("a",), 21)
    assert len(fused(Clusters(10, trim=0.5), np.arange(22.0) ** 2, 22).centres) == 10


@pytest.mark.parametrize("wrong", [{"centres": []}, {"centres": [[1.0]]}, {"radius": "far"}])
def test_a_damaged_result_is_refused(wrong):
    fields = fused(Clusters(), drawn("clusters", 100)[0]).to_dict()
    with pytest.raises(InputError):
        Result.from_dict(fields | wrong)


def test_modes_that_come_in_runs_keep_their_weights():
    rows = np.random.default_rng(0).normal(size=(30, 1000, 2))
    rows[np.arange(30) % 10 >= 7] += [10, 0]
    rows[0] += 500
    result = fused(Clusters(2), rows.reshape(-1, 2), 1000)
    assert sorted(result.weights) == pytest.approx([9 / 29, 20 / 29])
    assert [note[:45] for note in result.notes] == ["most windows hold only some of the clusters, "]
