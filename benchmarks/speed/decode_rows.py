"""Decoding alone: messages and files to a matrix, beside the libraries on one thread."""

import gzip
import io
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np
import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.speed.timing import Ratio, ratio_table, seconds_in_turns
from benchmarks.tables import Table
from rfm_stream.arrays import Floats
from rfm_stream.blocks import Messages
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.messages import MessageDecoder, choose_layout
from rfm_stream.formats.options import Reading

NAMES = ("temperature", "pressure", "flow", "voltage", "current")
MESSAGES = 100_000
FILE_ROWS = 500_000
SCALING_ROWS = 300_000


def _rows(count: int) -> Floats:
    return np.random.default_rng(0).normal(size=(count, len(NAMES)))


def _objects(rows: Floats) -> list[dict[str, Any]]:
    return [dict(zip(NAMES, row, strict=True)) for row in rows.tolist()]


def _csv(rows: Floats) -> bytes:
    file = io.BytesIO()
    pyarrow.csv.write_csv(pa.table(list(rows.T), names=NAMES), file)
    return file.getvalue()


def _messages(
    work: str, values: list[bytes], key: str | None, peer: str, loads: Callable[[bytes], Any]
) -> Ratio:
    messages = Messages.of([(at, value, b"%d" % (at % 1000)) for at, value in enumerate(values)])
    reading = Reading(key=key)
    layout = choose_layout(Messages(messages.data, messages.spans[:200]), reading)
    assert layout is not None
    decoder = MessageDecoder(reading, layout)

    def theirs() -> Floats:
        return np.array([loads(value) for value in values])

    assert np.array_equal(decoder.decode(messages).rows, theirs())
    ours, peers = seconds_in_turns(lambda: decoder.decode(messages), theirs)
    return Ratio(work, peer, 1e9 * ours / len(values), 1e9 * peers / len(values), 1, "ns")


def _csv_file(work: str, content: bytes) -> Ratio:
    def ours() -> list[Floats]:
        return [block.rows for block in open_rows(io.BytesIO(content), "csv", Reading(), None)]

    def theirs() -> Any:
        options = pyarrow.csv.ReadOptions(use_threads=False)
        return pyarrow.csv.read_csv(pa.BufferReader(content), options)

    assert np.array_equal(np.vstack(ours()), np.column_stack(theirs().drop_null().columns))
    our_seconds, their_seconds = seconds_in_turns(ours, theirs)
    scale = 1e9 / FILE_ROWS
    return Ratio(work, "pyarrow, one thread", scale * our_seconds, scale * their_seconds, 1, "ns")


def beside_libraries() -> Table:
    rows = _rows(MESSAGES)
    packed = [msgpack.packb(row) for row in rows.tolist()]
    keyed = [
        orjson.dumps({"sensor": f"pump-{at % 1000}", **fields, "state": "running"})
        for at, fields in enumerate(_objects(rows))
    ]

    def fields_of(value: bytes) -> list[float]:
        record = orjson.loads(value)
        return [record[name] for name in NAMES]

    lines = _csv(_rows(FILE_ROWS)).split(b"\n")
    clean = b"\n".join(lines)
    lines[1000:-1:1000] = [b"1,2,,4,5"] * len(lines[1000:-1:1000])
    arrays = [orjson.dumps(row) for row in rows.tolist()]
    doubles = [row.tobytes() for row in rows]
    ratios = [
        _messages("Decode msgpack arrays", packed, None, "msgpack", msgpack.unpackb),
        _messages("The same, 1,000 message keys", packed, "@key", "msgpack", msgpack.unpackb),
        _messages("Decode JSON arrays", arrays, None, "orjson", orjson.loads),
        _messages("Decode JSON objects, 1,000 keys", keyed, "sensor", "orjson", fields_of),
        _messages("Decode f64", doubles, None, "NumPy", np.frombuffer),
        _csv_file("Decode a CSV file", clean),
        _csv_file("The same, 1 row in 1,000 bad", b"\n".join(lines)),
    ]
    return ratio_table(ratios)


def _write_files(folder: Path, copies: int) -> dict[str, Path]:
    """Write a file of each format, with `copies` times `SCALING_ROWS` rows."""
    rows = _rows(SCALING_ROWS)
    header, _, body = _csv(rows).partition(b"\n")
    lines = b"\n".join(map(orjson.dumps, _objects(rows)))
    items = lines.replace(b"\n", b",")
    pieces = {
        "csv": [header + b"\n", *[body] * copies],
        "csv.gz": [gzip.compress(header + b"\n"), *[gzip.compress(body, 1)] * copies],
        "jsonl": [lines + b"\n"] * copies,
        "json": [b"[", *[items + b","] * (copies - 1), items, b"]"],
        "msgpack": [b"".join(map(msgpack.packb, rows.tolist()))] * copies,
    }
    paths = {suffix: folder / f"rows.{suffix}" for suffix in (*pieces, "parquet", "npy")}
    for suffix, parts in pieces.items():
        with paths[suffix].open("wb") as file:
            file.writelines(parts)
    rows = _rows(SCALING_ROWS * copies)
    pyarrow.parquet.write_table(pa.table(list(rows.T), names=NAMES), paths["parquet"])
    np.save(paths["npy"], rows)
    return paths


_READ_ALONE = """
import re, statistics, sys, time
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.options import Reading

def read():
    start = time.process_time()
    with open(sys.argv[1], "rb") as file:
        count = sum(len(block.rows) for block in open_rows(file, "rows", Reading(), None))
    assert count == int(sys.argv[2])
    return time.process_time() - start

read()
seconds = statistics.median(read() for _ in range(3))
print([seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024])
"""


class _Usage(NamedTuple):
    seconds: float
    megabytes: float


def _read_alone(path: Path, copies: int) -> _Usage:
    """Read a file in a process of its own, whose peak memory Linux reports."""
    command = [sys.executable, "-c", _READ_ALONE, str(path), str(SCALING_ROWS * copies)]
    return _Usage(*json.loads(subprocess.check_output(command)))


def scaling() -> Table:
    """The time and memory of each file format, at one and at ten times the rows."""
    yield "Format", f"CPU, {SCALING_ROWS:,} rows", "Ten times the rows", "Growth", "Peak memory"
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as ten:
        small_files = _write_files(Path(one), 1)
        large_files = _write_files(Path(ten), 10)
        for suffix in small_files:
            small_turns = []
            large_turns = []
            for _ in range(7):
                small_turns.append(_read_alone(small_files[suffix], 1))
                large_turns.append(_read_alone(large_files[suffix], 10))
            small = _Usage(*np.median(small_turns, axis=0))
            large = _Usage(*np.median(large_turns, axis=0))
            yield (
                suffix,
                f"{small.seconds:.3f} s",
                f"{large.seconds:.3f} s",
                f"{large.seconds / small.seconds:.1f}",
                f"{small.megabytes:.0f} MB, {large.megabytes:.0f} MB",
            )
