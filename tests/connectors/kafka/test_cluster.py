"""Three brokers, of which one fails, and the right outcome. Each test leaves them whole."""

from functools import partial

import pytest

from tests.support.chaos import run_chaos
from tests.support.cli import wait_for
from tests.support.data import rows_of
from tests.support.job import Job
from tests.support.kafka import Kafka
from tools.broker.cluster import ThreeBrokers

ROWS = rows_of(count=4000)
# With these, only the daemon itself can end a wait before the test's patience ends.
UNHURRIED = {"transaction_timeout_ms": 600_000, "request_timeout_ms": 300_000}


@pytest.fixture(scope="module")
def started(java, tmp_path_factory):
    with ThreeBrokers(tmp_path_factory.mktemp("cluster")) as cluster:
        # Kafka makes its own logs on first use, and only while all three are up.
        kafka = Kafka(cluster.servers)
        kafka.producer(transactional_id="first").init_transactions(120)
        kafka.read(kafka.create())
        yield cluster


@pytest.fixture
def cluster(started):
    started.start()
    wait_for(Kafka(started.servers).all_in_sync)
    return started


@pytest.fixture
def kafka(cluster):
    return Kafka(cluster.servers)


@pytest.fixture
def new_job(kafka, daemons, tmp_path):
    return partial(Job, kafka, daemons, tmp_path)


def others(cluster, node):
    """A client that is never held up by this broker."""
    return Kafka(",".join(each for own, each in cluster.addresses.items() if own != node))


def wait_until_fenced(kafka, node):
    wait_for(lambda: node not in kafka.admin.list_topics(timeout=30).brokers)


def test_a_job_begun_beside_a_hung_broker_gets_three_replicas_and_then_uses_it(cluster, new_job):
    job = new_job(3)
    job.send(ROWS[:1050])
    cluster.brokers[1].freeze()  # the first address
    job.kafka = kafka = others(cluster, 1)
    first, second = job.start(client=UNHURRIED), job.start(client=UNHURRIED)
    wait_until_fenced(kafka, 1)
    job.reach(first, 1050)
    first.wait_for(lambda: job.status()["daemons"] == 2)
    own = [topic for topic in kafka.topics().values() if topic.topic.startswith(job.name)]
    assert {len(each.replicas) for topic in own for each in topic.partitions.values()} == {3}
    cluster.start()
    wait_for(kafka.all_in_sync)
    kafka.elect_preferred_leaders()
    second.stop()
    job.send(ROWS[1050:])
    job.reach(first, len(ROWS))
    job.check(ROWS)
    first.stop()


def test_the_transaction_coordinator_dies_and_a_stall_is_named(cluster, kafka, new_job):
    job = new_job()
    daemon = job.start(client=UNHURRIED | {"group_instance_id": "one"}, http=True)
    job.send(ROWS[:1050])
    job.reach(daemon, 1050)
    node = kafka.coordinator(f"{job.name}-one")
    cluster.brokers[node].stop(kill=True)
    job.kafka = kafka = others(cluster, node)
    job.send(ROWS[1050:2050])
    job.reach(daemon, 2050)

    kafka.alter(f"{job.name}.state", min_insync_replicas=3)
    job.send(ROWS[2050:])
    cause = f"of {job.name}.state has too few replicas in sync: 2 of 3"
    daemon.wait_for(lambda: cause in daemon.get("/readyz")[1] and cause in daemon.log)
    daemon.wait_for(lambda: daemon.metric("rfm_consumer_lag") >= len(ROWS) - 2050)
    assert daemon.metric("rfm_ready") == 0
    kafka.alter(f"{job.name}.state", min_insync_replicas=2)
    job.reach(daemon, len(ROWS))
    job.check(ROWS)
    daemon.wait_for(lambda: daemon.metric("rfm_ready") and not daemon.metric("rfm_consumer_lag"))


def test_an_unclean_election_cuts_the_log_back(cluster, kafka, daemons, tmp_path):
    topic = kafka.create(replicas=[[2, 3]], min_insync_replicas=1)
    live, stopped = (Job(kafka, daemons, tmp_path, topic=topic) for _ in "ab")
    live.send(ROWS[:1000])
    running = live.start("--on-gap", "skip", http=True)
    cluster.brokers[3].freeze()
    live.kafka = stopped.kafka = kafka = others(cluster, 3)
    wait_until_fenced(kafka, 3)
    # A fetch that was under way may still bring broker 3 the first records that it missed.
    kafka.send(topic, [None])
    live.send(ROWS[1000:2000])
    stopped.start("--until-end").ended()
    live.reach(running, 2000)
    cluster.isolate(2, "all")
    cluster.brokers[3].freeze(False)
    live.kafka = stopped.kafka = kafka = others(cluster, 2)
    wait_for(lambda: kafka.elect_uncleanly(topic) == 3)
    assert len(kafka.read(topic)) in (1000, 1001)
    # Past the old position, so that only the leader epoch shows the change.
    live.send(ROWS[2000:])
    refusing = stopped.start("--until-end")
    refusing.ended(code=1)
    assert "was cut back to offset 100" in refusing.log and "read to 2001" in refusing.log
    stopped.start("--until-end", "--on-gap", "skip").ended()
    live.reach(running, len(ROWS))
    for job in (live, stopped):
        job.check(ROWS)
    assert running.metric("rfm_gaps_total") == 1


def test_three_daemons_under_a_mix_of_faults(cluster, tmp_path):
    faults = ["daemon kill", "broker freeze", "election", "cut from peers", "daemon freeze"]
    counts = run_chaos(cluster, tmp_path, seed=0, faults=[*faults, "broker restart", "broker kill"])
    assert counts["windows"] > 450
