"""Decoding alone: messages and a CSV file to a matrix, beside the libraries on one thread.

With `--scaling`, the time and memory of each file format at one and ten times the rows.
"""

import gzip
import io
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.speed.timing import Ratio, report, seconds_in_turns
from rfm_stream.arrays import Floats
from rfm_stream.blocks import Messages
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.messages import MessageDecoder, choose_layout
from rfm_stream.formats.options import Reading

NAMES = ("temperature", "pressure", "flow", "voltage", "current")
MESSAGES, FILE_ROWS, SCALING_ROWS = 100_000, 500_000, 300_000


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
    seconds = (1e9 * each / FILE_ROWS for each in seconds_in_turns(ours, theirs))
    return Ratio(work, "pyarrow, one thread", *seconds, target=1, unit="ns")


def measure() -> list[Ratio]:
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
    arrays, doubles = list(map(orjson.dumps, rows.tolist())), [row.tobytes() for row in rows]
    return [
        _messages("Decode msgpack arrays", packed, None, "msgpack", msgpack.unpackb),
        _messages("The same, 1,000 message keys", packed, "@key", "msgpack", msgpack.unpackb),
        _messages("Decode JSON arrays", arrays, None, "orjson", orjson.loads),
        _messages("Decode JSON objects, 1,000 keys", keyed, "sensor", "orjson", fields_of),
        _messages("Decode f64", doubles, None, "NumPy", np.frombuffer),
        _csv_file("Decode a CSV file", clean),
        _csv_file("The same, 1 row in 1,000 bad", b"\n".join(lines)),
    ]


def _write_files(folder: Path, copies: int) -> dict[str, Path]:
    rows = _rows(SCALING_ROWS)
    header, _, body = _csv(rows).partition(b"\n")
    lines = b"\n".join(map(orjson.dumps, _objects(rows)))
    pieces = {
        "csv": [header + b"\n", *[body] * copies],
        "csv.gz": [gzip.compress(header + b"\n"), *[gzip.compress(body, 1)] * copies],
        "jsonl": [lines + b"\n"] * copies,
        "json": [b"[", *[lines.replace(b"\n", b",") + b","] * (copies - 1)],
        "msgpack": [b"".join(map(msgpack.packb, rows.tolist()))] * copies,
    }
    pieces["json"] += [lines.replace(b"\n", b","), b"]"]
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


def _read_alone(path: Path, copies: int) -> list[float]:
    """Seconds and megabytes, in a process of its own, whose peak memory Linux reports."""
    command = [sys.executable, "-c", _READ_ALONE, str(path), str(SCALING_ROWS * copies)]
    return json.loads(subprocess.check_output(command))


def scaling() -> None:
    print(f"| Format | CPU, {SCALING_ROWS:,} rows | Ten times the rows | Growth | Peak memory |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as ten:
        small, large = _write_files(Path(one), 1), _write_files(Path(ten), 10)
        for suffix, path in small.items():
            turns = [_read_alone(path, 1) + _read_alone(large[suffix], 10) for _ in range(7)]
            short, low, long, high = np.median(turns, axis=0)
            times = f"{short:.3f} s | {long:.3f} s | {long / short:.1f}"
            print(f"| {suffix} | {times} | {low:.0f} MB, {high:.0f} MB |", flush=True)


if __name__ == "__main__":
    scaling() if "--scaling" in sys.argv else report(measure())
