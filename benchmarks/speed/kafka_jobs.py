"""Whole durable jobs on a real broker, each beside a loop that only decodes the same topic.

A job of sensors must give the library's result, and a job of hosts must raise the planted incident.
"""

import json
import statistics
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from benchmarks.speed import workloads as work
from benchmarks.speed.bench import Bench, Cost, Outcome, Topic
from rfm_stream import Fusion, Scatter


@dataclass(frozen=True)
class Job:
    title: str
    batches: Callable[[int], work.Batches]
    records: int
    command: str
    peer: str  # a form of the bare loop, or "readme" for a variant of that job
    target: float
    library: str = "orjson"
    numbers: float = 5  # in a record
    peer_reads: str | None = None  # the job whose topic the loop reads, if not this one
    tls: bool = False


_KEYED = "run --key sensor"
_README = _KEYED + " --outliers {kafka}/{job}-alerts --http 0"
_WATCH = "watch --to - --incidents FOLDER/incidents.jsonl"
_JSON, _MSGPACK = work.sensors(work.as_json), work.sensors(work.as_msgpack)
_A_LINE = len(work.SERIES) / len(work.MEASUREMENTS)


def _spoilt(title: str, spoil: work.Encode, flags: str = "") -> Job:
    return Job(title, work.sensors(work.as_json, spoil), 6_000_000, _README + flags, "readme", 0.5)


def _form(title: str, form: str, records: int, library: str = "orjson", flags: str = "") -> Job:
    batches = work.sensors(getattr(work, f"as_{form}"))
    return Job(f"`run`, {title}, 200 keys", batches, records, _KEYED + flags, form, 1, library)


# fmt: off
JOBS = {
    "readme": Job("`run --outliers --http`, JSON, 200 keys", _JSON, 6_000_000, _README, "json", 2),
    "rejected": _spoilt("10% rejected, to dead letters", work.as_broken),
    "filtered": _spoilt("10% left out by `--where`", work.as_stopped, " --where state=running"),
    "incomplete": _spoilt("10% incomplete, to dead letters", work.as_incomplete),
    "kept": _spoilt("10% incomplete, with `--missing keep`", work.as_incomplete, " --missing keep"),
    "tls": Job("Over TLS", _JSON, 6_000_000, _README, "readme", 0.7, tls=True),
    "telegraf": Job("`watch`, Telegraf JSON, 200 hosts", work.hosts(work.telegraf_json),
                    6_000_000, _WATCH, "telegraf", 1.5, numbers=_A_LINE),
    "lines": Job("`watch`, line protocol, 200 hosts", work.hosts(work.line_protocol), 6_000_000,
                 _WATCH, "telegraf", 1.5, "orjson, on the JSON", _A_LINE, "telegraf"),
    "prometheus": Job("`watch`, Prometheus, a sample a record", work.hosts(work.prometheus),
                      6_080_000, _WATCH, "prometheus", 1, numbers=1),
    "otlp": Job("`watch`, OTLP, 19 samples a record", work.otlp, 200_000,
                _WATCH + " --format otlp", "otlp", 1, "protobuf", len(work.SERIES)),
    "hosts": Job("`watch`, Avro, 19 samples a record", work.hosts_in_avro, 500_000,
                 _WATCH + " --schema-registry REGISTRY", "hosts", 1, "fastavro", len(work.SERIES)),
    "connect": _form("Connect envelopes", "connect", 1_000_000),
    "debezium": _form("Debezium envelopes", "debezium", 750_000),
    "avro": _form("Avro", "avro", 1_500_000, "fastavro", " --schema-registry REGISTRY"),
    "protobuf": _form("Protobuf", "protobuf", 3_000_000, "protobuf",
                      " --format protobuf --proto-file FOLDER/reading.desc"),
    "msgpack": Job("`run`, msgpack arrays, no keys", _MSGPACK, 8_000_000, "run", "msgspec", 4,
                   "msgspec"),
}
# fmt: on


