"""What goes wrong around a job, on the real broker, and the right outcome of each."""

import signal
import socket
import time
from functools import partial

import numpy as np
import psutil
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.support import faults
from tests.support.data import expected, numbers, rows_of
from tests.support.job import WINDOW, Job
from tests.support.kafka import Kafka, impatient, name, packed
from tools.broker import Broker

ROWS = rows_of(count=4000)


@pytest.fixture
def new_job(kafka, daemons, tmp_path):
    return partial(Job, kafka, daemons, tmp_path)


def test_a_daemon_joins_while_windows_are_half_full_or_in_the_pool(new_job, tmp_path):
    job, rows, gate = new_job(4), ROWS.copy(), tmp_path / "gate"
    rows[1210] = faults.SLOW_VALUE
    first = job.start(prepare=partial(faults.slow_window, gate))
    job.send(rows[:1050])
    job.reach(first, 1050)
    job.send(rows[1050:1550])
    second = job.start()
    second.wait_for(lambda: "working on" in second.log)
    gate.touch()
    job.send(rows[1550:])
    job.reach(second, len(rows))
    job.check(rows)
    assert second.results


def test_four_start_at_once_on_a_new_job_and_again_on_its_state(new_job):
    job = new_job(4)
    for end in (2050, 4000):
        job.send(ROWS[:2050] if end == 2050 else ROWS[2050:])
        four = [job.start(http=True) for _ in range(4)]
        job.reach(four[0], end)
        four[0].wait_for(lambda: job.status()["daemons"] == 4)
        for daemon in four:
            daemon.wait_for(lambda daemon=daemon: daemon.get("/readyz")[0] == 200)
            assert daemon.metric("rfm_rebalances_total") <= 5
        for daemon in four:
            daemon.stop()
    job.check(ROWS)


def test_each_of_two_finite_daemons_prints_every_key(new_job):
    job = new_job(4)
    job.command.remove("--each")
    job.send(ROWS)
    for daemon in [job.start("--until-end") for _ in range(2)]:
        daemon.ended()
        assert sorted((each["key"], each["sequence"]) for each in daemon.results) == [
            (key, 40) for key in "0123"
        ]


def test_a_window_slower_than_the_poll_interval(new_job, tmp_path):
    job, rows, gate = new_job(), np.tile(ROWS, (2, 1)), tmp_path / "gate"
    rows[1010] = faults.SLOW_VALUE
    job.send(rows[:1000])
    slow = partial(faults.slow_window, gate)
    daemon = job.start("--workers", 2, client={"max_poll_interval_ms": 3000}, prepare=slow)
    job.reach(daemon, 1000)
    job.send(rows[1000:])
    time.sleep(7)
    assert job.status()["records"] < 1100
    gate.touch()
    job.reach(daemon, len(rows))
    job.check(rows)
    assert daemon.log.count("working on") == 1


@pytest.mark.parametrize(
    "step", [None, "begin_transaction", "send_offsets_to_transaction", "commit_transaction"]
)
def test_a_frozen_daemon_is_fenced(step, new_job, tmp_path):
    job, gate = new_job(), tmp_path / "gate"
    # The broker never aborts this: the generation must fence it, or the new owner abort it.
    client = {"transaction_timeout_ms": 600_000}
    frozen = job.start(client=client, prepare=step and partial(faults.freeze_before, step, gate))
    job.send(ROWS[:1050])
    job.reach(frozen, 1050)
    gate.touch() if step else frozen.process.send_signal(signal.SIGSTOP)
    job.send(ROWS[1050:3050])
    frozen.wait_for(lambda: psutil.Process(frozen.process.pid).status() == psutil.STATUS_STOPPED)
    other = job.start()
    other.wait_for(lambda: "input/0" in other.log)
    job.reach(other, 3050)
    frozen.process.send_signal(signal.SIGCONT)
    frozen.wait_for(lambda: frozen.log.count("working on") > 1)
    other.stop()
    job.send(ROWS[3050:])
    job.reach(frozen, len(ROWS))
    job.check(ROWS)


def test_a_commit_whose_answer_is_lost_is_not_applied_twice(new_job):
    job = new_job()
    daemon = job.start(prepare=partial(faults.lose_commit_answers, 2))
    for start in range(0, len(ROWS), 1000):
        job.send(ROWS[start : start + 1000])
        job.reach(daemon, start + 1000)
    job.check(ROWS)
    assert "going back to the last checkpoint" in daemon.log


