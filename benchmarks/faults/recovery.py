"""python -m benchmarks.faults.recovery [ROUNDS]: how long results stop when a
broker or a daemon dies.

Three brokers run with Kafka's own timeouts. A librdkafka producer commits a transaction ten times a
second beside the daemon, with the same coordinator and the same transaction.timeout.ms. Each figure
is the longest pause that a read_committed consumer saw, and the worst of the rounds.
"""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count, pairwise
from pathlib import Path
from threading import Event, Thread
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition
from kafka.partitioner import murmur2

from tests.support.cli import Daemon, Daemons, wait_for
from tests.support.data import rows_of
from tests.support.kafka import Kafka, name, packed
from tools.broker.cluster import ThreeBrokers

PARTITIONS, WINDOW, KEYS = 6, 20, 36
TRANSACTION_MS = 60_000
SETTINGS = {"group.initial.rebalance.delay.ms": 0}
RIVAL = "librdkafka"


@contextmanager
def repeating(*works: Callable[[], object]) -> Iterator[None]:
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


class Trial:
    """A job that is fed a window a key ten times a second, and when each key's results came."""

    def __init__(self, cluster: ThreeBrokers, daemons: Daemons) -> None:
        self.cluster, self.daemons, self.kafka = cluster, daemons, Kafka(cluster.servers)
        self.topic, self.job = self.kafka.create(partitions=PARTITIONS), name("job")
        self.rival_topic = self.kafka.create(partitions=PARTITIONS)
        self.arrivals: dict[str, list[float]] = defaultdict(list)
        self._feeder = self.kafka.producer(request_timeout_ms=3000)
        self._rows = packed(rows_of(count=WINDOW))
        self._names = count()

    def start(self, **properties: object) -> Daemon:
        path = self.cluster.folder / f"{self.job}-{next(self._names)}.properties"
        properties |= {"transaction_timeout_ms": TRANSACTION_MS}
        path.write_text("".join(f"{k.replace('_', '.')}={v}\n" for k, v in properties.items()))
        flags = "--job", self.job, "--key", "@key", "--window", WINDOW, "--store", 8
        url = self.kafka.url(self.topic)
        return self.daemons.start("run", url, *flags, "--kafka-config", path, forked=True)

    def feed(self) -> None:
        for key in range(KEYS):
            for row in self._rows:
                self._feeder.produce(self.topic, row, str(key), key % PARTITIONS)
        self._feeder.poll(0)

    def listener(self) -> Callable[[], None]:
        results = f"{self.job}.results"
        wait_for(lambda: self.kafka.partitions(results))
        quick = {"group.id": name("reader"), "fetch.wait.max.ms": 50, "socket.timeout.ms": 3000}
        consumer = Consumer(self.kafka.config | quick | {"enable.auto.commit": False})
        topics = results, self.rival_topic
        consumer.assign([TopicPartition(t, n, -2) for t in topics for n in range(PARTITIONS)])

        def listen() -> None:
            for message in consumer.consume(10_000, 0):
                if key := not message.error() and message.key():
                    self.arrivals[key.decode()].append(time.monotonic())

        return listen

    def rival(self, coordinator: int) -> Callable[[], None]:
        names = (f"{self.job}-rival-{number}" for number in count())
        own = next(each for each in names if self.kafka.coordinator(each) == coordinator)

        def connect() -> Any:
            fresh = self.kafka.producer(transactional_id=own, transaction_timeout_ms=TRANSACTION_MS)
            fresh.init_transactions()
            return fresh

        producer = connect()

        def transact() -> None:
            nonlocal producer
            producer.begin_transaction()
            try:
                for partition in range(PARTITIONS):
                    producer.produce(self.rival_topic, b"1", f"{RIVAL}{partition}", partition)
                producer.commit_transaction()
            except KafkaException as error:
                if error.args[0].fatal():  # fenced, since its transaction timed out
                    producer = connect()
                else:
                    producer.abort_transaction()

        return transact

    def wait_for_all(self, keys: Collection[str], seconds: float) -> None:
        """Until each has had a result that many seconds from now."""
        then = time.monotonic() + seconds
        wait_for(lambda: all(max(self.arrivals[key], default=0) > then for key in keys), 200)

    def longest_pause(self, keys: Collection[str], since: float) -> float:
        times = ([since, *(at for at in self.arrivals[key] if at > since)] for key in keys)
        return max(later - earlier for each in times for earlier, later in pairwise(each))


