"""The stages of samples, with a source, a clock and a state of our own."""

import io
import random
from itertools import chain

import numpy as np
import pytest

from rfm_stream import Curves, Fusion, Location, Scatter, Watcher
from rfm_stream.engine import runner
from rfm_stream.engine.output.outbox import Outbox, Sinks
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import Assigned, Estimates, Relay, Rows, Source, State
from rfm_stream.engine.samples import intake, pacing
from rfm_stream.engine.samples.keys.batch import KeyBatch, KeyWork, Moment
from rfm_stream.engine.samples.keys.inbox import Parcel
from rfm_stream.engine.samples.keys.ticks import TickStage
from rfm_stream.engine.samples.keys.watermarks import Watermarks
from rfm_stream.engine.samples.pipeline import SamplePipeline
from rfm_stream.engine.stages import RunContext
from rfm_stream.engine.state import pieces
from rfm_stream.engine.state.stored import Mark
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.settings import Settings
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import Shape, Shaping, TimeField
from rfm_stream.shaping.reordering import ordering
from rfm_stream.tasks.series import Series
from tests.shaping.sample_tools import NOW, START, block_of
from tests.support import plant
from tests.support.memory import DictState, ListSink

SAMPLES = [(time - START, *rest) for time, *rest in plant.readings()]


class Inputs(Source):
    def __init__(self, count):
        self.names = [f"input/{number}" for number in range(count)]
        self.at_end = set()
        self.held = []

    def inputs(self):
        return len(self.names)

    def caught_up(self):
        return self.at_end

    def hold(self, partitions):
        self.held = partitions


class RelaySink(ListSink):
    partitions = 3

    def write(self, batches):
        self.documents += [(batch.partition, list(batch.messages())) for batch in batches]


class Job:
    def __init__(self, task=None, inputs=1, missing="reject", **settings):
        self.task = task or Series()
        self.source = Inputs(inputs)
        self.now = float(NOW)
        reading = Reading(shaping=Shaping(infer=True), missing=missing)
        self.settings = Settings(reading=reading, **settings)
        self.state = DictState()
        self.relay = Relay(RelaySink(), ListSink(), None)
        watching = isinstance(self.task, Series)
        outliers, incidents = (None, ListSink()) if watching else (ListSink(), None)
        self.sinks = Sinks(ListSink(), outliers, ListSink(), self.relay, incidents)
        self.restart()

    def restart(self):
        self.status = Status()
        shape = Shape(time=(TimeField(("time",)),))
        self.pool = Pool(2, 8, self.status)
        outbox = Outbox(self.settings, self.sinks, "offset")
        context = RunContext(
            self.settings, self.source, self.state, outbox, self.pool, self.status, lambda: self.now
        )
        self.stages = SamplePipeline(self.task, shape, context)
        names = [
            *self.source.names,
            *(f"estimates/{number}" for number in range(RelaySink.partitions)),
        ]
        for name, entries in self.state.load(names).items():
            self.stages.restore(name, entries)

    def send(self, samples, partition=0):
        self.stages.feed(Rows(f"input/{partition}", block_of(samples, "auto"), {}))

    def second(self):
        """What was sent goes through the relay, and is committed on its far side too."""
        self.now += 1
        self.stages.tick()
        self._commit()
        for partition, messages in self.relay.estimates.documents:
            self.stages.feed(Estimates(f"estimates/{partition}", messages, {}))
        self.relay.estimates.documents = []
        self._commit()
        self.stages.note_reading()

    def wait(self, seconds):
        self.source.at_end = set(self.source.names)
        for _ in range(seconds):
            self.second()

    def finish(self):
        self.second()
        self.stages.finish({})
        self._commit()
        return self

    @property
    def incidents(self):
        return plant.by_key(self.sinks.incidents.documents)

    @property
    def reasons(self):
        return [letter["reason"] for letter in self.sinks.dead_letters.documents]

    @property
    def results(self):
        return {each["key"]: each for each in self.relay.results.documents}

    def _commit(self):
        self.stages.checkpoint(lambda commit: self.state.commit(commit.checkpoint))
        while not self.pool.empty:
            self.pool.wait(1)
            self.pool.collect()


def at_once(task=None, samples=SAMPLES, **settings):
    job = Job(task, **settings)
    job.send(samples)
    return job.finish()


