from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rfm_stream import InputError
from rfm_stream.library.tables import named_columns

RECORDS = [
    {"time": datetime(2026, 7, 1, 12, tzinfo=UTC), "host": "a", "load": 1, "cpu": {"user": 0.5}},
    {"time": datetime(2026, 7, 1, 13, tzinfo=UTC), "host": None, "load": None, "cpu": None},
]
TIMES = np.array(["2026-07-01T12", "2026-07-01T13"], "datetime64[us]")


@pytest.mark.parametrize(
    "kind",
    [
        list,
        iter,
        pd.DataFrame,
        pl.DataFrame,
        pa.Table.from_pylist,
        pa.RecordBatch.from_pylist,
        lambda records: pa.Table.from_pylist(records).to_pydict(),
        lambda records: pd.DataFrame(records).convert_dtypes().astype({"host": "category"}),
        lambda records: pd.DataFrame(records).set_index("time").tz_convert("Asia/Tokyo"),
        lambda records: pd.DataFrame(records).set_index("time").rename_axis(None),
        lambda records: pd.DataFrame(records).set_index(["time", "host"]),
        lambda records: pl.DataFrame(records).cast({"host": pl.Categorical}),
    ],
)
def test_every_kind_of_table_reads_alike(kind):
    columns = named_columns(kind(RECORDS), "Europe/Paris")
    assert list(columns) == ["time", "host", "load", "cpu.user"]
    assert columns["time"].dtype == TIMES.dtype
    assert (columns["time"] == TIMES).all()
    assert columns["host"].tolist() == ["a", None]
    np.testing.assert_array_equal(columns["load"], [1, np.nan])
    np.testing.assert_array_equal(columns["cpu.user"], [0.5, np.nan])


def test_times_without_a_zone_are_read_in_the_given_one():
    local = {"time": TIMES + np.timedelta64(2, "h")}
    assert (named_columns(local, "Europe/Paris")["time"] == TIMES).all()
    assert (named_columns({"time": TIMES.astype("M8[s]")})["time"] == TIMES).all()


def test_one_record_a_series_and_odd_cells():
    assert named_columns({"host": "a", "load": Decimal("1.5")})["load"].tolist() == [1.5]
    assert list(named_columns(pd.Series([1, 2], TIMES))) == ["time", "value"]
    assert named_columns({"load": [1, "off"]})["load"].tolist() == [1, "off"]
    assert named_columns([]) == {}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.zeros((3, 2)), "not ndarray"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        ({"a": [1, 2], "b": "x"}, "'b' is a single str"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "two columns have the name 'a'"),
    ],
)
def test_mistakes_are_named(table, cause):
    with pytest.raises(InputError, match=cause):
        named_columns(table)
