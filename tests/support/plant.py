"""A small plant with a counter and known faults, as long records."""

import json
from datetime import UTC, datetime

import numpy as np

START = 1_790_000_040
FAULT = range(700, 720)


def readings(hosts=2, minutes=900, seed=0):
    """(Unix time, host, name, value) by time. Each even host's temp is far too high in FAULT."""
    chance, found = np.random.default_rng(seed), []
    sent = np.cumsum(chance.poisson(6000, (minutes, hosts)), axis=0)
    for minute in range(minutes):
        for host in range(hosts):
            temp = chance.normal(180 + 60 * (minute in FAULT and host % 2 == 0), 2)
            values = {"temp": temp, "flow": chance.normal(120, 5), "sent": sent[minute, host]}
            time = START + 60 * minute
            found += [(time, f"kiln-{host}", n, round(float(v), 2)) for n, v in values.items()]
    return found


def iso(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def records(samples):
    return [{"time": iso(t), "host": host, "metric": n, "value": v} for t, host, n, v in samples]


def write_lines(path, samples):
    path.write_text("".join(json.dumps(record) + "\n" for record in records(samples)))
    return path


def by_key(incidents):
    """In an order that does not depend on which key came first, and without the job's name."""
    return sorted(({**each, "job": None} for each in incidents), key=lambda each: each["key"])