def unevenly(job, seed):
    """Spread at random, read at uneven speeds, and restarted now and then."""
    chance = random.Random(seed)
    queues = [[] for _ in job.source.names]
    for sample in SAMPLES:
        chance.choice(queues[1:]).append(sample)  # and one partition stays empty
    while any(queues):
        for number, queue in enumerate(queues):
            count = chance.choice([0, 5, 20 * number, 150])
            job.send(queue[:count], number)
            del queue[:count]
        job.source.at_end = {f"input/{number}" for number, queue in enumerate(queues) if not queue}
        job.second()
        if chance.random() < 0.3:
            job.restart()
    return job.finish()


@pytest.mark.parametrize("seed", range(2))
def test_incidents_depend_on_neither_partitions_nor_speeds_nor_restarts(seed, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1000)
    wanted = at_once()
    job = unevenly(Job(inputs=4), seed)
    assert [(each["key"], each["state"]) for each in wanted.incidents] == [
        ("kiln-0", "open"),
        ("kiln-0", "closed"),
    ]
    assert (job.incidents, job.reasons) == (wanted.incidents, [])
    # A result is published with the batch in which a window closes, so its time depends on those.
    for field in ("sequence", "stored", "window", "columns", "incident"):
        assert all(job.results[key][field] == each[field] for key, each in wanted.results.items())


def test_a_lone_daemons_samples_skip_the_relay():
    job = Job()
    job.second()
    job.send(SAMPLES)
    job._commit()
    assert (job.relay.estimates.documents, job.source.held) == ([], [])
    assert job.finish().incidents == at_once().incidents


def test_they_never_overtake_those_that_an_earlier_owner_left_in_it():
    job = Job()
    half = len(SAMPLES) // 2
    job.send(SAMPLES[:half])
    job._commit()
    job.restart()
    job.now += 1
    job._commit()
    earlier = job.relay.estimates.documents
    job.relay.estimates.documents = []
    for partition, messages in earlier[:3]:  # all but the new owner's own marks
        job.stages.feed(Estimates(f"estimates/{partition}", messages, {}))
    job.stages.note_reading()
    assert job.source.held == ["input/0"]
    job.relay.estimates.documents = earlier[3:]
    job.now += 1
    job.send(SAMPLES[half:])  # as if it had been read before the hold
    job._commit()
    assert len(job.relay.estimates.documents) > 3
    assert (job.finish().incidents, job.reasons) == (at_once().incidents, [])
    assert job.source.held == []


def test_a_mark_that_is_lost_holds_the_input_only_for_a_while():
    job = Job()
    job._commit()
    job.relay.estimates.documents = []
    job.wait(5)
    assert job.source.held == ["input/0"]
    job.wait(30)
    assert job.source.held == []


@pytest.mark.parametrize("task", [Scatter(), Location(missing="keep")], ids=["scatter", "location"])
def test_nor_do_results_and_outliers(task):
    settings = {"window": 50, "store": 8, "outliers": "-", "missing": task.missing}
    wanted = at_once(task, **settings)
    job = unevenly(Job(task, 4, **settings), 0)
    assert job.results == wanted.results
    assert job.reasons == wanted.reasons == (["null"] * 2 if task.missing == "reject" else [])
    found, expected = (
        sorted(
            (each["key"], each["time"], each["distance"]) for each in one.sinks.outliers.documents
        )
        for one in (job, wanted)
    )
    assert found == expected
    faulty = {("kiln-0", plant.iso(START + 60 * minute)) for minute in plant.FAULT}
    assert faulty <= {each[:2] for each in found}


def test_a_result_is_the_librarys_for_the_same_rows_and_says_its_time():
    table = np.array([value for _, host, _, value in SAMPLES if host == "kiln-1"]).reshape(-1, 3)
    fusion = Fusion(Scatter(), 100, 5)
    fusion.update(np.column_stack([table[1:, 1], np.diff(table[:, 2]) / 60, table[1:, 0]]))
    result = at_once(Scatter(), window=100, store=5).results["kiln-1"]
    assert (result["columns"], result["time"]) == (
        ["flow", "sent", "temp"],
        plant.iso(START + 48_000),
    )
    assert result["scatter"] == fusion.result().scatter.tolist()


def test_a_gap_shifts_no_curve():
    chance = random.Random(0)
    kept = [at for at in range(1200) if not 305 <= at < 352]
    samples = [(60 * at, "", "load", 10 * (at % 6) + chance.random()) for at in kept]
    job = at_once(Curves(curve_length=6), samples, window=40)
    assert job.results[None]["mean"] == pytest.approx(10 * np.arange(6) + 0.5, abs=0.2)
    assert job.reasons == ["broken_curve"] * 2


