import bz2
import datetime
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import threading
from decimal import Decimal

import fastavro
import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.options import Reading
from rfm_stream.formats.text import decode_text
from tests.formats.helpers import as_json, read

ROWS = np.random.default_rng(0).normal(size=(30, 2)).tolist()


def saved(save, *arguments):
    file = io.BytesIO()
    save(file, *arguments)
    return file.getvalue()


def parquet(table):
    return saved(lambda file: pq.write_table(table, file, row_group_size=10_000))


def avro(records):
    fields = [{"name": name, "type": "double"} for name in records[0]]
    return saved(fastavro.writer, {"type": "record", "name": "r", "fields": fields}, records)


def records(rows):
    return [{"a": a, "b": b} for a, b in rows]


WRITERS = {
    "csv": lambda rows: ("a,b\n" + "".join(f"{a},{b}\n" for a, b in rows)).encode(),
    "csv without a header": lambda rows: saved(np.savetxt, rows),
    "json lines": lambda rows: b"\n".join(map(as_json, records(rows))),
    "json lines of arrays": lambda rows: b"\r\n".join(map(as_json, rows)),
    "json array": lambda rows: as_json(records(rows)),
    "json array of arrays": as_json,
    "json array by lines": lambda rows: as_json(records(rows)).replace(b"}, ", b"},\n"),
    "indented json": lambda rows: json.dumps(records(rows), indent=1).encode("utf-16"),
    "indented records": lambda rows: "\n".join(json.dumps(row, indent=1) for row in rows).encode(),
    "wrapped json": lambda rows: as_json({"n": 1, "data": records(rows), "next": [[1]]}),
    "json under a comment": lambda rows: b"// saved\n" + as_json(rows),
    "msgpack": lambda rows: b"".join(map(msgpack.packb, records(rows))),
    "msgpack arrays": lambda rows: b"".join(map(msgpack.packb, rows)),
    "msgpack array": msgpack.packb,
    "parquet": lambda rows: parquet(pa.Table.from_pylist(records(rows))),
    "avro": lambda rows: avro(records(rows)),
    "npy": lambda rows: saved(np.save, rows),
    "npy by columns": lambda rows: saved(np.save, np.asfortranarray(rows, dtype=">f8")),
    "npy records": lambda rows: saved(np.save, np.rec.fromrecords(rows, names="a,b")),
}
each_format = pytest.mark.parametrize("format", WRITERS)


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@each_format
def test_every_format_gives_the_same_rows(format):
    content = WRITERS[format](ROWS)
    outcome = read(content)
    assert (outcome.rows, outcome.faults) == (ROWS, [])
    for other in (Pipe(content), gzip.compress(content), Pipe(gzip.compress(content))):
        assert read(other).exactly() == outcome.exactly()
    for columns in (outcome.columns, ("a", "b")):
        assert read(content, columns=columns).rows == ROWS


@each_format
@pytest.mark.parametrize("yesterday", ["csv", "json lines"])
def test_a_stored_layout_reads_any_format(yesterday, format):
    layout = read(WRITERS[yesterday](ROWS)).layout
    outcome = read(WRITERS[format](ROWS), layout)
    assert (outcome.layout, outcome.rows) == (layout, ROWS)


def test_numbered_columns_pair_up_with_a_header_but_not_with_fields():
    layout = read(WRITERS["npy"](ROWS)).layout
    content = WRITERS["csv"](ROWS)
    assert read(content, layout).rows == read(content, columns=layout.columns).rows == ROWS
    with pytest.raises(InputError, match="no 'x1'"):
        read(WRITERS["json lines"](ROWS), layout)


def test_a_stored_layout_finds_its_columns_by_name():
    layout = read("k,a,b\nx,1,2\n", key="k").layout
    assert read("B;new;K;A\n2,5;9;x;1\n", layout, key="k").rows == [[1, 2.5]]
    assert read('{"B": 2, "A": 1, "K": "x"}\n' * 2, layout, key="k").keys == ["x", "x"]
    assert read("x,1,2\n", layout, key="k").rows == [[1, 2]]
    with pytest.raises(InputError, match="no 'b'"):
        read("k,a,c\nx,1,2\n", layout, key="k")
    with pytest.raises(InputError, match="rows have 4 values"):
        read("x,1,2,3\n", layout, key="k")


