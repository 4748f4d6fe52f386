"""python -m tests.stored.record_version_5 FOLDER: a fleet, stopped during a bad deploy."""

import gzip
import sys
import tempfile
from pathlib import Path

from tests.fleet.support import fleet, lines_of, write_lines
from tests.support.cli import rfm

STOP = '"2026-12-01T12:20:00Z"'


def until_the_stop(lines):
    return lines[: next(number for number, line in enumerate(lines) if STOP in line)]


def record(folder, scratch):
    lines = lines_of(fleet("bad-deploy", days=0.3, pod_count=8, service_count=1))
    state = scratch / "fleet.state"
    file = write_lines(scratch / "fleet.jsonl", until_the_stop(lines))
    printed = rfm("watch", file, "--state", state, "--situations", "-").stdout
    for name, data in (
        ("fleet.state", state.read_bytes()),
        ("fleet.json", printed.encode()),
        ("fleet.jsonl", write_lines(file, lines).read_bytes()),
    ):
        (folder / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        record(target, Path(temporary))
