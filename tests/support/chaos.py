"""Three daemons on three brokers, with six partitions and 200 keys, under seeded faults."""

import random
import signal
import time
from collections import Counter, defaultdict

import msgpack
import numpy as np

from tests.support.cli import Daemons, wait_for
from tests.support.data import expected, numbers, rows_of
from tests.support.kafka import Kafka, impatient, name, packed

KEYS, PARTITIONS, WINDOW, STORE = 200, 6, 50, 8
ROWS_A_ROUND = 4500
DAEMON_FAULTS = ("daemon kill", "daemon freeze", "daemon stop")
BROKER_FAULTS = ("broker kill", "broker freeze", "broker restart", "election")
PARTITIONS_FROM = {"cut from peers": "peers", "cut from clients": "clients", "cut from all": "all"}
FAULTS = (*DAEMON_FAULTS, *BROKER_FAULTS, *PARTITIONS_FROM, "two brokers frozen")


def seeded_faults(seed, count):
    """Each kind once before any comes again."""
    chance = random.Random(seed)
    return [
        each for _ in range(0, count, len(FAULTS)) for each in chance.sample(FAULTS, len(FAULTS))
    ][:count]


class _Troublemaker:
    def __init__(self, cluster, kafka, chance, start):
        self.cluster, self.kafka, self.chance, self.start = cluster, kafka, chance, start
        self.daemons = [start() for _ in range(3)]
        self.restarts = 0

    def check_daemons(self):
        for daemon in self.daemons:
            assert daemon.process.poll() is None, f"a daemon ended by itself:\n{daemon.log}"
            assert "Traceback" not in daemon.log, daemon.log

    def strike(self, fault, at):
        """Returns how long it should last: at times too short to be noticed, mostly long enough."""
        daemon, brokers, node = self.daemons[at], self.cluster.brokers, self.chance.randint(1, 3)
        if fault == "daemon freeze":
            daemon.process.send_signal(signal.SIGSTOP)
        elif fault in DAEMON_FAULTS:
            daemon.kill() if fault == "daemon kill" else daemon.stop()
            self.daemons[at] = self.start()
            return 0.0
        elif fault == "election":
            self.kafka.elect_preferred_leaders()
            return 0.0
        elif fault == "broker restart":  # in turn, as in a rolling restart
            self.restarts += 1
            brokers[1 + self.restarts % 3].stop()
            return 0.0
        elif fault == "broker kill":
            brokers[node].stop(kill=True)
        elif fault in PARTITIONS_FROM:
            self.cluster.isolate(node, PARTITIONS_FROM[fault])
        else:
            for each in {node, 1 + node % 3} if fault == "two brokers frozen" else {node}:
                brokers[each].freeze()
        return self.chance.uniform(2, 9)

    def mend(self):
        for daemon in self.daemons:
            daemon.process.send_signal(signal.SIGCONT)
        self.cluster.start()
        wait_for(self.kafka.all_in_sync, 240)


def run_chaos(cluster, folder, seed, faults, report=lambda fault: None):
    """Checks every guarantee, and returns what was done and counted."""
    kafka, chance = Kafka(cluster.servers), random.Random(seed)
    topic, job, outliers = kafka.create(partitions=PARTITIONS), name("job"), name("outliers")
    rows = rows_of(count=len(faults) * ROWS_A_ROUND, seed=seed)
    keys = np.array([f"k{min(int(chance.expovariate(1 / 90)), 999) % KEYS}" for _ in rows])
    values, bad = packed(rows), sorted(chance.sample(range(len(rows)), len(rows) // 500))
    for at in bad:
        values[at] = f"broken {at}".encode()
    command = ["run", kafka.url(topic), "--job", job, "--key", "@key", "--window", WINDOW]
    command += ["--store", STORE, "--outliers", kafka.url(outliers), *impatient(folder)]
    producer, failures = kafka.producer(message_timeout_ms=0, request_timeout_ms=5000), []

    def feed(piece, seconds):
        """Without waiting for the brokers, so that records are on their way during each fault."""
        for part in np.array_split(piece, 1 + int(10 * seconds)):
            for at in part.tolist():
                producer.produce(
                    topic, values[at], keys[at], on_delivery=lambda error, _: failures.append(error)
                )
            time.sleep(0.1)

    with Daemons(folder) as daemons:

        def status():
            return daemons.run("status", kafka.url(topic), "--job", job).results[0]

        def logs():
            return "\n".join(each.log for each in trouble.daemons)

        trouble = _Troublemaker(cluster, kafka, chance, lambda: daemons.start(*command))
        for fault, own in zip(faults, np.split(np.arange(len(rows)), len(faults)), strict=True):
            before, during = np.split(own, 2)
            victim = trouble.daemons[at := chance.randrange(3)]
            # Most faults should strike daemons that are at work, and some ones that are not.
            printed, deadline = victim.printed, time.monotonic() + chance.uniform(0, 10)
            feed(before[:-500], 0.5)
            while victim.printed == printed and time.monotonic() < deadline:
                time.sleep(0.05)
            feed(before[-500:], chance.uniform(0, 0.3))
            trouble.check_daemons()
            feed(during, trouble.strike(fault, at))
            trouble.mend()
            assert producer.flush(240) == 0 and not any(failures)
            report(fault)
        wait_for(lambda: (now := status())["records"] == len(rows) and not now["lag"], 240, logs)
        trouble.check_daemons()
        for daemon in trouble.daemons:
            daemon.stop()
        final = status()
    good = np.ones(len(rows), bool)
    good[bad] = False
    windows = _check_windows(kafka, job, rows[good], keys[good])
    letters = sorted(each["text"] for each in kafka.documents(f"{job}.dead-letters"))
    assert letters == sorted(f"broken {at}" for at in bad)
    flagged = Counter((each["partition"], each["position"]) for each in kafka.documents(outliers))
    assert set(flagged.values()) == {1}
    assert (final["fused"], final["rejected"]) == (windows * WINDOW, len(bad))
    assert len(rows) == final["fused"] + final["waiting"] + final["rejected"]
    counts = {name: final[name] for name in ("records", "fused", "waiting", "rejected")}
    return {**Counter(faults), **counts, "windows": windows}


def _check_windows(kafka, job, rows, keys):
    estimated, published = defaultdict(list), defaultdict(list)
    for message in kafka.read(f"{job}.estimates"):
        estimate = msgpack.unpackb(message.value())
        estimated[estimate["key"]].append(estimate["window"])
    for result in kafka.documents(f"{job}.results"):
        published[result["key"]].append(result)
    for key in np.unique(keys).tolist():
        own = rows[keys == key]
        assert estimated[key] == [*range(len(own) // WINDOW)]
        sequences = [each["sequence"] for each in published[key]]
        assert sequences == sorted(set(sequences))
        if len(own) >= WINDOW:
            assert numbers(published[key][-1]) == expected(own, WINDOW, STORE)
    return sum(map(len, estimated.values()))
