"""Idle keys, in a job whose relay is a list and whose clock is ours."""

import numpy as np
import pytest

from rfm_stream import Location
from rfm_stream.blocks import Block
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.output.outbox import Outbox, Sinks
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import Estimates, Relay, Rows, Source
from rfm_stream.engine.rows import fuse_stage
from rfm_stream.engine.rows.pipeline import RowPipeline
from rfm_stream.engine.stages import RunContext
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Reading
from rfm_stream.settings import Settings
from tests.support.memory import DictState, ListSink

HOUR = 3600
WINDOW = 50
PARTITIONS = ["input/0", "input/1", "estimates/0"]


class RawSink(ListSink):
    def write(self, batches):
        self.documents += [message for batch in batches for message in batch.messages()]


class Job:
    def __init__(self):
        self.now = 1e9
        self.state = DictState()
        self.estimates = RawSink()
        self.restart()

    def restart(self):
        settings = Settings(reading=Reading(key="id"), key_expiry=HOUR)
        status = Status()
        bound = BoundTask(Location(), ("x",), WINDOW, 1000, keyed=True)
        sinks = Sinks(ListSink(), relay=Relay(self.estimates, ListSink(), None))
        self.pool = Pool(1, 8 * WINDOW, status)
        outbox = Outbox(settings, sinks, "offset")
        context = RunContext(
            settings, Source(), self.state, outbox, self.pool, status, lambda: self.now
        )
        self.pipeline = RowPipeline(bound, context)
        for name, entries in self.state.load(PARTITIONS).items():
            self.pipeline.restore(name, entries)

    def send(self, partition, count, key="k"):
        rows = np.arange(float(count))[:, None]
        codes = np.zeros(count, np.int64)
        self.pipeline.feed(Rows(f"input/{partition}", Block(rows, codes, codes, [key]), {}))

    def commit(self):
        self.pipeline.checkpoint(lambda commit: self.state.commit(commit.checkpoint))
        while not self.pool.empty:
            self.pool.wait(1)
            self.pool.collect()

    def fuse(self):
        self.commit()
        self.pipeline.feed(Estimates("estimates/0", self.estimates.documents, {}))
        self.estimates.documents = []
        self.commit()

    def wait(self, hours, each=None):
        for _ in range(int(hours * 30)):
            self.now += 120
            self.pipeline.note_reading()
            self.pipeline.tick()
            (each or self.fuse)()

    @property
    def sequences(self):
        return {
            key: each.sequence for key, each in self.pipeline.stores["estimates/0"].streams.items()
        }

    @property
    def segments(self):
        return [name for name in self.state.partitions["estimates/0"] if name.startswith("store/")]


@pytest.fixture
def job():
    return Job()


def test_a_key_that_moves_to_another_partition_keeps_its_store(job):
    job.send(0, 100 * WINDOW)
    job.wait(1.5, lambda: (job.send(1, 1), job.fuse()))
    assert job.sequences == {"k": 100}
    job.restart()
    job.wait(1.1)
    assert (job.sequences, job.segments) == ({}, [])


def test_a_key_expires_though_its_last_window_and_its_end_are_read_together(job):
    job.send(0, WINDOW)
    job.wait(1.1, job.commit)
    job.fuse()
    assert (job.sequences, job.segments) == ({}, [])


def test_time_spent_not_reading_expires_nothing(job):
    job.send(0, WINDOW)
    job.wait(0.9)
    job.now += 5 * HOUR
    job.pipeline.tick()
    job.wait(0.5)
    assert job.sequences == {"k": 1}


def test_many_keys_are_deleted_over_several_checkpoints_and_may_return(job, monkeypatch):
    monkeypatch.setattr(fuse_stage, "_MOST_DELETIONS", 3)
    for _ in range(3):
        for key in "abcde":
            job.send(0, WINDOW, key)
        job.fuse()
    job.wait(1.1, job.commit)
    job.fuse()
    assert (job.sequences, len(job.segments)) == ({}, 12)
    job.restart()
    job.send(0, WINDOW, "e")
    job.wait(0.2)
    job.restart()
    assert (job.sequences, job.segments) == ({"e": 1}, ["store/1/e"])
