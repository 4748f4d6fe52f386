"""python -m tests.stored.record_version_2 FOLDER: jobs of samples, and of rows with empty cells."""

import gzip
import json
import sys
import tempfile
from pathlib import Path

import msgpack

from rfm_stream.engine.samples import relay
from rfm_stream.engine.state.stored import Mark
from rfm_stream.shaping.keys import KeySplitter
from tests.shaping.sample_tools import block_of
from tests.support import plant
from tests.support.cli import rfm

FIRST, ALL = 710, 900  # minutes: the first part ends within kiln-0's fault
SIZES = "--window", 60, "--store", 4
CASES = {
    "watch": ("watch",),
    "shaped": ("run", "--time", "time", *SIZES),
    "missing": ("run", "--key", "host", "--columns", "temp,flow", "--missing", "keep", *SIZES),
}
RELAYED = [(0, "a", "x", 1.5), (0, "a", "y", 2.5), (60, "a", "x", 3.5), (60, "b", "x", 4.5)]


def write_input(folder, scratch, minutes):
    lines = gzip.decompress((folder / "plant.jsonl.gz").read_bytes()).splitlines(keepends=True)
    (scratch / "plant.jsonl").write_bytes(b"".join(lines[: 2 * minutes]))
    return scratch / "plant.jsonl"


def record(folder, scratch):
    rows = {}
    for at, (time, host, name, value) in enumerate(plant.readings(minutes=ALL)):
        row = rows.setdefault((time, host), {"time": plant.iso(time), "host": host})
        row[name] = None if name == "flow" and at % 7 == 0 else value
    text = "".join(json.dumps(row) + "\n" for row in rows.values())
    (folder / "plant.jsonl.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    for case, (command, *flags) in CASES.items():
        state, output = scratch / f"{case}.state", scratch / f"{case}.json"
        # In two runs, so that the state holds a model and a log of later rows.
        for minutes in (FIRST - 4, FIRST):
            file = write_input(folder, scratch, minutes)
            with output.open("a") as lines:
                lines.write(rfm(command, file, *flags, "--state", state).stdout)
        for path in (state, output):
            (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    keys = KeySplitter().split([block_of(RELAYED)], 3)
    messages = list(relay.pack(keys, Mark(3, 6, 1_790_000_040_000_000, False), 1_790_000_200.0))
    (folder / "samples.msgpack").write_bytes(msgpack.packb(messages))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        record(target, Path(temporary))