def test_a_key_that_its_task_cannot_take_stops_no_other():
    wide = [(60 * at, "wide", f"c{column}", at % 7) for at in range(60) for column in range(30)]
    job = at_once(Scatter(), sorted(wide + SAMPLES), window=50)
    assert set(job.results) == {"kiln-0", "kiln-1"}
    assert (
        "too small for the scatter of 30 columns" in job.sinks.dead_letters.documents[-1]["detail"]
    )


def test_a_burst_on_one_partition_waits_for_the_others_to_be_looked_at_again():
    job = Job(inputs=2)
    job.wait(5)
    job.source.at_end = {"input/0", "input/1"}  # and of the second, that is no longer true
    job.send(SAMPLES[::2], 0)
    job.second()
    job.second()
    job.send(SAMPLES[1::2], 1)
    job.wait(5)
    assert (job.reasons, job.incidents) == ([], at_once().incidents)


def test_an_input_that_runs_far_ahead_is_held_until_the_others_follow(monkeypatch):
    monkeypatch.setattr(intake, "_AHEAD_SAMPLES", 2000)
    job = Job(inputs=2)
    job.send(SAMPLES[:60:2], 1)
    for start in range(0, len(SAMPLES), 600):
        job.send(SAMPLES[start + 1 : start + 600 : 2], 0)
        job.second()
    assert job.source.held == ["input/0"]
    job.send(SAMPLES[60::2], 1)
    job.source.at_end = {"input/1"}
    job.second()
    assert job.source.held == []


def test_a_late_sample_is_a_dead_letter_that_says_where_it_was():
    job = Job(inputs=2)
    job.send(SAMPLES[:600])
    job.wait(5)
    job.send([SAMPLES[599], SAMPLES[0]], 1)
    job.wait(1)
    (letter,) = job.sinks.dead_letters.documents
    assert (letter["reason"], letter["key"], letter["partition"], letter["position"]) == (
        "late",
        "kiln-0",
        1,
        1,
    )


def test_keys_have_a_limit():
    job = at_once(max_keys=1)
    assert (len(job.results), set(job.reasons)) == (1, {"key_limit"})


def ticking(job, seconds, hosts):
    for _ in range(seconds):
        job.send([(round(job.now) - START, host, "v", job.now % 7) for host in hosts])
        job.wait(1)


def states(job):
    return [(each["key"], each["kind"], each["state"]) for each in job.incidents]


def test_a_key_that_falls_silent_is_one_incident_across_a_restart():
    job = Job(inputs=2)
    ticking(job, 80, "ab")
    ticking(job, 50, "a")
    assert (states(job), job.status.open_incidents) == ([("b", "silence", "open")], 1)
    job.restart()
    ticking(job, 50, "a")
    ticking(job, 3, "ab")
    opening, closing = job.incidents
    assert (closing["id"], closing["state"]) == (opening["id"], "closed")
    assert (opening["opened"], closing["closed"]) == (
        plant.iso(NOW + 79 + 40),
        plant.iso(NOW + 180),
    )


@pytest.mark.parametrize("absent", ["daemon", "broker"])
def test_no_key_is_silent_because_we_could_not_listen(absent):
    job = Job(inputs=2)
    ticking(job, 80, "ab")
    job.source.at_end = set()
    if absent == "daemon":
        job.now += 3600
        job.restart()
    for _ in range(60):
        job.second()
    job.wait(20)  # the producers come back a little later
    ticking(job, 5, "ab")
    assert job.incidents == []


def test_a_pause_that_comes_again_and_again_is_a_habit():
    job = Job()
    for _ in range(5):
        ticking(job, 40, "a")
        job.wait(50)
    assert states(job) == [("a", "silence", "open"), ("a", "silence", "closed")] * 3


def test_a_key_that_expires_closes_its_incident_and_leaves_no_state():
    job = Job(key_expiry=60.0)
    ticking(job, 80, "a")
    job.wait(70)
    assert states(job) == [("a", "silence", "open"), ("a", "silence", "closed")]
    names = [name for each in job.state.partitions.values() for name in each]
    assert [name for name in names if name.startswith("key/")] == []


def test_it_says_why_it_has_no_result():
    job = Job(Scatter())
    job.send(SAMPLES[:30])
    job.wait(1)
    assert "first 32 samples" in job.stages.why_no_result()
    job.send(SAMPLES[30:600])
    job.wait(1)
    assert "1,000 rows of one key, and no key has over 99" in job.stages.why_no_result()


