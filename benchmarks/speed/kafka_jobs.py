"""Whole durable jobs on a real broker, each beside a loop that only decodes the same topic.

A job of sensors must give the library's result, and a job of hosts must raise the planted incident.
The variants of the `readme` job, on a harder topic or connection, stand beside that job instead.
"""

import json
import statistics
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed import hosts, sensors
from benchmarks.speed.bench import Bench, Cost, Outcome, Topic
from benchmarks.speed.hosts import TextTopic
from benchmarks.speed.sensors import SensorTopic
from rfm_stream import Fusion, Scatter
from rfm_stream.formats.output.encoding import MessageBatch

README = "readme"


@dataclass(frozen=True, kw_only=True)
class Job:
    title: str
    messages: Callable[[int], Iterator[MessageBatch]]
    records: int
    command: str  # FOLDER and REGISTRY stand for the bench's
    target: float = 1  # the least ratio of the peer's time to ours
    loop: str | None = None  # the form of peers/bare_loop.py, or None for a variant of `readme`
    library: str = "orjson"  # that the loop decodes with
    numbers: float = 5  # in a record
    loop_reads: str | None = None  # the job whose topic the loop reads, if not this one's
    tls: bool = False


_KEYED = "run --key sensor"
_README = _KEYED + " --outliers {kafka}/{job}-alerts --http 0"
_WATCH = "watch --to - --incidents FOLDER/incidents.jsonl"
_SERIES_A_LINE = len(hosts.SERIES) / len(hosts.MEASUREMENTS)


def _spoilt(title: str, spoil: sensors.Encode, flags: str = "") -> Job:
    messages = SensorTopic(sensors.as_json, spoil)
    return Job(
        title=title, messages=messages, records=6_000_000, command=_README + flags, target=0.5
    )


JOBS = {
    README: Job(
        title="`run --outliers --http`, JSON, 200 keys",
        messages=SensorTopic(sensors.as_json),
        records=6_000_000,
        command=_README,
        target=2,
        loop="json",
    ),
    "rejected": _spoilt("10% rejected, to dead letters", sensors.as_broken),
    "filtered": _spoilt("10% left out by `--where`", sensors.as_stopped, " --where state=running"),
    "incomplete": _spoilt("10% incomplete, to dead letters", sensors.as_incomplete),
    "kept": _spoilt(
        "10% incomplete, with `--missing keep`", sensors.as_incomplete, " --missing keep"
    ),
    "tls": Job(
        title="Over TLS",
        messages=SensorTopic(sensors.as_json),
        records=6_000_000,
        command=_README,
        target=0.7,
        tls=True,
    ),
    "telegraf": Job(
        title="`watch`, Telegraf JSON, 200 hosts",
        messages=TextTopic(hosts.telegraf_json),
        records=6_000_000,
        command=_WATCH,
        target=1.5,
        loop="telegraf",
        numbers=_SERIES_A_LINE,
    ),
    "lines": Job(
        title="`watch`, line protocol, 200 hosts",
        messages=TextTopic(hosts.line_protocol),
        records=6_000_000,
        command=_WATCH,
        target=1.5,
        loop="telegraf",
        library="orjson, on the JSON",
        numbers=_SERIES_A_LINE,
        loop_reads="telegraf",
    ),
    "prometheus": Job(
        title="`watch`, Prometheus, a sample a record",
        messages=TextTopic(hosts.prometheus),
        records=6_080_000,
        command=_WATCH,
        loop="prometheus",
        numbers=1,
    ),
    "otlp": Job(
        title="`watch`, OTLP, 19 samples a record",
        messages=hosts.otlp,
        records=200_000,
        command=_WATCH + " --format otlp",
        loop="otlp",
        library="protobuf",
        numbers=len(hosts.SERIES),
    ),
    "hosts": Job(
        title="`watch`, Avro, 19 samples a record",
        messages=hosts.avro,
        records=500_000,
        command=_WATCH + " --schema-registry REGISTRY",
        loop="hosts",
        library="fastavro",
        numbers=len(hosts.SERIES),
    ),
    "connect": Job(
        title="`run`, Connect envelopes, 200 keys",
        messages=SensorTopic(sensors.as_connect),
        records=1_000_000,
        command=_KEYED,
        loop="connect",
    ),
    "debezium": Job(
        title="`run`, Debezium envelopes, 200 keys",
        messages=SensorTopic(sensors.as_debezium),
        records=750_000,
        command=_KEYED,
        loop="debezium",
    ),
    "avro": Job(
        title="`run`, Avro, 200 keys",
        messages=SensorTopic(sensors.as_avro),
        records=1_500_000,
        command=_KEYED + " --schema-registry REGISTRY",
        loop="avro",
        library="fastavro",
    ),
    "protobuf": Job(
        title="`run`, Protobuf, 200 keys",
        messages=SensorTopic(sensors.as_protobuf),
        records=3_000_000,
        command=_KEYED + " --format protobuf --proto-file FOLDER/reading.desc",
        loop="protobuf",
        library="protobuf",
    ),
    "msgpack": Job(
        title="`run`, msgpack arrays, no keys",
        messages=SensorTopic(sensors.as_msgpack),
        records=8_000_000,
        command="run",
        target=4,
        loop="msgspec",
        library="msgspec",
    ),
}


