"""What each released format stored still opens, whole."""

import gzip
from pathlib import Path

import msgpack
import numpy as np
import pytest

from rfm_stream import RfmError
from rfm_stream.cli.score.saved import read_models
from rfm_stream.engine.state import stored
from tests.stored.record import ALL, CASES, FIRST, JOB, flags_of, records_of

VERSIONS = sorted(Path(__file__).parent.glob("v[0-9]*"))
# Jobs of complete rows are still stored as version 1. See test_version_2.py for the others.
each_version = pytest.mark.parametrize("version", VERSIONS[:1], ids=lambda path: path.name)


def unpacked(path, folder):
    (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return folder / path.stem


def centre(result):
    return np.ravel(
        next(result[name] for name in ("location", "mean", "centres") if name in result)
    )


def test_todays_format_has_a_sample():
    assert VERSIONS[-1].name == f"v{stored.NEWEST_FORMAT}"
    with pytest.raises(RfmError, match="upgrade"):
        stored.load(msgpack.packb({"format": stored.NEWEST_FORMAT + 1}), stored.Progress)


@each_version
@pytest.mark.parametrize("case", CASES)
def test_a_state_file_and_its_saved_results(version, case, daemons, tmp_path):
    state = unpacked(version / f"{case}.state.gz", tmp_path)
    (saved,) = (unpacked(path, tmp_path) for path in version.glob(f"{case}.[jm]*"))
    models, file = read_models(saved), tmp_path / "rows.jsonl"
    file.write_text("\n".join(records_of(version, case, FIRST)) + "\n")
    rule = ("--fusion", "trimmed") if case == "clusters" else ()  # the only one of that version
    command = "run", file, *flags_of(case), *rule, "--state", state
    again = daemons.run(*command)
    assert "\n0 records read" in again.log
    assert [result["key"] for result in again.results] == [*models] == ["a", "b"]
    for result in again.results:
        model = models[result["key"]]
        assert (result["sequence"], result["stored"]) == (model.sequence, model.stored)
        assert centre(result) == pytest.approx(centre(model), abs=1e-9)
    scored = daemons.run("score", file, "--model", saved, "--key", "id").results
    assert np.mean([line["outlier"] for line in scored]) < 0.5
    file.write_text("\n".join(records_of(version, case, ALL)) + "\n")
    continued, afresh = daemons.run(*command).results, daemons.run(*command[:-2]).results
    for result, wanted in zip(continued, afresh, strict=True):
        assert result["sequence"] == wanted["sequence"] == 10
        assert centre(result) == pytest.approx(centre(wanted), abs=0.1)


@each_version
def test_a_jobs_topics(version, kafka, daemons):
    """Put back on a new broker, where the input has another id and the markers are missing."""
    dump = msgpack.unpackb(gzip.decompress((version / "topics.msgpack.gz").read_bytes()))
    producer = kafka.producer()
    for role, topic in dump.items():
        policy = "compact" if role in ("state", "results") else "delete"
        kafka.create(f"{JOB}.{role}", topic["partitions"], cleanup_policy=policy)
        reached = [0] * topic["partitions"]
        for partition, offset, key, value in topic["messages"]:
            if role == "estimates":  # positions refer to these offsets
                for _ in range(offset - reached[partition]):
                    producer.produce(f"{JOB}.{role}", None, b"", partition)
                reached[partition] = offset + 1
            producer.produce(f"{JOB}.{role}", value, key, partition)
        for partition in np.flatnonzero(reached).tolist():
            producer.produce(f"{JOB}.{role}", None, b"", partition)
    assert producer.flush(60) == 0
    before = kafka.latest(JOB)
    estimates = [
        stored.load(message[3], stored.Estimate) for message in dump["estimates"]["messages"]
    ]
    assert sorted((each.key, each.window) for each in estimates) == [
        (k, n) for k in "ab" for n in range(6)
    ]
    assert kafka.documents(f"{JOB}.dead-letters")[0]["text"] == "broken"
    kafka.send(kafka.create("rows"), records_of(version, "scatter", ALL)[1 + FIRST :])
    command = "run", kafka.url("rows"), *flags_of("scatter"), "--job", JOB, "--until-end"
    results = daemons.run(*command, "--on-gap", "skip", "--store", 100).results
    assert [(each["sequence"], each["stored"]) for each in results] == [(10, 8), (10, 8)]
    assert centre(results[0]) == pytest.approx(centre(before["a"]), abs=0.2)