def test_retention_passes_the_committed_offset(new_job, kafka):
    job = new_job()
    job.send(ROWS[:1050])
    job.start("--until-end").ended()
    job.send(ROWS[1050:])
    for future in kafka.admin.delete_records([TopicPartition(job.topic, 0, 2050)]).values():
        future.result()
    refusing = job.start()
    refusing.ended(code=1)
    assert "offsets 1050 to 2049" in refusing.log
    assert "--on-gap skip" in refusing.log
    skipping = job.start("--on-gap", "skip", http=True)
    job.reach(skipping, 3000)
    job.check(np.concatenate([ROWS[:1050], ROWS[2050:]]))
    assert skipping.metric("rfm_gaps_total") == 1


@pytest.mark.parametrize("running", [False, True])
def test_the_topic_is_deleted_and_made_again(running, new_job, kafka):
    job = new_job()
    job.send(ROWS[:1050])
    daemon = job.start("--on-gap", "skip")
    job.reach(daemon, 1050)
    if not running:
        daemon.stop()
    kafka.delete(job.topic)
    if running:
        daemon.wait_for(lambda: "waiting for it to return" in daemon.log)
    kafka.create(job.topic)
    job.send(ROWS[1050:])  # past the old offset, so that only the topic's id shows the change
    if not running:
        refusing = job.start()
        refusing.ended(code=1)
        assert "deleted and made again" in refusing.log
        daemon = job.start("--on-gap", "skip")
    job.reach(daemon, len(ROWS))
    job.check(ROWS)


def test_a_topic_made_again_between_two_looks_is_not_read_from_the_old_offset(new_job, kafka):
    job, patient = new_job(), {"session_timeout_ms": 45_000, "transaction_timeout_ms": 45_000}
    job.send(ROWS[:1050])
    daemon = job.start("--on-gap", "skip", client=patient, prepare=faults.slow_metadata)
    job.reach(daemon, 1050)
    daemon.process.send_signal(signal.SIGSTOP)
    kafka.delete(job.topic)
    kafka.create(job.topic)
    job.send(ROWS[1050:])
    daemon.process.send_signal(signal.SIGCONT)
    job.reach(daemon, 2900)  # as far as the old offset would lead
    assert "deleted and made again" in daemon.log
    job.reach(daemon, len(ROWS))
    job.check(ROWS)


def test_the_topic_is_deleted_under_a_daemon(new_job, kafka):
    job = new_job()
    job.send(ROWS)
    daemon = job.start()
    job.reach(daemon, len(ROWS))
    kafka.delete(job.topic)
    daemon.ended(code=1)
    assert f"topic {job.topic} was deleted" in daemon.log


def test_partitions_are_added(new_job, kafka, daemons):
    job = new_job()
    job.send(ROWS)
    daemon = job.start()
    look = daemons.start("run", job.command[1], "--key", "@key", "--window", WINDOW)
    job.reach(daemon, len(ROWS))
    look.wait_for(lambda: look.results)
    kafka.admin.create_partitions([NewPartitions(job.topic, 3)])[job.topic].result()
    daemon.wait_for(lambda: kafka.partitions(job.topic) == 3)
    job.partitions = 3
    job.send(ROWS, partitions=[1, 2])
    job.reach(daemon, len(ROWS))
    job.check(ROWS)
    look.wait_for(lambda: sum(result["sequence"] == 40 for result in look.results) == 3)


def test_the_broker_is_killed_and_comes_back(java, daemons, tmp_path):
    broker = Broker(tmp_path / "broker")
    broker.start()
    try:
        job = Job(Kafka(broker.servers), daemons, tmp_path)
        daemon, leaving = job.start(http=True), job.start()
        job.send(ROWS[:1050])
        job.reach(daemon, 1050)
        job.send(ROWS[1050:2050])
        broker.stop(kill=True)
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 503 and "cut off" in daemon.log)
        assert daemon.get("/healthz")[0] == 200
        leaving.stop()
        # A daemon that starts now gets no answer, and is then refused until the broker is back.
        with socket.create_server(("127.0.0.1", broker.port)):
            late = job.start()
            late.wait_for(lambda: "cut off" in late.log)
        broker.start()
        late.wait_for(lambda: "working on" in late.log)
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200)
        job.send(ROWS[2050:])
        job.reach(daemon, len(ROWS))
        job.check(ROWS)
    finally:
        broker.stop(kill=True)


