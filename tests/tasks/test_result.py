import json
import pickle

import numpy as np
import pandas as pd
import pytest

from rfm_stream import Clusters, Curves, Fusion, InputError, Location, Result, Scatter
from tests.tasks.centred_tools import fit, normal

ROWS = normal(600, 3)


@pytest.fixture(scope="module")
def result():
    return fit(ROWS, window=200)


@pytest.mark.parametrize("task", [Scatter(target="a"), Location()], ids=lambda task: task.name)
def test_a_result_scores_alike_after_json_or_pickle(task):
    original = fit(ROWS, task, 200)
    distances = original.score(ROWS).distance
    from_json = Result.from_dict(json.loads(json.dumps(original.to_dict())))
    for copy in (from_json, pickle.loads(pickle.dumps(original))):
        assert copy == original and isinstance(copy.location, np.ndarray)
        assert copy.score(ROWS).distance.tobytes() == distances.tobytes()


def test_pickles_that_name_the_first_home_of_results_load(result):
    for original in (result, result.score(ROWS[:1])):
        text = pickle.dumps(original, 0)
        old = text.replace(b"rfm_stream.library.result", b"rfm_stream.tasks.result")
        assert old != text and pickle.loads(old) == original


def test_fields_are_attributes_and_are_shown(result):
    assert result["used"] == result.used == 3 and "scatter" in dir(result)
    assert "    location=[" in repr(result)
    with pytest.raises(AttributeError, match="it has format, task"):
        _ = result.centres


def test_a_frame_is_scored_by_column_name(result):
    frame = pd.DataFrame(ROWS, columns=list("abc")).assign(extra=1)[["c", "extra", "a", "b"]]
    assert np.array_equal(result.score(frame).distance, result.score(ROWS).distance)


def test_a_row_that_is_not_finite_is_an_outlier_at_infinity(result):
    scores = result.score([[0, np.nan, 0], [0, 0, 0], [np.inf, 0, 0]])
    assert np.isinf(scores.distance).tolist() == scores.outlier.tolist() == [True, False, True]
    assert scores.cluster is None and len(result.score([])) == 0


def test_a_trimmed_row_has_no_cluster():
    fusion = Fusion(Clusters(k=2), window=200)
    fusion.update(ROWS + np.tile([[0], [20]], (300, 1)))
    clusters = fusion.result().score([[0, 0, 0], [20, 20, 20], [9, 9, 9], [np.nan, 0, 0]]).cluster
    assert sorted(clusters[:2]) == [0, 1] and clusters[2:].tolist() == [-1, -1]


def test_a_series_is_folded_into_curves():
    fusion = Fusion(Curves(curve_length=3), window=200)
    fusion.update(ROWS.ravel())
    result = fusion.result()
    assert np.array_equal(result.score(ROWS.ravel()).distance, result.score(ROWS).distance)
    with pytest.raises(InputError, match="drop the last 1"):
        result.score(np.zeros(7))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "upgrade"),
        ({"format": "1"}, "format"),
        ({"task": "trend"}, "unknown task"),
        ({"columns": "abc"}, "columns"),
        ({"threshold": None}, "threshold"),
        ({"threshold": -1}, "threshold"),
        ({"location": [1, 2]}, "shape"),
        ({"location": ["a", "b", "c"]}, "not an array of numbers"),
        ({"location": [0, None, 0]}, "finite"),
        ({"spread": [[1, 2], [3]]}, "not an array of numbers"),
        ({"curve_length": 7}, "do not fit"),
    ],
)
def test_a_damaged_result_is_refused_with_the_cause(result, change, cause):
    with pytest.raises(InputError, match=cause):
        Result.from_dict(result.to_dict() | change)


@pytest.mark.parametrize("name", ["format", "task", "columns", "threshold", "location", "scatter"])
def test_a_missing_field_is_named(result, name):
    fields = result.to_dict()
    del fields[name]
    with pytest.raises(InputError, match=f"lacks the field '{name}'"):
        Result.from_dict(fields)


def test_fields_of_a_later_version_are_kept(result):
    fields = result.to_dict() | {"later": [{"a": 1}], "ragged": [[1], [2, 3]]}
    assert Result.from_dict(fields).to_dict() == fields
