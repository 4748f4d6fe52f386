from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rfm_stream import InputError
from rfm_stream.library.frames import as_matrix

AB = ("a", "b")
TABLE = {"b": [2, 4], "text": ["x", "y"], "a": [1.0, 3.0]}


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2], [3, 4]],
        iter([(1, 2), (3, 4)]),
        np.array([[1, 3], [2, 4]], dtype=np.float32).T,
        np.frombuffer(np.arange(1.0, 5).tobytes()).reshape(2, 2),
        np.array([(2, 1), (4, 3)], dtype=[("b", int), ("a", float)]),
        TABLE,
        [{"a": 1, "b": 2, "text": "x"}, {"b": 4, "a": 3}],
        pd.DataFrame(TABLE),
        pd.DataFrame([[1, 2], [3, 4]]),
        pa.table(TABLE),
    ],
    ids=lambda rows: type(rows).__name__,
)
def test_every_form_gives_the_same_matrix(rows):
    matrix = as_matrix(rows, AB)[0]
    assert matrix.tolist() == [[1, 2], [3, 4]] and matrix.dtype == np.float64
    assert matrix.flags.c_contiguous and matrix.flags.writeable


def test_a_frame_gives_its_numeric_columns():
    frame = pd.DataFrame({**TABLE, "when": pd.to_datetime(["2020-01-01", "2020-01-02"])})
    assert as_matrix(frame, None)[1] == ("b", "a")
    assert as_matrix(frame, ("x1", "x2"))[0].tolist() == [[2, 1], [4, 3]]
    assert as_matrix(frame.iloc[1], AB)[0].tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("rows", "columns", "shape"),
    [([1, 2], AB, (1, 2)), ([1, 2], None, (2, 1)), (5, ("a",), (1, 1)), ([], AB, (0, 2))],
)
def test_flat_input(rows, columns, shape):
    assert as_matrix(rows, columns)[0].shape == shape


@pytest.mark.parametrize(
    "rows",
    [
        [[1, None]],
        [{"a": 1, "b": None}],
        np.ma.array([[1, 2]], mask=[[0, 1]]),
        pd.DataFrame({"a": [1], "b": pd.array([None], dtype="Int64")}),
    ],
)
def test_a_missing_value_becomes_nan(rows):
    assert np.isnan(as_matrix(rows, AB)[0]).tolist() == [[False, True]]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 2], [3]], "differ in length"),
        ([[1, "x"]], "as numbers"),
        ([[1, 2, 3]], "2 values, not 3"),
        ([1, 2, 3], "2 values, not 3"),
        (np.zeros((2, 2, 2)), "reshape"),
        (np.ones((2, 2), dtype=complex), "complex"),
        ("rows.csv", "not str"),
        (pd.DataFrame({"a": [1], "z": [2]}), r"lack the columns \['b'\]"),
        (pd.DataFrame({"a": [1], "b": ["x"]}), "column 'b'"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "same name"),
    ],
)
def test_unusable_rows_are_refused_with_the_cause(rows, cause):
    with pytest.raises(InputError, match=cause):
        as_matrix(rows, AB)


def test_a_frame_gives_the_columns_that_its_file_would():
    frame = pd.DataFrame(
        {
            "boxed": pd.Series([1.5, "ERR", None, 4], dtype=object),
            "price": [Decimal("0.5")] * 4,
            "v": [np.array([1, 2])] * 4,
            "ok": [True] * 4,
            "site": ["a", "b", "7", "d"],
            "line": pd.Categorical([1, 2, 1, 2]),
            "tags": [["x"], ["x", "y"], [], ["z"]],
        }
    )
    matrix, names = as_matrix(frame, None)
    assert names == ("boxed", "price", "v.0", "v.1")
    np.testing.assert_equal(matrix[:2], [[1.5, 0.5, 1, 2], [np.nan, 0.5, 1, 2]])
    np.testing.assert_equal(as_matrix(frame, names[::-1])[0], matrix[:, ::-1])
    shuffled = pa.Table.from_pandas(frame[["v", "ok"]].iloc[[2, 0, 1]])
    assert as_matrix(shuffled, None)[1] == ("v.0", "v.1")


def test_a_series_is_a_row_if_names_index_it():
    frame = pd.DataFrame(TABLE)
    matrix, names = as_matrix(frame.iloc[1], None)
    assert (matrix.tolist(), names) == ([[4, 3]], ("b", "a"))
    named = frame.set_index("text")
    for column in (named.a, named.a + 0 * named.b):
        assert as_matrix(column, None)[0].tolist() == [[1], [3]]


@pytest.mark.parametrize("kind", [pd.DataFrame, list, pa.Table.from_pylist])
def test_a_vector_that_is_missing_or_short_spoils_only_its_row(kind):
    vectors = [None, [1.0, 2.0], [3.0], [4.0, 5.0]]
    rows = kind([{"v": each, "ok": True if each else None} for each in vectors])
    matrix, names = as_matrix(rows, None)
    assert names == ("v.0", "v.1")
    np.testing.assert_equal(matrix, [[np.nan] * 2, [1, 2], [np.nan] * 2, [4, 5]])
    assert as_matrix(pd.Series({"v": [1, 2]}), names)[0].tolist() == [[1, 2]]
    with pytest.raises(InputError, match=r"from 'v\.0' on"):
        as_matrix(rows, ("v",))


def test_names_that_disagree_are_not_paired_in_order():
    with pytest.raises(InputError, match=r"lack the columns \['x1'\]"):
        as_matrix(pd.DataFrame({"x2": [1], "label": [0]}), ("x1", "x2"))
