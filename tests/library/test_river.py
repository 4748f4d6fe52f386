import pickle

import numpy as np
import pytest
from river import anomaly, checks, compose, datasets, metrics

from rfm_stream.river import FusedDetector


def records(count, seed=0):
    """Heat follows the load."""
    loads, noises = np.random.default_rng(seed).normal(size=(2, count)).tolist()
    return [{"load": a, "heat": 40 + 5 * a + b} for a, b in zip(loads, noises, strict=True)]


def taught(rows, detector=None):
    detector = detector or FusedDetector()
    for row in rows:
        detector.learn_one(row)
    return detector


def test_rivers_checks_pass(monkeypatch):
    # They ask for a download of 150 MB. River ships this other set of labelled anomalies.
    monkeypatch.setattr(datasets, "CreditCard", datasets.Shuttle)
    checks.check_estimator(FusedDetector())


def test_anomalies_that_it_learns_do_not_blind_it():
    rows = records(3000)
    for row in rows[::4] + rows[2000:2500]:
        row["heat"] += 30
    detector = taught(rows)
    assert min(detector.score_one(row) for row in rows[::4]) > 0.5
    assert np.mean([detector.score_one(row) > 0.5 for row in records(2000, seed=1)]) < 0.005


def test_it_scores_long_before_its_first_window():
    assert taught(records(15)).score_one({"load": 0, "heat": 900}) == 0
    assert taught(records(16)).score_one({"load": 0, "heat": 900}) > 0.9


def test_features_come_and_go():
    fans = np.random.default_rng(2).normal(900, 10, 600)
    detector = taught(records(3000))
    assert detector.score_one({"load": 0, "heat": 40, "fan": 0}) < 0.5
    taught([row | {"fan": fan} for row, fan in zip(records(600, 1), fans, strict=True)], detector)
    assert detector.score_one({"load": 0, "heat": 40, "fan": 0}) > 0.5
    assert detector.score_one({"load": 0, "heat": 40, "fan": 905}) < 0.5
    taught([{"heat": row["heat"], "load": None} for row in records(600, 3)], detector)
    assert detector.score_one({"heat": 45}) < 0.5 < detector.score_one({"heat": 99})
    assert detector.score_one({}) == detector.score_one({"other": 1}) == 0
    assert detector.score_one({"heat": np.inf}) == 1


def test_features_that_never_recur_take_no_more_and_more_memory():
    rows = [row | {f"id{at}": 1.0} for at, row in enumerate(records(4000))]
    detector = taught(rows[:2000], FusedDetector(window=100, store=5))
    size = len(pickle.dumps(detector))
    assert len(pickle.dumps(taught(rows[2000:], detector))) < 1.05 * size
    assert detector.result.columns == ["heat", "load"]


def test_in_a_pipeline_with_a_filter_and_a_metric():
    model = compose.Discard("host") | anomaly.ThresholdFilter(FusedDetector(), threshold=0.5)
    area = metrics.ROCAUC()
    for at, row in enumerate(records(1000)):
        row |= {"host": "a", "heat": row["heat"] + 20 * (at % 50 == 49)}
        area.update(at % 50 == 49, model.score_one(row))
        model.learn_one(row)
    assert area.get() > 0.99


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="'host' is 'a', not a number"):
        FusedDetector().learn_one({"host": "a"})
    for options in ({"window": 0}, {"estimator": "mean"}, {"sensitivity": 2}):
        with pytest.raises(ValueError, match=next(iter(options))):
            FusedDetector(**options)
