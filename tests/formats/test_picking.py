"""Keys of several fields, --where and missing cells, alike in every format."""

import io
import json
import math

import fastavro
import msgpack
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.files import reader
from rfm_stream.formats.messages import choose_layout, explain
from rfm_stream.formats.options import Layout
from tests.formats.helpers import as_json, decode, left_to_library, pack, read, reading_of

NAN = math.nan
RECORDS = [
    {"site": "x", "line": 1, "a": 1.5, "b": 2.0},
    {"site": "x", "line": 2, "a": None, "b": 3.0},
    {"site": "y", "line": 1, "a": -200.0, "b": 4.0},
    {"site": "y", "line": 2, "a": None, "b": -200.0},
    {"site": "x", "line": 1, "a": 5.0, "b": 6.0},
]


def parquet(records):
    content = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(records), content)
    return content.getvalue()


def avro(records):
    types = {"site": "string", "line": "int", "a": ["null", "double"], "b": "double"}
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    content = io.BytesIO()
    fastavro.writer(content, {"type": "record", "name": "r", "fields": fields}, records)
    return content.getvalue()


def npy(records):
    content = io.BytesIO()
    np.save(content, pd.DataFrame(records).to_records(index=False, column_dtypes={"site": "U1"}))
    return content.getvalue()


def workbook(records):
    content = io.BytesIO()
    pd.DataFrame(records).to_excel(content, index=False)
    return content.getvalue()


def csv(records):
    return pd.DataFrame(records).to_csv(index=False)


WRITERS = {
    "json": lambda **options: decode([*map(as_json, RECORDS)], **options),
    "msgpack": lambda **options: decode([*map(msgpack.packb, RECORDS)], **options),
    "batch": lambda **options: decode([as_json(RECORDS)], **options),
    "csv messages": lambda **options: decode(csv(RECORDS).encode().splitlines(), **options),
} | {
    write.__name__: lambda write=write, **options: read(write(RECORDS), **options)
    for write in (csv, parquet, avro, npy, workbook)
}


@pytest.fixture(params=[*WRITERS, "compiled csv"])
def given(request, monkeypatch):
    if request.param == "compiled csv":
        monkeypatch.setattr(reader, "SMALL_CSV_BYTES", 0)
    return WRITERS[request.param.removeprefix("compiled ")]


def reasons(outcome):
    return [each.reason for each in outcome.rejections if b"site,line" not in each.raw]


def test_a_key_may_span_fields(given):
    outcome = given(key="site,LINE", columns=("b",))
    assert outcome.keys == ["x/1", "x/2", "y/1", "y/2", "x/1"]
    assert given(key="line, site").columns == ("a", "b")


def test_where_skips_and_counts(given):
    outcome = given(where=("site=x", "line!=2"), columns=("a", "b"))
    assert (outcome.rows, reasons(outcome)) == ([[1.5, 2], [5, 6]], [])
    assert outcome.skipped in (3, 4)  # a header that came as a message is one more
    assert given(where=("line=1",)).columns == ("a", "b")


def test_missing_cells_are_kept(given):
    outcome = given(columns=("a", "b"), missing="keep", missing_values=("-200",))
    np.testing.assert_equal(outcome.rows, [[1.5, 2], [NAN, 3], [NAN, 4], [5, 6]])
    assert reasons(outcome) == ["null"] and "no column has" in outcome.rejections[-1].detail


def test_a_sentinel_rejects_its_row_by_default(given):
    outcome = given(columns=("b",), missing_values=("-999", "-200.0"))
    assert (outcome.rows, reasons(outcome)) == ([[2], [3], [4], [6]], ["null"])
    assert "'b' is -200, which stands for no value" in outcome.rejections[-1].detail


def test_every_kind_of_unusable_cell_is_missing():
    cells = ["null", "NaN", "Infinity", '"ERR"', '""', "true", "{}", '"n/a"']
    values = [b'{"a": 1, "b": 2}'] * 9 + [
        b'{"a": 1}',
        b'{"a": 1, "B ": 3}',
        b'{"a": 1, "b": "1,234"}',
    ]
    outcome = decode(
        values + [f'{{"a": 1, "b": {cell}}}'.encode() for cell in cells],
        missing="keep",
        layout=Layout(columns=("a", "b"), format="json"),
    )
    np.testing.assert_equal([row[1] for row in outcome.rows[9:]], [NAN, 3] + [NAN] * len(cells))
    assert outcome.faults == [(11, "not_a_number")]


