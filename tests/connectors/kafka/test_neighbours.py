"""A job on a cluster that others use too: their groups, topics, deletions and stray messages."""

import json
import time

import numpy as np
import pytest

from tests.support.data import expected, numbers, rows_of
from tests.support.kafka import name, packed

ROWS = rows_of(count=2000)


@pytest.fixture
def topic(kafka):
    topic = kafka.create()
    kafka.send(topic, packed(ROWS))
    return topic


def test_a_job_is_shown_and_reset_only_by_its_own_topic(topic, kafka, daemons):
    job = name("job")
    daemons.run("run", kafka.url(topic), "--job", job, "--until-end")
    for command in (["status"], ["reset", "--yes"]):
        error = daemons.error_of(*command, kafka.url("other"), "--job", job, code=2)
        assert f"reads topic {topic}" in error
    assert kafka.windows(job) == 2


@pytest.mark.parametrize("part", ["state", "estimates"])
def test_a_job_that_lost_a_topic_can_be_reset(part, topic, kafka, daemons):
    job = name("job")
    flags = kafka.url(topic), "--job", job
    daemons.run("run", *flags, "--until-end")
    kafka.delete(f"{job}.{part}")
    daemons.run("reset", *flags, "--yes")
    assert numbers(daemons.run("run", *flags, "--until-end").results[0]) == expected(ROWS, 1000)


@pytest.mark.parametrize("durable", [True, False])
def test_a_deleted_sink_is_named(durable, topic, kafka, daemons):
    alerts, job = kafka.create(), ["--job", name("job")] * durable
    daemon = daemons.start("run", kafka.url(topic), *job, "--outliers", kafka.url(alerts))
    daemon.wait_for(lambda: daemon.results and kafka.read(alerts))
    kafka.delete(alerts)
    kafka.send(topic, packed(ROWS))
    daemon.ended(code=1)
    assert f"topic {alerts} was deleted" in daemon.log


def test_stray_messages_on_the_jobs_topics_are_passed_over(topic, kafka, daemons, tmp_path):
    job, outliers = name("job"), tmp_path / "outliers"
    command = "run", kafka.url(topic), "--job", job, "--until-end", "--outliers"
    daemons.run(*command, outliers)
    for part in ("estimates", "results"):
        kafka.send(f"{job}.{part}", [b"hello", b'{"format":1}'], [job, b"\xff"])
    kafka.send(topic, packed(ROWS))
    run = daemons.run(*command, outliers)
    assert numbers(run.results[0]) == expected(np.vstack([ROWS, ROWS]), 1000)
    assert "no estimates were skipped: 2" in run.log and "among 2,000 scored" in run.log
    assert "results alone" in daemons.error_of(*command, kafka.url(f"{job}.results"), code=2)


def test_from_latest_starts_where_it_first_looked(kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, [json.dumps({"old": 1})] * 300)
    command = "run", kafka.url(topic), "--job", name("job"), "--from", "latest"
    first = daemons.start(*command)
    first.wait_for(lambda: "waiting for records" in first.log)
    first.stop()
    kafka.send(topic, packed(ROWS))
    reset = "reset", kafka.url("other"), *command[2:4], "--yes"
    assert "reads topic" in daemons.error_of(*reset, code=2)
    assert numbers(daemons.run(*command[:4], "--until-end").results[0]) == expected(ROWS, 1000)


def test_from_latest_notices_a_topic_that_was_made_again(topic, kafka, daemons):
    command = "run", kafka.url(topic), "--job", name("job"), "--from", "latest", "--until-end"
    daemons.run(*command)
    kafka.delete(topic)
    kafka.send(kafka.create(topic), packed(ROWS[:300]))
    assert "made again" in daemons.error_of(*command, code=1)


def test_a_test_message_settles_no_columns_and_text_is_not_ready(kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, [b"hello"] * 50)
    daemon = daemons.start("run", kafka.url(topic), http=True)
    daemon.wait_for(lambda: "no readable record" in daemon.get("/readyz")[1])
    kafka.send(topic, [b'{"test": 1}'])
    time.sleep(4)
    kafka.send(topic, packed(ROWS))
    daemon.wait_for(lambda: daemon.results and daemon.results[-1]["sequence"] == 2)
    assert numbers(daemon.results[-1]) == expected(ROWS, 1000)
    assert (daemon.get("/readyz")[0], daemon.metric("rfm_offsets_read_total")) == (200, 2051)


@pytest.mark.parametrize("partitions", [1, 2])
def test_a_series_that_is_spread_over_partitions_has_a_note(partitions, kafka, daemons):
    topic = kafka.create(partitions=partitions)
    for number in range(partitions):
        kafka.send(topic, packed(ROWS[:, 0]), partition=number)
    flags = "--task", "curves", "--curve-length", 10, "--window", 100, "--until-end"
    (result,) = daemons.run("run", kafka.url(topic), *flags).results
    assert sum("several partitions" in note for note in result["notes"]) == partitions - 1