def coordinator_fails(trial: Trial, *, hang: bool) -> tuple[float, float]:
    ours, theirs = [*map(str, range(KEYS))], [f"{RIVAL}{n}" for n in range(PARTITIONS)]
    trial.start(group_instance_id="one")
    with repeating(trial.feed, trial.listener()):
        trial.wait_for_all(ours, 0)
        node = trial.kafka.coordinator(f"{trial.job}-one")
        with repeating(trial.rival(node)):
            trial.wait_for_all(ours + theirs, 1)
            broker, since = trial.cluster.brokers[node], time.monotonic()
            broker.freeze() if hang else broker.stop(kill=True)
            trial.wait_for_all(ours + theirs, 2)
            trial.wait_for_all(ours + theirs, 1)
    return trial.longest_pause(ours, since), trial.longest_pause(theirs, since)


def daemon_dies(trial: Trial, *, restart: bool) -> tuple[float, None]:
    """The survivor's own keys are those that it both reads and fuses."""
    living, dying = trial.start(), trial.start()
    everyone = [*map(str, range(KEYS))]

    def share() -> str:
        return living.log.rpartition("working on")[2].partition("\n")[0]

    with repeating(trial.feed, trial.listener()):
        wait_for(lambda: "working on" in dying.log and share().count("input/") == PARTITIONS // 2)
        trial.wait_for_all(everyone, 2)
        own = [
            key
            for key in everyone
            if f"input/{int(key) % PARTITIONS}" in share()
            and f"estimates/{(murmur2(key.encode()) & 0x7FFFFFFF) % PARTITIONS}" in share()
        ]
        since = time.monotonic()
        dying.kill()
        if restart:
            trial.start()
        trial.wait_for_all(everyone, 2)
        trial.wait_for_all(everyone, 1)
    return trial.longest_pause(own, since), None


FAULTS: dict[str, Callable[[Trial], tuple[float, float | None]]] = {
    "Another daemon is killed": lambda trial: daemon_dies(trial, restart=False),
    "Another daemon is killed, and started again": lambda trial: daemon_dies(trial, restart=True),
    "The transaction coordinator is killed": lambda trial: coordinator_fails(trial, hang=False),
    "The transaction coordinator hangs": lambda trial: coordinator_fails(trial, hang=True),
}


def measure(
    cluster: ThreeBrokers, fault: Callable[[Trial], tuple[float, float | None]]
) -> tuple[float, float | None]:
    kafka = Kafka(cluster.servers)
    cluster.start()
    wait_for(kafka.all_in_sync)
    with suppress(KafkaException):  # none is needed
        kafka.elect_preferred_leaders()
    with Daemons(Path(tempfile.mkdtemp(dir=cluster.folder))) as daemons:
        return fault(Trial(cluster, daemons))


def main(rounds: int = 1) -> None:
    with (
        tempfile.TemporaryDirectory(prefix="rfm-benchmark-") as folder,
        ThreeBrokers(Path(folder), SETTINGS, links=False) as cluster,
    ):
        print("| Fault | Our pause | librdkafka's | Target |\n|---|---|---|---|")
        for what, fault in FAULTS.items():
            pauses = [measure(cluster, fault) for _ in range(rounds)]
            ours, theirs = max(pauses, key=lambda each: each[0] - (each[1] or 0))
            target = 3.0 if theirs is None else theirs + 5
            rival, missed = (
                "" if theirs is None else f"{theirs:.1f} s",
                " (missed)" * (ours > target),
            )
            print(f"| {what} | {ours:.1f} s | {rival} | {target:.1f} s{missed} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