def test_a_sentinel_matches_as_a_float32_and_with_a_decimal_comma():
    table = pa.table({"a": pa.array([1, -999.9], pa.float32()), "b": [1, 2]})
    pq.write_table(table, content := io.BytesIO())
    for each in (content.getvalue(), "a;b\n1,0;1\n-999,9;2\n"):
        np.testing.assert_equal(
            read(each, missing="keep", missing_values=("-999.9",)).rows, [[1, 1], [NAN, 2]]
        )


def test_a_column_that_is_mostly_empty_is_taken_only_where_cells_may_be_missing(caplog):
    records = [
        {"a": at % 7, "b": -200, "never": None} | ({"b": 5, "c": 1} if at % 9 == 0 else {})
        for at in range(40)
    ]
    for content in (csv(records), "\n".join(map(json.dumps, records))):
        assert read(content, missing_values=("-200",)).columns == ("a",)
        outcome = read(content, missing_values=("-200",), missing="keep")
        assert (outcome.columns, len(outcome.rows)) == (("a", "b", "c"), 40)
    assert "--missing keep" in caplog.text


def test_a_later_file_may_lack_a_column_where_cells_may_be_missing():
    layout = read("a,b\n1,2\n").layout
    for content in ("b\n3\n4\n", '{"b": 3}\n{"b": 4}\n', parquet([{"b": 3}, {"b": 4}])):
        np.testing.assert_equal(read(content, layout, missing="keep").rows, [[NAN, 3], [NAN, 4]])


def test_a_row_of_empty_cells_is_a_dead_letter_where_cells_may_be_missing():
    assert read("a,b\n1,2\n,\n\n3,4\n", missing="keep").faults == [(3, "null")]


def test_the_message_key_joins_fields_and_filters():
    values, keys = [as_json(each) for each in RECORDS[::2]], [b"k", b"other", None]
    outcome = decode(values, keys, key="@key,site")
    assert (outcome.keys, outcome.faults) == (["k/x", "other/y"], [(2, "null")])
    outcome = decode(values, keys, key="@key", where=("@key=k*",))
    assert (outcome.keys, outcome.skipped, outcome.faults) == (["k"], 2, [])


def test_a_field_whose_name_holds_a_comma_is_one_key():
    assert read('"site, line",a\nx,1\n', key="site, line").keys == ["x"]


def test_where_may_first_hold_far_into_a_file():
    content = "site,a\n" + "x,1\n" * 6000 + "y,2\n"
    assert read(content, where=("site=y",)).rows == [[2]]
    with pytest.raises(InputError, match="all 6,001 records are skipped; see --where"):
        read(content, where=("site=z",))


def test_a_topic_waits_for_the_records_of_where():
    sample, reading = pack([as_json(RECORDS[0])]), reading_of(where=("site=z",))
    assert choose_layout(sample, reading) is None
    assert "--where" in explain(sample, reading)[0].detail
    with pytest.raises(SettingsError, match="--key: the input has no 'unit'"):
        decode([as_json(RECORDS[0])], key="site,unit")


@pytest.mark.parametrize("missing", ["reject", "keep"])
def test_incomplete_and_filtered_records_stay_in_the_kernel(missing):
    records = [*RECORDS, {"site": "x", "line": 1, "b": "ERR", "note": 1}, {"other": 1}] * 30
    options = {"columns": ("a", "b"), "where": ("site=x",), "key": "line", "missing_values": ("3",)}
    for dumps in (as_json, msgpack.packb):
        assert left_to_library([*map(dumps, records)], missing=missing, **options) <= 1


def test_named_values_of_a_vector_leave_its_length_free():
    records = [{"v": [1, 2]}, {"v": [3]}, {"v": [4, 5, 6]}, {"v": []}, {"v": [7, 8]}]
    for outcome in (
        decode([*map(as_json, records)], columns=("v.0",)),
        decode([*map(msgpack.packb, records)], columns=("v.0",)),
        read(parquet(records), columns=("v.0",)),
    ):
        assert (outcome.rows, reasons(outcome)) == ([[1], [3], [4], [7]], ["missing_field"])
    assert decode([*map(as_json, records)], columns=("v.1",)).rows == [[2], [5], [8]]
    assert left_to_library([*map(as_json, records[:3])], columns=("v.0",)) == 0
    assert reasons(decode([*map(as_json, records)])) == ["wrong_length"] * 3
