import tracemalloc

import numpy as np
import pytest

from rfm_stream.detection.incidents import incident_message
from rfm_stream.detection.tracing import Trace
from rfm_stream.engine.status import Observer
from rfm_stream.monitor import recorder as module
from rfm_stream.monitor import watch_view
from rfm_stream.monitor.recorder import ROWS_AFTER, ROWS_BEFORE, Recorder
from tests.monitor.support import START, spiked, watched


def by_score():
    return Recorder(1.0, rank=lambda incident: incident.peak)


def told(recorder, key, row, score=2.0, length=3, names=("c0",)):
    columns = [{"name": name} for name in names]
    for closed in (None, (row + length) * 10**6):
        recorder.incident(
            incident_message(None, key, "deviation", row * 10**6, closed, score, columns)
        )


def trace(start, stop, width=2):
    values = np.random.default_rng(start).normal(size=(stop - start, width))
    names, times = tuple(f"c{at}" for at in range(width)), np.arange(start, stop) * 10**6
    return Trace(times, names, values, values, values - 1, values + 1, values[:, 0], [])


@pytest.mark.parametrize("step", [1, 100, 10_000])
def test_a_plot_has_the_rows_round_its_incident_however_they_came(step):
    recorder, values = by_score(), spiked()
    opening, _ = watched(recorder, "a", values, step=step)
    detail = watch_view.incident_detail(recorder, opening["id"])
    group = detail["groups"][0]
    last = round((detail["closed"] - START) / 60)
    rows = np.arange(1000 - ROWS_BEFORE, last + 1 + ROWS_AFTER)
    assert np.array_equal(group["time"], START + 60 * rows)
    plot, named = group["plots"][0], opening["columns"][0]
    assert plot["name"] == named["name"] == "x2"
    assert plot["least"] == pytest.approx(values[rows, 1], abs=0.001)
    assert plot["high"][ROWS_BEFORE] == pytest.approx(named["high"], abs=0.001)


def test_the_counts_are_those_that_each_min_score_gives():
    values = spiked(6000, at=())
    for row, height in zip([*range(1500, 6000, 900), 5990], [9, 14, 25, 60, 200, 40], strict=True):
        values[row : row + 3, 1] += height
    recorder = by_score()
    watched(recorder, "a", values)
    counts = dict(recorder.counts_by_min_score())
    assert len(set(counts.values())) > 2
    for least, count in counts.items():
        messages = watched(Observer(), "a", values, min_score=least)
        assert count == sum(each["state"] == "open" for each in messages), least


def test_a_column_that_only_the_closing_names_is_plotted_too():
    recorder = by_score()
    recorder.incident(
        incident_message(None, "a", "deviation", 5 * 10**6, None, 2, [{"name": "c0"}])
    )
    recorder.trace("a", trace(0, 10))
    recorder.incident(
        incident_message(None, "a", "deviation", 5 * 10**6, 9 * 10**6, 2, [{"name": "c2"}])
    )
    recorder.trace("a", trace(10, 20, width=3))
    first, second = (
        each["plots"] for each in watch_view.incident_detail(recorder, "a/5")["groups"]
    )
    assert [each["name"] for each in (*first, *second)] == ["c0", "c2"]
    assert np.isnan(second[0]["least"]).tolist() == [True] * 10 + [False] * 10


def test_an_incident_waits_for_its_rows_and_outlasts_its_column():
    recorder = by_score()
    told(recorder, "a", 500, names=["c2"])
    for start, stop, width in ((0, 400, 1), (400, 510, 3), (510, 600, 2)):
        recorder.trace("a", trace(start, stop, width))
    (group,) = watch_view.incident_detail(recorder, "a/500")["groups"]
    assert group["time"].tolist() == list(range(500 - ROWS_BEFORE, 504 + ROWS_AFTER))
    assert group["time"][np.isfinite(group["plots"][0]["least"])].tolist() == list(range(400, 510))


def test_memory_is_bounded_and_the_highest_scores_are_kept(monkeypatch):
    for name, limit in {"READINGS_BYTES": 2**21, "MOST_CLOSED": 100, "MOST_PLOTTED": 10}.items():
        monkeypatch.setattr(module, name, limit)
    recorder, scores = by_score(), np.random.default_rng(0).permutation(1000).tolist()
    tracemalloc.start()
    for start in range(0, 5000, 1000):
        for key in range(200):
            told(recorder, str(key), start + 500, score=scores.pop() + 1)
            recorder.trace(str(key), trace(start, start + 1000, width=10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 2**21  # of 340 MB that went by
    kept = sorted(recorder.incidents(), key=lambda each: -each.peak)
    assert [each.peak for each in kept[:100]] == list(range(1000, 900, -1))
    assert [bool(each.excerpts) for each in kept[:11]] == [True] * 10 + [False]
    assert watch_view.timeline(recorder)["incidentCount"] == 1000


def test_a_key_that_moves_away_keeps_its_past_but_not_its_open_incident(monkeypatch):
    monkeypatch.setattr(module, "MOST_DEPARTED", 1)
    recorder = by_score()
    told(recorder, "a", 5)
    recorder.incident(last := incident_message(None, "a", "deviation", 10**8, None, 2, []))
    recorder.forget("a")
    recorder.forget("never seen")
    assert [each["state"] for each in watch_view.messages(recorder, {})] == ["closed"]
    recorder.incident(last)
    assert watch_view.messages(recorder, {"state": "open", "key": "a"}) == [last]
    watched(recorder, "b", spiked(300, at=()))
    for key in "ab":
        recorder.forget(key)
    assert list(recorder.keys) == ["b"]