def test_samples_that_arrive_during_a_checkpoint_wait_for_the_next():
    def stored_by(early):
        job = Job()
        for start in (0, 600):  # no mark has come back, so both halves go into the relay
            job.send(SAMPLES[start : start + 600])
            job._commit()
            job.now += 1
        relayed = [
            Estimates(f"estimates/{partition}", messages, {"offset": offset})
            for offset, (partition, messages) in enumerate(job.relay.estimates.documents)
        ]
        for event in relayed[:3]:
            job.stages.feed(event)
        job.stages.checkpoint(lambda commit: job.state.commit(commit.checkpoint))
        for event in relayed[3:] if early else ():
            job.stages.feed(event)
        job.pool.wait(60)
        job.pool.collect()
        assert job.status.keys == 2
        return job.state.partitions

    assert stored_by(early=True) == stored_by(early=False)


def test_a_key_that_returns_while_it_expires_begins_anew():
    job = Job(key_expiry=20.0)
    ticking(job, 80, "a")
    (inbox,) = [owner.inbox for owner in job.stages._chains.values() if owner.inbox.keys]
    while inbox.keys:
        job.pool.wait(60)
        job.pool.collect()
        job.now += 1
        job.stages.checkpoint(lambda commit: job.state.commit(commit.checkpoint))
    block = block_of([(round(job.now) - START, "a", "v", 1.0)], "auto")
    inbox.accept(Parcel(list(KeySplitter().split([block])), None, job.now))
    job.pool.wait(60)
    job.pool.collect()
    assert job.status.keys == 0
    job.second()
    job.restart()
    assert (job.status.keys, job.status.open_samples) == (1, 1)


def test_a_job_and_a_watcher_give_a_stage_all_their_keys_in_one_call(monkeypatch):
    calls = []
    process = TickStage.process

    def noting(stage, batch):
        calls.append({work.key for work in batch.works})
        process(stage, batch)

    monkeypatch.setattr(TickStage, "process", noting)
    monkeypatch.setattr(RelaySink, "partitions", 1)
    at_once()
    assert {"kiln-0", "kiln-1"} in calls

    calls.clear()
    table = {"time": START + np.arange(400) // 2, "host": ["a", "b"] * 200, "v": np.ones(400)}
    Watcher(time="time", key="host").update(table)
    assert calls == [{"a", "b"}]


@pytest.mark.parametrize(
    ("sizes", "wanted"), [([], []), ([1, 0, 1], [1, 1]), ([1] * 6, [2, 2, 1, 1]), ([7, 5], [3] * 4)]
)
def test_keys_are_dealt_evenly_and_each_once(sizes, wanted):
    batches = [
        KeyBatch(str(number), Moment(0.0), [KeyWork(f"{number}/{key}") for key in range(size)])
        for number, size in enumerate(sizes)
    ]
    shares = pacing.deal(batches, 4)
    dealt = [[work.key for batch in share for work in batch.works] for share in shares]
    assert [len(keys) for keys in dealt] == wanted
    assert sorted(chain(*dealt)) == [work.key for batch in batches for work in batch.works]


def test_a_sort_that_is_interrupted_closes_its_temporary_file(monkeypatch):
    files = []
    status = Status()

    def temporary_file():
        files.append(io.BytesIO())
        return files[-1]

    class Interrupted(Source):
        finite = True
        whole_file = True
        begun = False

        def choose_layout(self, stored):
            return Layout(columns=(), shape=Shape(time=(TimeField(("time",)),)))

        def poll(self, timeout, *, paused):
            if not self.begun:
                self.begun = True
                return [Assigned(frozenset(["input/0"]))]
            status.stopping = True
            return [Rows("input/0", block_of(SAMPLES, "auto"), {})]

    monkeypatch.setattr(ordering, "RUN_SAMPLES", 100)
    monkeypatch.setattr("tempfile.TemporaryFile", temporary_file)
    runner.run(Series(), Settings(), Interrupted(), State(), Sinks(ListSink()), status)
    assert [file.closed for file in files] == [True]


def test_an_input_that_has_just_caught_up_does_not_vouch_for_what_was_heard_meanwhile():
    """Its producer may be in the middle of a burst, which the other input has had already."""
    watermarks = Watermarks()
    watermarks.note(Mark(0, 2, 100, caught_up=False), sent=10.0)
    watermarks.note(Mark(1, 2, 900, caught_up=False), sent=10.0)
    watermarks.note_hearing()
    watermarks.note(Mark(0, 2, 110, caught_up=True), sent=11.0)
    assert watermarks.watermark == 110
    watermarks.note_hearing()
    watermarks.note(Mark(0, 2, 110, caught_up=True), sent=13.0)
    assert watermarks.watermark == 900
