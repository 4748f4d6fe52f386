"""A job that a release began goes on to the result that one undisturbed run gives today."""

import gzip
import re
from pathlib import Path

import msgpack
import numpy as np
import pytest

from tests.released.begin import IN_KAFKA, JOBS, flags, records, topic_id
from tests.stored.record import ALL, FIRST

RELEASES = sorted(path for path in Path(__file__).parent.glob("[0-9]*") if path.is_dir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_same(found, wanted, where="result"):
    """But for the last digits: the release's windows were estimated on another CPU."""
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for name in wanted.keys() - {"job"}:
            assert_same(found[name], wanted[name], f"{where}.{name}")
    elif np.asarray(wanted).dtype.kind == "f":
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7, err_msg=where)
    else:
        assert found == wanted, where


def by_key(daemon):
    found = {result["key"]: result for result in daemon.results}
    assert [result["sequence"] for result in found.values()] == [10, 10]
    return found


def undisturbed(job, daemons, file):
    file.write_text("\n".join(records(job, ALL)) + "\n")
    return by_key(daemons.run("run", file, *flags(job)))


@each_release
@pytest.mark.parametrize("job", JOBS)
def test_a_state_file(release, job, daemons, tmp_path):
    file, state = tmp_path / "rows.jsonl", tmp_path / "state"
    state.write_bytes(gzip.decompress((release / f"{job}.state.gz").read_bytes()))
    wanted = undisturbed(job, daemons, file)
    continued = daemons.run("run", file, *flags(job), "--state", state)
    assert re.search(rf"\s{ALL - FIRST} records read", continued.log)
    assert_same(by_key(continued), wanted)


def put_back(kafka, topic, dump):
    """Each message of the relay at its offset. Tombstones stand where transactions' markers did."""
    producer, new_id = kafka.producer(), topic_id(kafka, topic)
    for role, kept in dump["topics"].items():
        policy = "compact" if role in ("state", "results") else "delete"
        name = kafka.create(f"{topic}.{role}", kept["partitions"], cleanup_policy=policy)
        reached = {}
        for partition, offset, key, value in kept["messages"]:
            if role == "estimates":
                for _ in range(offset - reached.get(partition, 0)):
                    producer.produce(name, None, b"", partition)
                reached[partition] = offset + 1
            producer.produce(name, value and value.replace(dump["id"], new_id), key, partition)
        for partition in reached:
            producer.produce(name, None, b"", partition)
    assert producer.flush(60) == 0


@each_release
@pytest.mark.parametrize("job", IN_KAFKA)
def test_a_kafka_job(release, job, kafka, daemons, tmp_path):
    topic = kafka.create(f"begun-{job}")
    kafka.send(topic, records(job, ALL))
    dump = msgpack.unpackb(gzip.decompress((release / f"{job}.topics.gz").read_bytes()))
    put_back(kafka, topic, dump)
    continued = daemons.run("run", kafka.url(topic), *flags(job), "--job", topic, "--until-end")
    assert re.search(rf"\s{ALL - FIRST} records read", continued.log)
    wanted = undisturbed(job, daemons, tmp_path / "rows.jsonl")
    assert_same(by_key(continued), wanted)
    assert_same(kafka.latest(topic), wanted)
    assert len(kafka.documents(f"{topic}.dead-letters")) == 1
