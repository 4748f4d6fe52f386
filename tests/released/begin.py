"""python -m tests.released.begin FOLDER: begin a job of each kind, for later releases to go on."""

import gzip
import sys
import tempfile
from pathlib import Path
from uuid import UUID

import msgpack
from confluent_kafka import TopicCollection

from tests.stored.record import FIRST, flags_of, records_of
from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tools.broker import Broker

ROWS = Path(__file__).parents[1] / "stored/v1"
# For each job: the stored sample whose rows it reads, and its further flags.
JOBS = {
    "mcd": ("scatter", []),
    "mest": ("scatter", ["--estimator", "mest"]),
    "median": ("location", []),
    "shorth": ("location", ["--estimator", "shorth"]),
    "reweighted": ("curves", []),
    "trimmed": ("curves", ["--estimator", "trimmed"]),
    "clusters": ("clusters", []),
}
IN_KAFKA = ("mcd", "median", "reweighted", "clusters")
ROLES = ("state", "estimates", "results", "dead-letters")


def flags(job):
    return [*flags_of(JOBS[job][0]), *JOBS[job][1]]


def records(job, count):
    return records_of(ROWS, JOBS[job][0], count)


def topic_id(kafka, topic):
    """As a job stores it."""
    found = kafka.admin.describe_topics(TopicCollection([topic]))[topic].result().topic_id
    halves = found.get_most_significant_bits(), found.get_least_significant_bits()
    return str(UUID(bytes=b"".join(half.to_bytes(8, signed=True) for half in halves))).encode()


def begin_file(job, daemons, folder):
    file, state = folder / "rows.jsonl", folder / f"{job}.state"
    file.write_text("\n".join(records(job, FIRST)) + "\n")
    daemons.run("run", file, *flags(job), "--state", state)
    return state.read_bytes()


def begin_topics(job, daemons, kafka):
    topic = kafka.create(f"begun-{job}")
    kafka.send(topic, records(job, FIRST))
    daemons.run("run", kafka.url(topic), *flags(job), "--job", topic, "--until-end")
    dump = {
        role: {
            "partitions": kafka.partitions(f"{topic}.{role}"),
            "messages": [
                (each.partition(), each.offset(), each.key(), each.value())
                for each in kafka.read(f"{topic}.{role}")
            ],
        }
        for role in ROLES
    }
    return msgpack.packb({"id": topic_id(kafka, topic), "topics": dump})


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    with tempfile.TemporaryDirectory() as scratch, Daemons(Path(scratch)) as started:
        kept = {f"{job}.state": begin_file(job, started, Path(scratch)) for job in JOBS}
        broker = Broker(Path(scratch) / "broker")
        broker.start()
        try:
            for job in IN_KAFKA:
                kept[f"{job}.topics"] = begin_topics(job, started, Kafka(broker.servers))
        finally:
            broker.stop(kill=True)
    for name, data in kept.items():
        (target / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))
