"""A job that a release began goes on to what one undisturbed run gives today."""

import gzip
import json
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from tests.released import begin
from tests.released.topics import put_back
from tests.stored import record, record_version_2
from tests.support import plant
from tests.support.receivers import Webhook

HERE = Path(__file__).parent
NEW_ROWS = record.ALL - record.FIRST
NEW_PLANT_RECORDS = begin.HOSTS * (record_version_2.ALL - record_version_2.FIRST)

# The jobs of two releases have the same names, so they must not run at once.
pytestmark = pytest.mark.xdist_group("frozen-jobs")


def frozen(jobs, kind):
    """Run the test on each release's copy of each of these jobs."""
    paths = [path for job in jobs for path in sorted(HERE.glob(f"[0-9]*/{job}.{kind}.gz"))]
    assert {job_of(path) for path in paths} == set(jobs)
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{job_of(p)}")


def job_of(path):
    return path.name.partition(".")[0]


def beside(path, what):
    """The frozen job's "incidents" or "input"."""
    return json.loads(gzip.decompress(path.with_suffix(f".{what}.gz").read_bytes()))


def thawed(path, folder):
    state = folder / "state"
    state.write_bytes(gzip.decompress(path.read_bytes()))
    return state


@pytest.fixture
def topic(path, kafka):
    """The name of the job and of its input. Each release used it, so it is free again after."""
    name = f"begun-{job_of(path)}"
    yield name
    for made in kafka.topics():
        if made == name or made.startswith(f"{name}."):
            kafka.delete(made)
    kafka.admin.delete_consumer_groups([name])[name].result()


def assert_same(found, wanted, where="result"):
    """But for the last digits: the release's windows were estimated on another CPU."""
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys(), where
        for name in wanted.keys() - {"job"}:
            assert_same(found[name], wanted[name], f"{where}.{name}")
    elif isinstance(wanted, list) and any(isinstance(item, dict) for item in wanted):
        assert len(found) == len(wanted), where
        for number, item in enumerate(wanted):
            assert_same(found[number], item, f"{where}[{number}]")
    elif np.asarray(wanted).dtype.kind == "f":
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7, err_msg=where)
    else:
        assert found == wanted, where


def assert_read(daemon, count):
    assert re.search(rf"\s{count} records read", daemon.log), daemon.log


def by_key(results):
    latest = {result["key"]: result for result in results}
    assert len(latest) == 2
    return latest


def own_state(folder):
    """Makes the undisturbed run a stream too, which gets no note about a whole table."""
    return "--state", folder / "undisturbed-state"


def undisturbed_rows(job, daemons, file):
    file.write_text("\n".join(begin.row_records(job, record.ALL)) + "\n")
    flags = *begin.row_flags(job), *own_state(file.parent)
    wanted = by_key(daemons.run("run", file, *flags).results)
    assert [result["sequence"] for result in wanted.values()] == [10, 10]
    return wanted


@frozen(begin.ROW_JOBS, "state")
def test_a_state_file(path, daemons, tmp_path):
    job = job_of(path)
    file = tmp_path / "rows.jsonl"
    wanted = undisturbed_rows(job, daemons, file)

    continued = daemons.run("run", file, *begin.row_flags(job), "--state", thawed(path, tmp_path))

    assert_read(continued, NEW_ROWS)
    assert_same(by_key(continued.results), wanted)


@frozen(begin.ROW_JOBS_IN_KAFKA, "topics")
def test_a_kafka_job(path, topic, kafka, daemons, tmp_path):
    job = job_of(path)
    wanted = undisturbed_rows(job, daemons, tmp_path / "rows.jsonl")
    kafka.send(kafka.create(topic), begin.row_records(job, record.ALL))
    put_back(kafka, topic, path)

    flags = *begin.row_flags(job), "--job", topic, "--until-end"
    continued = daemons.run("run", kafka.url(topic), *flags)

    assert_read(continued, NEW_ROWS)
    assert_same(by_key(continued.results), wanted)
    assert_same(kafka.latest(topic), wanted)
    assert len(kafka.documents(f"{topic}.dead-letters")) == 1


def run_plant(job, daemons, source, folder, *more):
    """Returns the daemon, which has printed any incidents, and the last result of each key."""
    command, *flags = begin.PLANT_JOBS[job]
    saved = folder / f"results-{len(daemons.started)}.json"
    if command == "watch":
        flags += ["--incidents", "-"]
    daemon = daemons.run(command, source, *flags, "--to", saved, *more)
    return daemon, by_key(map(json.loads, saved.read_text().splitlines()))


