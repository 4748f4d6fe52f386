"""Begins a job of each kind, for later releases to go on with.

A release adds its own folder: `python -m tests.released.begin tests/released/VERSION-COMMIT`.
A folder is never changed afterwards. For each job it holds `JOB.state.gz`, a state file, and
`JOB.topics.gz`, the topics of the same job in Kafka. What `watch` had announced when it stopped
stands beside each, in `JOB.state.incidents.gz` and `JOB.topics.incidents.gz`. Only a job that
reads the present can meet a silence, so that job's input topic is kept too.
"""

import gzip
import json
import sys
import tempfile
import time
from pathlib import Path

from tests.released.topics import copy_out
from tests.stored import record, record_version_2
from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tools.broker import Broker, free_port

STORED = Path(__file__).parents[1] / "stored"

# For each job of complete rows: the stored sample whose rows it reads, and its further flags.
ROW_JOBS = {
    "mcd": ("scatter", []),
    "mest": ("scatter", ["--estimator", "mest"]),
    "median": ("location", []),
    "shorth": ("location", ["--estimator", "shorth"]),
    "reweighted": ("curves", []),
    "trimmed": ("curves", ["--estimator", "trimmed"]),
    "clusters": ("clusters", []),
}
ROW_JOBS_IN_KAFKA = ("mcd", "median", "reweighted", "clusters")

# The command and flags of each job that reads the plant: `watch`, a `run` of samples, and a `run`
# with missing cells. The plant has two hosts, and the first of them has a fault when the jobs stop.
PLANT_JOBS = record_version_2.CASES
HOSTS = 2
# Each job runs twice, so that its state holds a model and also a log of later rows.
PLANT_STOPS = (record_version_2.FIRST - 4, record_version_2.FIRST)

SILENCE_FLAGS = ("--grace", "1s")
_SECONDS_BEFORE_SILENCE = 200


def row_flags(job):
    sample, more = ROW_JOBS[job]
    return [*record.flags_of(sample), *more]


def row_records(job, count):
    sample, _ = ROW_JOBS[job]
    return record.records_of(STORED / "v1", sample, count)


def write_plant(folder, minutes):
    return record_version_2.write_input(STORED / "v2", folder, minutes)


def send_plant(kafka, topic, folder, start, end):
    """The plant's minutes from `start` to `end`, with each host on a partition of its own."""
    lines = write_plant(folder, end).read_text().splitlines()[HOSTS * start :]
    for host in range(HOSTS):
        kafka.send(topic, lines[host::HOSTS], partition=host)


def heartbeats(seconds):
    """A record of one host for each of these Unix times."""
    return [json.dumps({"time": at, "host": "kiln", "temp": at % 7 + 0.5}) for at in seconds]


def _heartbeats_until_now():
    now = int(time.time())
    return heartbeats(range(now - _SECONDS_BEFORE_SILENCE, now))


class _Beginner:
    """Runs the jobs, and collects the content of each frozen file by its name."""

    def __init__(self, daemons, kafka, scratch):
        self._daemons = daemons
        self._kafka = kafka
        self._scratch = scratch
        self.files = {}

    def rows_in_a_file(self, job):
        file = self._scratch / "rows.jsonl"
        file.write_text("\n".join(row_records(job, record.FIRST)) + "\n")
        state = self._scratch / f"{job}.state"
        self._daemons.run("run", file, *row_flags(job), "--state", state)
        self.files[state.name] = state.read_bytes()

    def rows_in_kafka(self, job):
        topic = self._kafka.create(f"begun-{job}")
        self._kafka.send(topic, row_records(job, record.FIRST))
        source = self._kafka.url(topic)
        self._daemons.run("run", source, *row_flags(job), "--job", topic, "--until-end")
        self.files[f"{job}.topics"] = copy_out(self._kafka, topic)

    def plant_in_a_file(self, job):
        command, *flags = PLANT_JOBS[job]
        state = self._scratch / f"{job}.state"
        printed = []
        for minutes in PLANT_STOPS:
            file = write_plant(self._scratch, minutes)
            printed += self._daemons.run(command, file, *flags, "--state", state).results
        self.files[state.name] = state.read_bytes()
        if command == "watch":
            self._keep_incidents(state.name, printed)

    def plant_in_kafka(self, job):
        command, *flags = PLANT_JOBS[job]
        topic = self._kafka.create(f"begun-{job}", HOSTS)
        flags += ["--job", topic, "--until-end"]
        printed = []
        sent = 0
        for minutes in PLANT_STOPS:
            send_plant(self._kafka, topic, self._scratch, sent, minutes)
            sent = minutes
            printed += self._daemons.run(command, self._kafka.url(topic), *flags).results
        self.files[f"{job}.topics"] = copy_out(self._kafka, topic)
        if command == "watch":
            self._keep_incidents(f"{job}.topics", printed)

    def silence_in_a_file(self):
        state = self._scratch / "silence.state"
        daemon = self._daemons.start("watch", "-", "--state", state, *self._silence_flags())
        daemon.write(_heartbeats_until_now())
        self._stop_when_silent(daemon, state.name)
        self.files[state.name] = state.read_bytes()

    def silence_in_kafka(self):
        topic = self._kafka.create("begun-silence")
        lines = _heartbeats_until_now()
        self._kafka.send(topic, lines)
        self.files["silence.topics.input"] = json.dumps(lines).encode()
        source = self._kafka.url(topic)
        daemon = self._daemons.start("watch", source, "--job", topic, *self._silence_flags())
        self._stop_when_silent(daemon, "silence.topics")
        self.files["silence.topics"] = copy_out(self._kafka, topic)

    def _silence_flags(self):
        """The receiver is down, so the job also stores a notification that it still owes."""
        return [*SILENCE_FLAGS, "--notify", f"http://127.0.0.1:{free_port()}"]

    def _stop_when_silent(self, daemon, name):
        daemon.wait_for(lambda: daemon.results)
        daemon.stop()
        self._keep_incidents(name, daemon.results)

    def _keep_incidents(self, name, incidents):
        assert [incident["state"] for incident in incidents] == ["open"]
        self.files[f"{name}.incidents"] = json.dumps(incidents).encode()


def main(target):
    with tempfile.TemporaryDirectory() as name, Daemons(Path(name)) as daemons:
        broker = Broker(Path(name) / "broker")
        broker.start()
        try:
            beginner = _Beginner(daemons, Kafka(broker.servers), Path(name))
            for job in ROW_JOBS:
                beginner.rows_in_a_file(job)
            for job in ROW_JOBS_IN_KAFKA:
                beginner.rows_in_kafka(job)
            for job in PLANT_JOBS:
                beginner.plant_in_a_file(job)
                beginner.plant_in_kafka(job)
            beginner.silence_in_a_file()
            beginner.silence_in_kafka()
        finally:
            broker.stop(kill=True)

    target.mkdir()
    for file, content in beginner.files.items():
        (target / f"{file}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
