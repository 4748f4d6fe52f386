"""What holds a job up on a healthy broker: limits, quotas and a dead daemon."""

import random
import signal
import socket
from contextlib import closing
from functools import partial

import pytest
from kafka import TopicPartition
from kafka.partitioner import murmur2

from rfm_connectors.kafka.consumer.assignor import assign_evenly
from tests.support import faults
from tests.support.data import expected, numbers, rows_of
from tests.support.job import Job
from tests.support.kafka import impatient, name, packed

ROWS = rows_of(count=4000)


@pytest.fixture
def new_job(kafka, daemons, tmp_path):
    return partial(Job, kafka, daemons, tmp_path)


@pytest.mark.parametrize("durable", [True, False])
def test_a_sinks_limit_is_lowered_during_a_run(durable, kafka, daemons):
    topic, letters, job = kafka.create(), kafka.create(), ["--job", name("job")] * durable
    kafka.send(topic, packed(ROWS))
    daemon = daemons.start("run", kafka.url(topic), *job, "--dead-letters", kafka.url(letters))
    daemon.wait_for(lambda: daemon.results)
    kafka.alter(letters, max_message_bytes=100_000)
    bad = [f"broken {number:01000}" for number in range(700)]
    kafka.send(topic, bad, linger_ms=1000)
    daemon.wait_for(lambda: len(kafka.read(letters)) >= len(bad))
    assert [each["text"] for each in kafka.documents(letters)] == bad
    assert "max.message.bytes" in daemon.log and "going back" not in daemon.log
    kafka.send(topic, ["x" * 300_000])
    if durable:
        daemon.wait_for(lambda: kafka.documents(letters)[-1].get("truncated_from") == 300_000)
    else:
        daemon.ended(code=2)
        assert "set its max.message.bytes" in daemon.log


def test_a_limit_that_no_result_fits_is_raised_for_the_job_and_named_for_a_sink(new_job, kafka):
    job, sink = new_job(), kafka.create()
    daemon = job.start("--to", kafka.url(sink))
    job.send(ROWS[:1000])
    job.reach(daemon, 1000)
    kafka.alter(f"{job.name}.results", max_message_bytes=500)
    job.send(ROWS[1000:2000])
    job.reach(daemon, 2000)
    kafka.alter(sink, max_message_bytes=500)
    job.send(ROWS[2000:])
    daemon.ended(code=2)
    assert f"messages on {sink} may reach" in daemon.log
    job.check(ROWS[:2000])


def test_under_a_quota_a_backlog_gets_through_and_the_cause_is_named(kafka, daemons, tmp_path):
    topic, job, client = kafka.create(), name("job"), name("client")
    kafka.limit_writes(client, 200_000)
    bad = [f"broken {number:0100}" for number in range(14_000)]  # 4 MB of dead letters
    kafka.send(topic, [*packed(ROWS), *bad], batch_size=20_000)
    flags = impatient(tmp_path, client_id=client, max_request_size=600_000)
    daemon = daemons.start("run", kafka.url(topic), "--job", job, *flags, http=True)
    cause = f"the quota of client.id {client}"
    daemon.wait_for(lambda: cause in daemon.get("/readyz")[1] and cause in daemon.log)
    lag, counted = daemon.metric("rfm_consumer_lag"), daemon.metric("rfm_records_total")
    assert lag + counted >= len(ROWS) + len(bad)
    daemon.wait_for(lambda: daemon.metric("rfm_records_total") == len(ROWS) + len(bad), 240)
    assert [each["text"] for each in kafka.documents(f"{job}.dead-letters")] == bad
    assert kafka.setting(f"{job}.state", "max.message.bytes") == str(600_000 - 4096)


def test_a_daemon_goes_on_while_a_dead_one_holds_a_transaction_and_the_group(new_job, tmp_path):
    job, gate = new_job(2), tmp_path / "gate"
    # The broker will end neither the transaction nor the session within this test.
    client = {"transaction_timeout_ms": 600_000, "session_timeout_ms": 600_000}
    client["heartbeat_interval_ms"] = 500
    dying = job.start(client=client, prepare=partial(faults.die_quickly_in_a_transaction, gate))
    job.send(ROWS[:1000])
    job.reach(dying, 1000)
    living = job.start(client=client)
    living.wait_for(lambda: "working on" in living.log and dying.log.count("working on") > 1)
    own = living.log.rpartition("working on")[2].partition("\n")[0]
    mine = int("input/1" in own)
    # Keys that the living daemon fuses, wherever their rows come from.
    keys = [key for key in map(str, range(2, 40)) if f"estimates/{relay_partition(key)}" in own]

    def windows_of_own_keys(sent):
        for key in keys[:3]:
            job.kafka.send(job.topic, packed(ROWS[:100]), [key] * 100, partition=mine)
        latest = partial(job.kafka.latest, job.name)
        living.wait_for(
            lambda: [latest().get(key, {}).get("sequence") for key in keys[:3]] == [sent] * 3
        )

    windows_of_own_keys(1)
    gate.touch()
    job.kafka.send(job.topic, packed(ROWS[:100]), [keys[0]] * 100, partition=1 - mine)
    assert dying.process.wait(120) == -signal.SIGKILL
    windows_of_own_keys(2)
    assert "aborting the transaction" in living.log
    job.start(client=client)  # its join waits for the dead daemon
    living.wait_for(lambda: job.status()["daemons"] == 3)
    for sent in (3, 4, 5):
        windows_of_own_keys(sent)
    assert living.log.count("working on") == 1


def relay_partition(key):
    return (murmur2(key.encode()) & 0x7FFFFFFF) % 6


def test_shares_are_even_in_each_topic_and_a_leaving_member_moves_only_its_own():
    chance = random.Random(0)
    for _ in range(200):
        counts = {"input": chance.randint(1, 12), "relay": chance.randint(1, 12)}
        partitions = [TopicPartition(t, n) for t, count in counts.items() for n in range(count)]
        shares = {}
        for member in range(chance.randint(2, 7)):
            shares = assign_evenly(partitions, shares | {str(member): []})
        del shares[chance.choice(sorted(shares))]
        after = assign_evenly(partitions, shares)
        assert sorted(each for share in after.values() for each in share) == partitions
        assert all(set(shares[member]) <= set(after[member]) for member in shares)
        for topic in counts:
            sizes = [sum(each.topic == topic for each in share) for share in after.values()]
            assert max(sizes) - min(sizes) <= 1


def test_an_address_that_never_answers_is_given_up_after_the_stated_time(daemons, tmp_path):
    with closing(socket.create_server(("127.0.0.1", 0))) as mute:
        command = "run", f"kafka://127.0.0.1:{mute.getsockname()[1]}/topic", "--job", "job"
        waiting = daemons.start(*command)
        error = daemons.error_of(
            *command, *impatient(tmp_path, default_api_timeout_ms=1000), code=1
        )
        assert error.endswith("in 1 s: it does not answer")
        waiting.wait_for(lambda: "cut off from" in waiting.log)
        waiting.stop()


def test_a_broker_that_cannot_fence_is_refused_for_a_job_alone(kafka, daemons):
    topic, job = kafka.create(), name("job")
    kafka.send(topic, packed(ROWS))
    command = "run", kafka.url(topic), "--until-end"
    refusing = daemons.run(*command, "--job", job, code=1, prepare=faults.old_broker)
    assert "older than Kafka 2.5" in refusing.log and f"{job}.state" not in kafka.topics()
    alone = daemons.run(*command, prepare=faults.old_broker)
    assert numbers(alone.results[0]) == expected(ROWS, 1000)
