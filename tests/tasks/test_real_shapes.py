"""The scatter task on rows as real tables have them: long tails, flags, totals, hidden groups."""

import json

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

from rfm_stream import Fusion, Result, Scatter
from rfm_stream.sklearn import FusedPCA


def fused(rows, **settings):
    fusion = Fusion(Scatter(**settings))
    fusion.update(rows)
    return fusion.result()


def flags(rows):
    return fused(rows).score(rows).outlier


def long_tailed(count, width, seed=0):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(count, width)) / np.sqrt(random.chisquare(4, (count, 1)) / 4)
    rows[:, 0] = np.exp(0.5 * rows[:, 0].clip(max=6))
    return rows


def embeddings(column, rotated, width=192):
    random = np.random.default_rng(0)
    rows = random.normal(size=(4000, width)) / np.sqrt(np.arange(1, width + 1))
    planted = random.random(len(rows)) < 0.1
    rows[planted, column] += 6
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if rotated:
        rows = rows @ np.linalg.qr(random.normal(size=(width, width)))[0]
    return rows, planted


def with_a_flag(share, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    others = random.normal(size=(20_000, 2))
    flag = random.random(len(others)) < share
    target = others @ [1, -2] + 3 * flag + noise * random.normal(size=len(flag))
    return np.column_stack([target, others, flag])


def test_a_long_tail_is_not_peeled_away():
    assert fused(long_tailed(1000, 12)).newest["trimmed"] < 0.08


def test_the_share_flagged_hardly_depends_on_the_order_of_the_rows():
    rows = long_tailed(6000, 12)
    rows[:120] *= 3
    orders = (np.random.default_rng(seed).permutation(len(rows)) for seed in range(20))
    shares = np.array([fused(rows[order]).score(rows).outlier.mean() for order in orders])
    assert np.abs(shares / np.median(shares) - 1).max() < 0.25


@pytest.mark.parametrize("load", [load_breast_cancer, load_diabetes, load_digits])
def test_no_unit_or_origin_changes_a_flag(load):
    rows = load().data
    random = np.random.default_rng(0)
    width = rows.shape[1]
    units = 10 ** random.uniform(-3, 3, width) * random.choice([-1, 1], width)
    moved = (rows + random.normal(0, 50, width) * rows.std(axis=0)) * units
    assert flags(moved).tolist() == flags(rows).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_masked_group_is_found_beside_a_skewed_direction(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(700, 9))
    rows[:, 0] = random.gamma(1.5, size=700)
    rows[:75] = 0.6 * rows[:75] + 9 * np.eye(9)[1]
    mixed = rows @ np.linalg.qr(random.normal(size=(9, 9)))[0] * np.geomspace(1, 30, 9)
    assert flags(mixed @ random.normal(size=(9, 9)))[:75].all()


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("column", [8, 150])
def test_a_group_apart_in_one_of_many_directions(column, rotated):
    rows, planted = embeddings(column, rotated)
    saved = Result.from_dict(json.loads(json.dumps(fused(rows).to_dict())))
    for result in (saved, FusedPCA(5).fit(rows).result_):
        flagged = result.score(rows).outlier
        assert flagged[planted].mean() >= 0.95
        assert flagged[~planted].mean() <= 0.01


def test_a_long_tail_in_many_columns_is_no_group():
    assert "emphasis" not in fused(long_tailed(5000, 100))


@pytest.mark.parametrize("seed", range(20))
def test_a_rounded_total_flags_only_what_breaks_it(seed):
    parts = np.random.default_rng(seed).normal(100, 10, (6000, 3))
    rows = np.column_stack([parts, parts.sum(axis=1)]).round(1)
    rows[1500:1510, 3] += 3
    flagged = flags(rows)
    assert flagged[1500:1510].all()
    assert flagged.mean() < 0.01


@pytest.mark.parametrize("noise", [1, 0.1])
@pytest.mark.parametrize("share", [0.5, 0.2, 0.02])
def test_a_flag_has_its_coefficient_and_is_no_outlier_in_any_unit(share, noise):
    rows = with_a_flag(share, noise)
    rows[::10] += np.random.default_rng(1).normal(30, 10, (2000, 4))
    error = noise / np.sqrt(len(rows) * share * (1 - share))
    assert fused(rows, target="x1").coefficients[-1] == pytest.approx(3, abs=3.5 * error)

    flagged = flags(rows)
    assert flagged[::10].all()
    assert np.delete(flagged, np.s_[::10]).mean() < 0.002
    assert flags((rows - rows.mean(axis=0)) / rows.std(axis=0)).tolist() == flagged.tolist()


def test_a_flag_without_its_effect_is_an_outlier():
    result = fused(with_a_flag(0.02, noise=0.1))
    rows = [[3, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 1], [3, 0, 0, 0]]
    assert result.score(rows).outlier.tolist() == [False, False, True, True]


def test_whole_bad_rows_do_not_make_a_constant_column_a_flag():
    rows = np.column_stack([np.random.default_rng(0).normal(size=(5000, 3)), np.full(5000, 7)])
    rows[::5] += 50
    result = fused(rows)
    assert result.location == pytest.approx([0, 0, 0, 7], abs=0.1)
    assert result.score(rows).outlier[::5].all()


def test_a_column_that_is_mostly_zero_by_nature_is_no_flood():
    random = np.random.default_rng(0)
    rain = random.exponential(size=10_000) * (random.random(10_000) < 0.2)
    assert flags(np.column_stack([random.normal(size=(10_000, 3)), rain])).mean() < 0.02


def test_a_shelf_is_taken_in_unless_the_other_rows_are_normal():
    shelf = np.zeros((10_000, 5))
    shelf[::5, 1] = np.random.default_rng(0).uniform(0, 40, 2000)
    assert flags(long_tailed(10_000, 5) + shelf).mean() < 0.05
    assert flags(np.random.default_rng(1).normal(size=shelf.shape) + shelf).mean() > 0.15


def test_noise_on_all_sides_is_no_shelf():
    rows = np.random.default_rng(0).normal(size=(10_000, 5))
    rows[::5] *= 15
    assert fused(rows).scatter.diagonal() == pytest.approx(np.ones(5), abs=0.1)


@pytest.mark.parametrize("unit", [1, 7.5])
def test_missing_cells_leave_a_flag_its_coefficient(unit):
    rows = with_a_flag(0.02) * [1, 1, 1, unit]
    rows[::20, 1] = np.nan
    coefficient = fused(rows, target="x1", missing="keep").coefficients[-1]
    assert coefficient * unit == pytest.approx(3, abs=0.2)