def assert_the_open_incident_closed(path, continued, undisturbed):
    """Its scores and bands are those of the detector that opened it, so they may differ."""
    opening, closing = beside(path, "incidents") + continued.results
    assert (opening["state"], closing["state"]) == ("open", "closed")
    assert (closing["id"], closing["columns"]) == (opening["id"], opening["columns"])
    assert closing["closed"] == undisturbed.results[-1]["closed"]


def assert_goes_on(job, found, wanted):
    if job != "watch":
        return assert_same(found, wanted)
    assert found.keys() == wanted.keys()
    for key, result in found.items():
        for field in ("rows", "columns", "learning", "incident"):
            assert result[field] == wanted[key][field]
        np.testing.assert_allclose(result["expected"], wanted[key]["expected"], rtol=0.02)


@frozen(begin.PLANT_JOBS, "state")
def test_a_state_file_of_samples_or_missing_cells(path, daemons, tmp_path):
    job = job_of(path)
    file = begin.write_plant(tmp_path, record_version_2.ALL)
    undisturbed, wanted = run_plant(job, daemons, file, tmp_path, *own_state(tmp_path))

    continued, found = run_plant(job, daemons, file, tmp_path, "--state", thawed(path, tmp_path))

    assert_read(continued, NEW_PLANT_RECORDS)
    assert_goes_on(job, found, wanted)
    if job == "watch":
        assert_the_open_incident_closed(path, continued, undisturbed)


@frozen(begin.PLANT_JOBS, "topics")
def test_a_kafka_job_of_samples_or_missing_cells(path, topic, kafka, daemons, tmp_path):
    job = job_of(path)
    file = begin.write_plant(tmp_path, record_version_2.ALL)
    letters = tmp_path / "letters"
    letters.touch()
    flags = "--dead-letters", letters, *own_state(tmp_path)
    undisturbed, wanted = run_plant(job, daemons, file, tmp_path, *flags)
    kafka.create(topic, begin.HOSTS)
    begin.send_plant(kafka, topic, tmp_path, 0, record_version_2.ALL)
    put_back(kafka, topic, path)

    flags = "--job", topic, "--until-end"
    continued, found = run_plant(job, daemons, kafka.url(topic), tmp_path, *flags)

    assert_read(continued, NEW_PLANT_RECORDS)
    assert_goes_on(job, found, wanted)
    assert_goes_on(job, kafka.latest(topic), wanted)
    assert len(kafka.documents(f"{topic}.dead-letters")) == len(letters.read_text().splitlines())
    if job == "watch":
        assert_the_open_incident_closed(path, continued, undisturbed)
        sent = beside(path, "incidents") + continued.results
        assert kafka.documents(f"{topic}.incidents") == sent


def end_of_the_silence(path):
    """The Unix time at which the host speaks again: a minute after it was missed."""
    (opening,) = beside(path, "incidents")
    return int(datetime.fromisoformat(opening["opened"]).timestamp()) + 60


def assert_the_silence_closes(path, daemon, webhook):
    """It is not announced again, and the receiver gets the opening that it was owed."""
    daemon.wait_for(lambda: len(webhook.taken) >= 2)
    daemon.stop()

    (opening,) = beside(path, "incidents")
    (closing,) = daemon.results
    assert (opening["kind"], opening["state"]) == ("silence", "open")
    changed = {"state": "closed", "closed": plant.iso(end_of_the_silence(path))}
    changed |= {"scope": "key", "group": None, "labels": {}}
    assert closing == opening | changed | {"score": closing["score"]}
    assert webhook.taken == [opening, closing]


@frozen(["silence"], "state")
def test_a_state_file_with_a_silence_open(path, daemons, tmp_path):
    end = end_of_the_silence(path)
    with Webhook() as webhook:
        flags = *begin.SILENCE_FLAGS, "--notify", webhook.url
        daemon = daemons.start("watch", "-", "--state", thawed(path, tmp_path), *flags)
        daemon.write(begin.heartbeats(range(end, end + 200)))
        assert_the_silence_closes(path, daemon, webhook)


@frozen(["silence"], "topics")
def test_a_kafka_job_with_a_silence_open(path, topic, kafka, daemons):
    end = end_of_the_silence(path)
    kafka.send(kafka.create(topic), beside(path, "input") + begin.heartbeats(range(end, end + 200)))
    put_back(kafka, topic, path)
    with Webhook() as webhook:
        flags = *begin.SILENCE_FLAGS, "--notify", webhook.url
        daemon = daemons.start("watch", kafka.url(topic), "--job", topic, *flags)
        assert_the_silence_closes(path, daemon, webhook)
    assert kafka.documents(f"{topic}.incidents") == beside(path, "incidents") + daemon.results
