"""How long results stop when a broker or a daemon dies.

Three brokers run with Kafka's own timeouts. Beside the daemon, a librdkafka producer (the rival)
commits a transaction ten times a second, with the same coordinator and transaction.timeout.ms.
Each figure is the longest pause that a read_committed consumer saw, in the worst of the rounds.
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, pairwise, product
from pathlib import Path
from threading import Event, Thread
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition
from kafka.partitioner import murmur2

from benchmarks.tables import Table
from tests.support.cli import Daemon, Daemons, wait_for
from tests.support.data import rows_of
from tests.support.kafka import Kafka, name, packed
from tools.broker.cluster import ThreeBrokers

PARTITIONS = 6
WINDOW = 20
TRANSACTION_MS = 60_000
BROKER_SETTINGS = {"group.initial.rebalance.delay.ms": 0}
OUR_KEYS = [str(number) for number in range(36)]
RIVAL_KEYS = [f"librdkafka{partition}" for partition in range(PARTITIONS)]
TARGET_ALONE = 3.0  # seconds of pause, for a fault that does not touch the rival
TARGET_OVER_RIVAL = 5.0


class Pauses(NamedTuple):
    """The longest pauses after a fault, in seconds."""

    ours: float
    rival: float | None = None

    @property
    def excess(self) -> float:
        if self.rival is None:
            return self.ours
        return self.ours - self.rival


@contextmanager
def repeating(*works: Callable[[], object]) -> Iterator[None]:
    """Do each work ten times a second, on a thread of its own."""
    done = Event()

    def repeat(work: Callable[[], object]) -> None:
        while not done.wait(0.1):
            work()

    threads = [Thread(target=repeat, args=(work,), daemon=True) for work in works]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


class Rival:
    """A librdkafka producer whose transactions go through a chosen coordinator."""

    def __init__(self, kafka: Kafka, topic: str, job: str, coordinator: int) -> None:
        self._kafka = kafka
        self._topic = topic
        candidates = (f"{job}-rival-{number}" for number in count())
        self._id = next(id for id in candidates if kafka.coordinator(id) == coordinator)
        self._producer = self._connect()

    def transact(self) -> None:
        self._producer.begin_transaction()
        try:
            for partition, key in enumerate(RIVAL_KEYS):
                self._producer.produce(self._topic, b"1", key, partition)
            self._producer.commit_transaction()
        except KafkaException as error:
            if error.args[0].fatal():  # fenced, since its transaction timed out
                self._producer = self._connect()
            else:
                self._producer.abort_transaction()

    def _connect(self) -> Producer:
        producer = self._kafka.producer(
            transactional_id=self._id, transaction_timeout_ms=TRANSACTION_MS
        )
        producer.init_transactions()
        return producer


class Trial:
    """A job that is fed a window for each key, and the times at which each key's results came."""

    def __init__(self, cluster: ThreeBrokers, daemons: Daemons) -> None:
        self.cluster = cluster
        self.daemons = daemons
        self.kafka = Kafka(cluster.servers)
        self.topic = self.kafka.create(partitions=PARTITIONS)
        self.job = name("job")
        self.rival_topic = self.kafka.create(partitions=PARTITIONS)
        self._arrivals: dict[str, list[float]] = defaultdict(list)
        self._feeder = self.kafka.producer(request_timeout_ms=3000)
        self._rows = packed(rows_of(count=WINDOW))
        self._daemon_numbers = count()

    def start_daemon(self, instance_id: str | None = None) -> Daemon:
        properties = f"transaction.timeout.ms={TRANSACTION_MS}\n"
        if instance_id is not None:
            properties += f"group.instance.id={instance_id}\n"
        path = self.cluster.folder / f"{self.job}-{next(self._daemon_numbers)}.properties"
        path.write_text(properties)

        flags = ["--job", self.job, "--key", "@key", "--window", WINDOW, "--store", 8]
        url = self.kafka.url(self.topic)
        return self.daemons.start("run", url, *flags, "--kafka-config", path, forked=True)

    def feed(self) -> None:
        for key in OUR_KEYS:
            for row in self._rows:
                self._feeder.produce(self.topic, row, key, _input_partition(key))
        self._feeder.poll(0)

    def listener(self) -> Callable[[], None]:
        """A function that notes the arrival of our results and of the rival's messages."""
        results = f"{self.job}.results"
        wait_for(lambda: self.kafka.partitions(results))
        settings = {
            "group.id": name("reader"),
            "enable.auto.commit": False,
            "fetch.wait.max.ms": 50,
            "socket.timeout.ms": 3000,
        }
        consumer = Consumer(self.kafka.config | settings)
        partitions = product([results, self.rival_topic], range(PARTITIONS))
        consumer.assign(
            [TopicPartition(topic, number, OFFSET_BEGINNING) for topic, number in partitions]
        )

        def listen() -> None:
            for message in consumer.consume(10_000, 0):
                if not message.error() and message.key():
                    self._arrivals[message.key().decode()].append(time.monotonic())

        return listen

    def wait_for_all(self, keys: Collection[str], seconds: float) -> None:
        """Wait until each key has had a result that came over `seconds` from now."""
        then = time.monotonic() + seconds
        wait_for(lambda: all(max(self._arrivals[key], default=0) > then for key in keys), 200)

    def longest_pause(self, keys: Collection[str], since: float) -> float:
        gaps = []
        for key in keys:
            arrivals = [arrival for arrival in self._arrivals[key] if arrival > since]
            gaps.extend(later - earlier for earlier, later in pairwise([since, *arrivals]))
        return max(gaps)