@each_format
def test_a_bad_value_keeps_its_place(format):
    outcome = read(WRITERS[format]([*ROWS[:4], [1.0, float("nan")], *ROWS[4:]]))
    (rejection,) = outcome.rejections
    assert (outcome.rows, rejection.reason, rejection.row) == (ROWS, "not_finite", 4)
    assert outcome.positions[3] < rejection.position < outcome.positions[4] and rejection.raw


@pytest.mark.parametrize(
    "format", ["csv", "json lines", "json array", "msgpack array", "parquet", "npy by columns"]
)
def test_a_long_file_comes_in_blocks(format):
    rows = np.random.default_rng(1).normal(size=(140_000, 2))
    blocks = list(open_rows(io.BytesIO(WRITERS[format](rows.tolist())), "data", Reading(), None))
    assert len(blocks) > 2 and np.array_equal(np.vstack([block.rows for block in blocks]), rows)
    assert (np.diff(np.concatenate([block.positions for block in blocks])) == 1).all()


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files_may_be_joined_but_not_cut(packer):
    content = WRITERS["csv without a header"](ROWS)
    assert read(packer.compress(content) * 2).rows == ROWS * 2
    for size in (20, -5):
        with pytest.raises(InputError, match="cut short"):
            read(packer.compress(content)[:size])


