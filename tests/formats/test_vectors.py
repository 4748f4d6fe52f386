"""Vectors as NumPy, PostgreSQL and msgpack-numpy write them give the same rows as JSON's."""

import pickle

import msgpack
import numpy as np
import pandas as pd
import pytest

from rfm_stream.errors import InputError
from tests.formats.helpers import decode, read, samples_of


def vectors(width, count=30):
    return np.random.default_rng(0).normal(size=(count, width)).round(4) + np.arange(width)


def as_postgres(vector):
    return "{" + ",".join(map(str, vector)) + "}"


@pytest.mark.parametrize("width", [3, 12, 1000])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("cell", [np.asarray, np.ndarray.tolist, as_postgres])
@pytest.mark.parametrize("others", [[], ["doc"], ["doc", "user_id", "label"]])
def test_vectors_in_the_cells_of_a_csv_file(width, separator, cell, others):
    rows = vectors(width)
    frame = pd.DataFrame(
        {
            "doc": [f"d{number}" for number in range(30)],
            "user_id": np.random.default_rng(1).integers(1000, size=30),
            "label": np.arange(30) % 3,
            "v": [cell(row) for row in rows],
        }
    )
    found = read(frame[[*others, "v"]].to_csv(sep=separator, index=len(others) > 1))
    if others:  # or else a file of lists is one of JSON lines
        assert found.layout.columns == tuple(f"v.{index}" for index in range(width))
    np.testing.assert_allclose(found.rows, rows, rtol=1e-6)


def test_a_measured_column_beside_a_vector_leaves_the_choice_to_the_user(caplog):
    rows = vectors(4)
    text = pd.DataFrame({"price": rows[:, 0], "v": list(rows)}).to_csv(index=False)
    assert read(text).layout.columns == ("price",)
    assert "inside a text" in caplog.text
    assert read(text, columns=("price", "v")).layout.columns[:2] == ("price", "v.0")


def test_a_null_or_short_vector_spoils_only_its_row():
    cells = [as_postgres(row) for row in vectors(3)]
    cells[4] = "{1,NULL,3}"
    cells[9] = "{1,2}"
    found = read(pd.DataFrame({"doc": "d", "v": cells}).to_csv(index=False))
    assert len(found.rows) == 28
    assert [rejection.reason for rejection in found.rejections] == ["null", "wrong_length"]


def test_vectors_that_numpy_has_shortened_are_refused():
    with pytest.raises(InputError, match="NumPy has shortened"):
        read(pd.DataFrame({"doc": "d", "v": list(vectors(1536))}).to_csv(index=False))


def packed(array):
    """As msgpack-numpy lays it out."""
    fields = {b"nd": array.ndim > 0, b"type": array.dtype.str, b"data": array.tobytes()}
    return fields | {b"kind": b"", b"shape": array.shape} if array.ndim else fields


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2"])
@pytest.mark.parametrize(
    "messages",
    [
        lambda rows: [packed(row) for row in rows],
        lambda rows: [{"doc": "d", "v": packed(row)} for row in rows],
        lambda rows: [packed(batch) for batch in np.split(rows, 3)],
        lambda rows: [dict(zip("abcd", map(packed, row), strict=True)) for row in rows],
    ],
)
def test_arrays_of_msgpack_numpy(dtype, messages):
    rows = vectors(4).astype(dtype)
    values = [msgpack.packb(message) for message in messages(rows)]
    assert decode(values).rows == rows.tolist()
    assert read(b"".join(values)).rows == rows.tolist()


def test_samples_in_arrays_of_msgpack_numpy():
    rows = vectors(2, 300)
    start = 1_790_000_000
    records = [{"time": start + at, "v": packed(row)} for at, row in enumerate(rows)]
    samples = samples_of([msgpack.packb(record) for record in records])
    assert [sample[-1] for sample in samples] == rows.ravel().tolist()


@pytest.mark.parametrize(
    "change",
    [
        {b"type": "|O", b"kind": b"O", b"data": pickle.dumps(np.arange(4))},
        {b"type": "<f3"},
        {b"shape": [5]},
        {b"shape": "x"},
        {b"data": 7},
    ],
)
def test_other_arrays_are_rejected_unread(change):
    arrays = [packed(row) for row in vectors(4)]
    arrays[7] |= change
    found = decode([msgpack.packb(array) for array in arrays])
    assert len(found.rows) == 29
    assert "NumPy array" in found.rejections[0].detail