class Measured(NamedTuple):
    job: Job
    record_bytes: float
    ours: Cost
    peer: Cost
    socket: Cost | None  # None where the peer is one of our own jobs

    @property
    def times(self) -> float:
        return self.peer.wall / self.ours.wall


def groups(names: Collection[str]) -> list[list[str]]:
    """Jobs that share a peer take turns with it."""
    return [list(each) for _, each in groupby((name for name in JOBS if name in names), _head_of)]


def _head_of(name: str) -> str:
    return "readme" if _is_variant(name) else JOBS[name].peer_reads or name


def measure(bench: Bench, names: list[str], scale: float, turns: int) -> Iterator[Measured]:
    """Of one group."""
    head, topics = _head_of(names[0]), {}
    for job in (JOBS[name] for name in (head, *names)):
        if job.batches not in topics:
            topics[job.batches] = bench.fill(job.batches(int(job.records * scale)))
    contenders: dict[tuple[str, str], Callable[[], Cost]] = {}
    for name in names:
        job = JOBS[name]
        contenders["job", name] = partial(_run, bench, name, topics[job.batches])
        if _is_variant(name):
            contenders["job", head] = partial(_run, bench, head, topics[JOBS[head].batches])
        else:
            contenders["socket", name] = partial(bench.socket, topics[job.batches])
            read = topics[JOBS[head].batches]
            contenders["loop", head] = partial(bench.loop, read, job.peer, job.numbers)
    costs = dict(zip(contenders, _in_turns([*contenders.values()], turns), strict=True))
    for name in names:
        peer = costs["job" if _is_variant(name) else "loop", head]
        size = topics[JOBS[name].batches].record_bytes
        yield Measured(JOBS[name], size, costs["job", name], peer, costs.get(("socket", name)))
    for topic in topics.values():
        bench.kafka.delete(topic.name)


def _is_variant(name: str) -> bool:
    return JOBS[name].peer == "readme"


def _in_turns(contenders: list[Callable[[], Cost]], turns: int) -> list[Cost]:
    rounds = [[contender() for contender in contenders] for _ in range(turns)]
    return [
        Cost(*map(statistics.median, zip(*each, strict=True))) for each in zip(*rounds, strict=True)
    ]


def _run(bench: Bench, name: str, topic: Topic) -> Cost:
    job = JOBS[name]
    line = job.command.replace("FOLDER", str(bench.folder)).replace("REGISTRY", bench.registry)
    command, *flags = line.split()
    incidents = bench.folder / "incidents.jsonl"
    incidents.unlink(missing_ok=True)
    outcome = bench.job(command, topic, *flags, tls=job.tls)
    print(f"{name}: {outcome.cost.wall:.3g} µs; {outcome.summary}", file=sys.stderr)
    if command == "watch":
        raised = {json.loads(text)["key"] for text in incidents.read_text().splitlines()}
        assert len(outcome.results) == work.KEYS
        found = any(key.startswith(work.HOSTS[-1]) for key in raised)
        assert found or "still learning" in outcome.summary, "the incident was missed"
    else:
        _check_first_sensor(name, topic.records, outcome)
    return outcome.cost


def _check_first_sensor(name: str, records: int, outcome: Outcome) -> None:
    (first,) = (each for each in outcome.results if each["key"] in (None, "sensor-0"))
    kind = name if name in ("rejected", "filtered", "incomplete", "kept", "msgpack") else "clean"
    assert first["scatter"] == _scatter_of(kind, records), "the result is not the library's"


@cache
def _scatter_of(kind: str, records: int) -> list[list[float]]:
    rows, codes = work.readings()
    rows, wanted = rows.copy(), (codes == 0) | (kind == "msgpack")
    if kind == "kept":
        rows[work.SPOILT, -1] = np.nan
    elif kind in ("rejected", "filtered", "incomplete"):
        wanted[work.SPOILT] = False
    fusion = Fusion(Scatter(missing="keep" if kind == "kept" else "reject"))
    for start in range(0, records, len(rows)):
        fusion.update(rows[: records - start][wanted[: records - start]])
    return fusion.result().scatter.tolist()