@pytest.mark.parametrize("format", ["json array", "msgpack array", "parquet", "npy", "avro"])
@pytest.mark.parametrize("lost", [1, 19, 100])
def test_a_truncated_file_is_an_error(format, lost):
    with pytest.raises(InputError, match=r"cut short|not (a )?whole"):
        read(WRITERS[format](ROWS)[:-lost])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n\n", "is empty"),
        (gzip.compress(b"", mtime=0), "is empty"),
        (b"a,b\n", "no rows"),
        (b"[]", "no rows"),
        (b"a,b\nx,y\n", "no numeric column"),
        (b'{"a": "x"}\n{"a": "y"}\n', "no numeric column among 'a'"),
        (b'{"a": 1\n{"a": 2\n', "not JSON"),
        (b"a,b\n1,\n,2\n", "nothing in data can be read: at 2, 'b' is empty"),
        (b'{"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}}', "orient='records'"),
        (b"[[1], [2]] and more", "follows the end"),
        (b"{'a': 1, 'b': 2}\n" * 2, "not JSON"),
        (b"(1, 2, 3)\n" * 2, "not JSON"),
        (b"PK\x03\x04rest", "zip archive"),
        (bytes(range(32)) * 9, "no known format"),
        (saved(np.save, np.array([{}, 1])), "holds object"),
        (saved(np.save, np.empty((0, 2))), "no rows"),
        (b"\x93NUMPY\x02\0\xff\xff\xff\xff{", "header"),
        (b"\x91\xdb\xff\xff\xff\xff\0", "cut short"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_an_unreadable_file_names_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_small_gzip_of_one_huge_value_is_refused_early():
    stream = io.BytesIO(gzip.compress(b'["') + gzip.compress(b"x" * 2**24) * 100)
    with pytest.raises(InputError, match="--max-record-bytes"):
        read(stream, max_record_bytes=2**20)
    assert stream.tell() < len(stream.getvalue()) / 10


def test_json_lines_keep_their_numbers_past_a_broken_first_line():
    for first in ('{"a": 1, "b', "[1,", "garbage", '"b": 2}', "{"):
        outcome = read(first + '\n\n{"a": 1}\n{"a": 2}\n')
        assert (outcome.positions, outcome.faults) == ([3, 4], [(1, "unreadable")])


def test_one_flat_array_is_a_series():
    for content in (b"[1, 2, 3]", b"\x93\1\2\3", saved(np.save, np.arange(1, 4, dtype=np.uint8))):
        assert read(content).rows == [[1], [2], [3]]


def test_one_flat_array_is_a_row_where_one_is_expected():
    for content in (b"[1, 2]\n", b"\x92\1\2"):
        assert read(content, columns=("x1", "x2")).rows == [[1, 2]]


def test_raw_doubles_need_their_columns():
    content = np.array(ROWS).tobytes()
    assert read(content, name="rows.f64", columns=("a", "b")).rows == ROWS
    with pytest.raises(SettingsError, match="--columns"):
        read(content, format="f64")


def test_images_flatten_alike_in_either_order():
    images = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    for array in (images, np.asfortranarray(images)):
        assert read(saved(np.save, array)).rows == images.reshape(2, 12).tolist()


def test_parquet_types():
    table = pa.table(
        {
            "at": pa.array([1, 2, 3, 4], pa.timestamp("ns")),
            "site": pa.array(["x", "y", "x", None]).dictionary_encode(),
            "big": [2**62 + 1, 2, 3, 4],
            "price": [Decimal("0.1")] * 4,
            "text": ["1.5"] * 4,
            "p": [{"x": 1.0, "day": datetime.date(2024, 1, 1)}] * 4,
            "v": [[1, 2], [1], [3, 4], [5, 6]],
            "__index_level_0__": [5, 6, 8, 9],
        }
    )
    outcome = read(parquet(table), key="site")
    assert outcome.columns == ("big", "price", "text", "p.x", "v.0", "v.1")
    assert outcome.rows == [[2.0**62, 0.1, 1.5, 1, 1, 2], [3, 0.1, 1.5, 1, 3, 4]]
    assert (outcome.keys, outcome.faults) == (["x", "x"], [(2, "wrong_length"), (4, "null")])
    assert json.loads(outcome.rejections[0].raw)["v"] == [1]


@pytest.mark.parametrize(
    ("first", "next_one"),
    [
        (b"a,b\n1,2\n1,2\n", b"3,4\n"),
        (b"[1,2]\n" * 3, b"[3,4]\n"),
        (b"\x92\x01\x02" * 3, b"\x92\x03\x04"),
    ],
)
def test_a_live_pipe_gives_rows_as_they_arrive(first, next_one):
    source, sink = os.pipe()
    with os.fdopen(source, "rb") as stream, os.fdopen(sink, "wb", buffering=0) as pipe:
        pipe.write(first)
        blocks = iter(open_rows(stream, "-", Reading(), None))
        assert next(blocks).rows[0].tolist() == [1, 2]
        pipe.write(next_one)
        assert next(blocks).rows.tolist() == [[3, 4]]


def test_a_steady_trickle_does_not_hold_back_the_first_rows():
    source, sink = os.pipe()
    has_opened = threading.Event()

    def write():
        while not has_opened.wait(0.01):
            os.write(sink, b"\x92\x01\x02")
        os.close(sink)

    with os.fdopen(source, "rb") as stream:
        writer = threading.Thread(target=write)
        writer.start()
        try:
            assert open_rows(stream, "-", Reading(), None).layout.columns == ("x1", "x2")
        finally:
            has_opened.set()
            writer.join()


def test_a_small_csv_loads_no_compiler():
    script = (
        "import io, sys\n"
        "from rfm_stream.formats import options\n"
        "from rfm_stream.formats.files import opening as files\n"
        "list(files.open_rows(io.BytesIO(b'a,b\\n1,2\\n'), '-', options.Reading(), None))\n"
        "print({'numba', 'pyarrow', 'fastavro'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_settings_text(encoding, end):
    text = 'job = "é€"\nwindow = 5\n'
    assert decode_text(text.replace("\n", end).encode(encoding), "job.toml") == text


@pytest.mark.parametrize("data", [b"\xff\xfea\0b", bytes(range(256))])
def test_damaged_settings_text(data):
    with pytest.raises(InputError, match=r"job\.toml"):
        decode_text(data, "job.toml")