def test_messages_over_a_megabyte_work_or_are_refused_at_the_start(kafka, daemons):
    rows = np.random.default_rng(0).normal(size=(1700, 300))
    topic, job, narrow = kafka.create(), name("job"), kafka.create()
    command = "run", kafka.url(topic), "--job", job, "--until-end", "--window", 1000
    kafka.send(topic, packed(rows[:900]))
    refusal = daemons.error_of(*command, "--to", kafka.url(narrow), code=2)
    assert "set its max.message.bytes" in refusal
    assert daemons.run(*command).results == []
    kafka.send(topic, packed(rows[900:]))
    daemons.run(*command)
    assert numbers(daemons.run(*command).results[0]) == expected(rows, 1000)
    assert len(kafka.read(f"{job}.results")[0].value()) > 2**20


def test_a_job_raises_the_limit_of_its_own_topics(kafka, daemons):
    topic, job = kafka.create(), name("job")
    kafka.create(f"{job}.results", cleanup_policy="compact", max_message_bytes=1000)
    kafka.send(topic, packed(ROWS))
    daemons.run("run", kafka.url(topic), "--job", job, "--until-end")
    assert kafka.windows(job) == 4


def test_a_state_topic_that_would_expire_is_refused(kafka, daemons):
    topic, job = kafka.create(), name("job")
    kafka.create(f"{job}.state", partitions=3)
    refusal = daemons.error_of("run", kafka.url(topic), "--job", job, code=2)
    assert "cleanup.policy=delete, and needs compact" in refusal


def test_misfits_are_refused_until_a_reset(new_job, daemons):
    job = new_job()
    job.send(ROWS)
    daemon = job.start()
    job.reach(daemon, len(ROWS))
    wider = [200 if each == WINDOW else each for each in job.command]
    assert "--window 100" in daemons.error_of(*wider, code=2)
    reset = "reset", job.command[1], "--job", job.name
    assert "nothing was deleted" in daemons.error_of(*reset, code=1)
    assert "running daemons" in daemons.error_of(*reset, "--yes", code=1)
    daemon.stop()
    daemons.run(*reset, "--yes")
    again = daemons.run(*wider, "--until-end")
    assert numbers(again.results[-1]) == expected(ROWS, 200)


def test_an_idle_key_expires_from_the_results_topic(new_job, kafka):
    job = new_job()
    job.send(ROWS[:250])
    daemon = job.start("--key-expiry", 1.5)
    daemon.wait_for(lambda: "working on" in daemon.log)
    daemon.wait_for(lambda: None in [each.value() for each in kafka.read(f"{job.name}.results")])
    status = job.status()
    assert (status["keys"], status["waiting"], status["rejected"]) == ([], 0, 50)
    assert (status["records"], status["fused"]) == (250, 200)
    assert len(kafka.read(f"{job.name}.dead-letters")) == 50


def test_daemons_score_against_results_that_another_fused(kafka, daemons, tmp_path):
    topic, job, outliers = kafka.create(partitions=2), name("job"), name("outliers")
    command = "run", kafka.url(topic), "--job", job, "--window", 200, *impatient(tmp_path)
    both = [daemons.start(*command, "--outliers", kafka.url(outliers)) for _ in "ab"]
    for start in (0, 2000):
        for partition in (0, 1):
            kafka.send(topic, packed(ROWS[start : start + 2000]), partition=partition)
        both[0].wait_for(lambda: all("working on" in daemon.log for daemon in both))
        both[0].wait_for(lambda start=start: kafka.windows(job) == (start + 2000) // 100)
    flagged = kafka.documents(outliers)
    places = [(each["partition"], each["position"]) for each in flagged]
    far = np.flatnonzero(np.linalg.norm(ROWS, axis=1) > 20).tolist()
    assert len(set(places)) == len(places) < 2.05 * len(far)
    assert set(places) >= {(partition, offset) for partition in (0, 1) for offset in far}

    def is_scored_against_all_windows(partition):
        """Its own partition gives a daemon only half of them. A result takes a moment to arrive."""
        kafka.send(topic, packed(ROWS[far[:1]]), partition=partition)
        own = [each for each in kafka.documents(outliers) if each["partition"] == partition]
        return own[-1]["sequence"] >= 40

    for partition in (0, 1):
        both[0].wait_for(lambda partition=partition: is_scored_against_all_windows(partition))
