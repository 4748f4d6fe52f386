"""Three daemons, six partitions and 200 keys, under kills, freezes and a restart of the broker."""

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
ROWS_A_ROUND = 9000


def run_chaos(broker, folder, seed, rounds, outage=0.0):
    """Checks every guarantee, and returns what was done and counted."""
    kafka, chance = Kafka(broker.servers), random.Random(seed)
    topic, job, outliers = kafka.create(partitions=PARTITIONS), name("job"), name("outliers")
    rows = rows_of(count=rounds * ROWS_A_ROUND, seed=seed)
    keys = np.array([f"k{min(int(chance.expovariate(1 / 90)), 999) % KEYS}" for _ in rows])
    values, bad = packed(rows), sorted(chance.sample(range(len(rows)), len(rows) // 500))
    for at in bad:
        values[at] = f"broken {at}".encode()
    command = ["run", kafka.url(topic), "--job", job, "--key", "@key", "--window", WINDOW]
    command += ["--store", STORE, "--outliers", kafka.url(outliers), *impatient(folder)]
    troubles = [chance.choice(["kill", "kill", "freeze", "stop"]) for _ in range(rounds)]
    troubles[:2], troubles[rounds // 2] = ("kill", "freeze"), "broker"
    with Daemons(folder) as daemons:

        def start():
            return daemons.start(*command, forked=True)

        def status():
            return daemons.run("status", kafka.url(topic), "--job", job).results[0]

        three, producer = [start() for _ in range(3)], kafka.producer()
        for number, trouble in enumerate(troubles):
            victim = three[at := chance.randrange(3)]
            before = victim.printed
            for piece in np.split(np.arange(ROWS_A_ROUND) + number * ROWS_A_ROUND, 3):
                # Most trouble should strike a daemon that is at work, and some one that is not.
                deadline = time.monotonic() + (piece[0] % ROWS_A_ROUND > 0) * chance.uniform(0, 5)
                while victim.printed == before and time.monotonic() < deadline:
                    time.sleep(0.05)
                sent = [values[index] for index in piece]
                kafka.send(topic, sent, keys[piece].tolist(), producer=producer)
            time.sleep(chance.uniform(0, 0.15))
            if trouble == "broker":
                broker.stop(kill=True)
                time.sleep(outage)
                broker.start()
                # One that was still starting has said that it cannot reach the broker.
                three = [start() if "error: " in each.log else each for each in three]
            elif trouble == "freeze":
                victim.process.send_signal(signal.SIGSTOP)
                time.sleep(chance.uniform(3.5, 5))
                victim.process.send_signal(signal.SIGCONT)
            else:
                victim.kill() if trouble == "kill" else victim.stop()
                three[at] = start()
        wait_for(
            lambda: (now := status())["records"] == len(rows) and not now["lag"],
            what=lambda: "\n".join(each.log for each in three),
        )
        for daemon in three:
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
    return {**Counter(troubles), **counts, "windows": windows}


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