class Measured(NamedTuple):
    job: Job
    record_bytes: float
    ours: Cost
    peer: Cost
    socket: Cost | None  # None where the peer is one of our own jobs

    @property
    def times(self) -> float:
        return self.peer.wall / self.ours.wall


# What reads a topic ("job", "loop" or "socket"), and the name of the job whose topic that is.
Contender = tuple[str, str]


def groups(names: Collection[str]) -> list[list[str]]:
    """The named jobs, grouped by the peer that they share and take turns with."""
    in_order = [name for name in JOBS if name in names]
    return [list(group) for _, group in groupby(in_order, _peer_of)]


def _peer_of(name: str) -> Contender:
    job = JOBS[name]
    if name == README or job.loop is None:
        return "job", README
    return "loop", job.loop_reads or name


def measure(bench: Bench, group: list[str], scale: float, turns: int) -> Iterator[Measured]:
    """Measure one of the `groups`."""
    _, head = _peer_of(group[0])
    topics = _fill_topics(bench, [head, *group], scale)

    contenders: dict[Contender, Callable[[], Cost]] = {}
    for name in group:
        job = JOBS[name]
        contenders["job", name] = partial(_run, bench, name, topics[name])
        if job.loop is None:
            contenders["job", head] = partial(_run, bench, head, topics[head])
        else:
            contenders["socket", name] = partial(bench.socket, topics[name])
            contenders["loop", head] = partial(bench.loop, topics[head], job.loop, job.numbers)
    costs = _in_turns(contenders, turns)

    for name in group:
        job = JOBS[name]
        peer = costs["job", head] if job.loop is None else costs["loop", head]
        socket = costs.get(("socket", name))
        yield Measured(job, topics[name].record_bytes, costs["job", name], peer, socket)
    for topic in set(topics.values()):
        bench.kafka.delete(topic.name)


def _fill_topics(bench: Bench, names: list[str], scale: float) -> dict[str, Topic]:
    """The topic of each job. Jobs with the same messages share one."""
    filled = {}
    for name in names:
        job = JOBS[name]
        if job.messages not in filled:
            filled[job.messages] = bench.fill(job.messages(int(job.records * scale)))
    return {name: filled[JOBS[name].messages] for name in names}


def _in_turns(contenders: dict[Contender, Callable[[], Cost]], turns: int) -> dict[Contender, Cost]:
    costs: dict[Contender, list[Cost]] = {contender: [] for contender in contenders}
    for _ in range(turns):
        for contender, run in contenders.items():
            costs[contender].append(run())
    return {contender: _median(measured) for contender, measured in costs.items()}


def _median(costs: list[Cost]) -> Cost:
    wall = statistics.median(cost.wall for cost in costs)
    cpu = statistics.median(cost.cpu for cost in costs)
    return Cost(wall, cpu)


def _run(bench: Bench, name: str, topic: Topic) -> Cost:
    job = JOBS[name]
    line = job.command.replace("FOLDER", str(bench.folder)).replace("REGISTRY", bench.registry)
    command, *flags = line.split()
    incidents = bench.folder / "incidents.jsonl"
    incidents.unlink(missing_ok=True)

    outcome = bench.job(command, topic, *flags, tls=job.tls)
    print(f"{name}: {outcome.cost.wall:.3g} µs; {outcome.summary}", file=sys.stderr)
    if command == "watch":
        _check_incident(incidents, outcome)
    else:
        _check_first_sensor(name, topic.records, outcome)
    return outcome.cost


def _check_incident(incidents: Path, outcome: Outcome) -> None:
    assert len(outcome.results) == len(hosts.HOSTS)
    keys = {json.loads(line)["key"] for line in incidents.read_text().splitlines()}
    raised = any(key.startswith(hosts.HOSTS[-1]) for key in keys)
    assert raised or "still learning" in outcome.summary, "the incident was missed"


def _check_first_sensor(name: str, records: int, outcome: Outcome) -> None:
    (first,) = (result for result in outcome.results if result["key"] in (None, "sensor-0"))
    assert first["scatter"] == _library_scatter(name, records), "the result is not the library's"


@cache
def _library_scatter(name: str, records: int) -> list[list[float]]:
    """What the library makes of the rows that this job's first sensor should have fused."""
    rows = sensors.readings().rows.copy()
    wanted = sensors.readings().sensors == 0
    missing = "reject"
    if name == "msgpack":  # it has no keys
        wanted[:] = True
    elif name == "kept":
        rows[sensors.SPOILT, -1] = np.nan
        missing = "keep"
    elif name in ("rejected", "filtered", "incomplete"):
        wanted[sensors.SPOILT] = False

    fusion = Fusion(Scatter(missing=missing))
    for start in range(0, records, len(rows)):
        remaining = records - start
        fusion.update(rows[:remaining][wanted[:remaining]])
    return fusion.result().scatter.tolist()
