"""python -m tests.stored.record FOLDER: store samples of today's formats, for a new version."""

import gzip
import json
import sys
import tempfile
from pathlib import Path

import msgpack
import numpy as np

from tests.support.cli import rfm
from tests.support.data import TASKS, rows_of
from tests.support.kafka import Kafka
from tools.broker import Broker

WINDOW, STORE = 60, 4
FIRST, ALL = 13 * WINDOW, 20 * WINDOW  # two keys, each left with half a window
# For each sample: its model and its flags.
CASES = {name: (model, ["--task", name, *flags]) for name, (model, _, flags) in TASKS.items()}
CASES["long-curves"] = "curves", ["--task", "curves", "--curve-length", 300, "--columns", "t1"]
JOB, TOPICS = "sample", ("state", "estimates", "results", "dead-letters")


def flags_of(case):
    window = 10 if case == "long-curves" else WINDOW
    return [*CASES[case][1], "--window", window, "--store", STORE, "--key", "id"]


def record_rows(folder):
    """Kept with the sample, in thousandths: simulated rows differ with the CPU and with NumPy."""
    rows = {case: rows_of(model, ALL) for case, (model, _) in CASES.items()}
    rows["long-curves"] = rows_of("curves", 3 * ALL).reshape(-1, 1)
    whole = {case: np.round(1000 * each).astype(np.int32) for case, each in rows.items()}
    np.savez_compressed(folder / "rows.npz", **whole)


def records_of(folder, case, count):
    """A broken one, then two keys in turn."""
    model = CASES[case][0]
    with np.load(folder / "rows.npz") as kept:
        rows = kept[case][: 50 * count + 14 if case == "long-curves" else count] / 1000
    names = {"curves": "t", "scatter": "x", "clusters": "c"}[model]
    objects = (
        {"id": "ab"[at % 2], **{f"{names}{n}": value for n, value in enumerate(row, 1)}}
        for at, row in enumerate(rows.tolist())
    )
    return ["broken", *map(json.dumps, objects)]


def record_files(folder, scratch):
    for case in CASES:
        file, state = scratch / "rows.jsonl", scratch / f"{case}.state"
        file.write_text("\n".join(records_of(folder, case, FIRST)) + "\n")
        form = "msgpack" if case == "location" else "json"
        outputs = "--to", scratch / f"{case}.{form}", "--to-format", form
        rfm("run", file, *flags_of(case), "--state", state, *outputs)
        for path in (state, outputs[1]):
            (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))


def record_topics(folder, kafka):
    kafka.send(kafka.create("rows"), records_of(folder, "scatter", FIRST))
    rfm("run", kafka.url("rows"), *flags_of("scatter"), "--job", JOB, "--until-end")
    dump = {}
    for role in TOPICS:
        messages = kafka.read(f"{JOB}.{role}")
        dump[role] = {
            "partitions": kafka.partitions(f"{JOB}.{role}"),
            "messages": [
                (each.partition(), each.offset(), each.key(), each.value()) for each in messages
            ],
        }
    (folder / "topics.msgpack.gz").write_bytes(gzip.compress(msgpack.packb(dump), mtime=0))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    record_rows(target)
    with tempfile.TemporaryDirectory() as temporary:
        record_files(target, Path(temporary))
        broker = Broker(Path(temporary) / "broker")
        broker.start()
        try:
            record_topics(target, Kafka(broker.servers))
        finally:
            broker.stop(kill=True)