def _input_partition(key: str) -> int:
    return int(key) % PARTITIONS


def _estimates_partition(key: str) -> int:
    return (murmur2(key.encode()) & 0x7FFFFFFF) % PARTITIONS


def _assignment(daemon: Daemon) -> str:
    """The partitions that the daemon's log named last."""
    rest_of_log = daemon.log.rpartition("working on")[2]
    return rest_of_log.partition("\n")[0]


def _reads_and_fuses(daemon: Daemon, key: str) -> bool:
    assignment = _assignment(daemon)
    reads = f"input/{_input_partition(key)}" in assignment
    return reads and f"estimates/{_estimates_partition(key)}" in assignment


def coordinator_fails(trial: Trial, *, hang: bool) -> Pauses:
    all_keys = OUR_KEYS + RIVAL_KEYS
    trial.start_daemon(instance_id="one")
    with repeating(trial.feed, trial.listener()):
        trial.wait_for_all(OUR_KEYS, 0)
        coordinator = trial.kafka.coordinator(f"{trial.job}-one")
        rival = Rival(trial.kafka, trial.rival_topic, trial.job, coordinator)
        with repeating(rival.transact):
            trial.wait_for_all(all_keys, 1)

            broker = trial.cluster.brokers[coordinator]
            since = time.monotonic()
            if hang:
                broker.freeze()
            else:
                broker.stop(kill=True)
            trial.wait_for_all(all_keys, 2)
            trial.wait_for_all(all_keys, 1)
    return Pauses(trial.longest_pause(OUR_KEYS, since), trial.longest_pause(RIVAL_KEYS, since))


def daemon_dies(trial: Trial, *, restart: bool) -> Pauses:
    """Only the keys that the surviving daemon both reads and fuses are timed."""
    survivor = trial.start_daemon()
    victim = trial.start_daemon()
    with repeating(trial.feed, trial.listener()):
        wait_for(lambda: "working on" in victim.log)
        wait_for(lambda: _assignment(survivor).count("input/") == PARTITIONS // 2)
        trial.wait_for_all(OUR_KEYS, 2)
        timed_keys = [key for key in OUR_KEYS if _reads_and_fuses(survivor, key)]

        since = time.monotonic()
        victim.kill()
        if restart:
            trial.start_daemon()
        trial.wait_for_all(OUR_KEYS, 2)
        trial.wait_for_all(OUR_KEYS, 1)
    return Pauses(trial.longest_pause(timed_keys, since))


Fault = Callable[[Trial], Pauses]
FAULTS: dict[str, Fault] = {
    "Another daemon is killed": partial(daemon_dies, restart=False),
    "Another daemon is killed, and started again": partial(daemon_dies, restart=True),
    "The transaction coordinator is killed": partial(coordinator_fails, hang=False),
    "The transaction coordinator hangs": partial(coordinator_fails, hang=True),
}


def _on_a_healthy_cluster(cluster: ThreeBrokers, fault: Fault) -> Pauses:
    kafka = Kafka(cluster.servers)
    cluster.start()
    wait_for(kafka.all_in_sync)
    with suppress(KafkaException):  # raised when no election is needed
        kafka.elect_preferred_leaders()
    with Daemons(Path(tempfile.mkdtemp(dir=cluster.folder))) as daemons:
        return fault(Trial(cluster, daemons))


def pauses(rounds: int) -> Table:
    yield "Fault", "Our pause", "librdkafka's", "Target"
    with (
        tempfile.TemporaryDirectory(prefix="rfm-benchmark-") as folder,
        ThreeBrokers(Path(folder), BROKER_SETTINGS, links=False) as cluster,
    ):
        for title, fault in FAULTS.items():
            measured = [_on_a_healthy_cluster(cluster, fault) for _ in range(rounds)]
            worst = max(measured, key=lambda round_pauses: round_pauses.excess)
            if worst.rival is None:
                rival = ""
                target = TARGET_ALONE
            else:
                rival = f"{worst.rival:.1f} s"
                target = worst.rival + TARGET_OVER_RIVAL
            missed = " (missed)" if worst.ours > target else ""
            yield title, f"{worst.ours:.1f} s", rival, f"{target:.1f} s{missed}"
