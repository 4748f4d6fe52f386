"""A job of rows: each input partition cuts windows, the pool estimates them, and stores fuse them.

    estimate stage   one for each input partition: splits blocks by key, and cuts windows
    pool             turns windows into estimates
    scoring          judges the rows against their key's latest result, for --outliers
    fuse stage       one for each partition of keys: adds the estimates to each key's store
    publisher        works out the results, and sends them to the sinks

In a Kafka job the estimates pass through a topic, the relay, on their way to the fuse stage.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Block
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.intake import Group, Intake
from rfm_stream.engine.output.outbox import PendingCommit
from rfm_stream.engine.pool import PoolLoad, share_out
from rfm_stream.engine.protocols import (
    INPUT,
    Entries,
    Estimates,
    Position,
    Results,
    Rows,
    partition_number,
)
from rfm_stream.engine.rows.estimate_stage import EstimateStage
from rfm_stream.engine.rows.fuse_stage import FuseStage
from rfm_stream.engine.rows.limits import Limits
from rfm_stream.engine.rows.publishing import Publisher
from rfm_stream.engine.stages import LOCAL_STORE, Pipeline, RunContext
from rfm_stream.engine.state import stored
from rfm_stream.errors import RfmError
from rfm_stream.shaping.gathering import GatheredBlocks

if TYPE_CHECKING:
    from rfm_stream.engine.rows.scoring import Scoring

_REJECTION_BYTES = 200  # besides its raw record


@dataclass
class _Gathered:
    """The blocks of an input partition that have not reached its stage, and where they end."""

    position: Position
    blocks: GatheredBlocks = field(default_factory=GatheredBlocks)


class _InputAtMarker(NamedTuple):
    """An input partition's state when a checkpoint's marker went into the pool."""

    stage: EstimateStage
    changes: dict[str, bytes | None]
    position: Position | None


class RowPipeline(Pipeline):
    """The stages of `run` on a source whose records are rows as they stand."""

    def __init__(self, bound: BoundTask, context: RunContext) -> None:
        self._bound = bound
        self._outbox = context.outbox
        self._pool = context.pool
        self._status = context.status
        self._clock = context.clock
        self._durable = context.state.durable
        self._relayed = context.outbox.sinks.relay is not None

        self._gathered: dict[str, _Gathered] = {}
        self.inputs: dict[str, EstimateStage] = {}
        self.stores: dict[str, FuseStage] = {}
        self._limits = Limits(context.settings, self.inputs, self.stores, context.status)
        self._scoring = _scoring_if_wanted(bound, context)

        source = context.source
        self._publisher = Publisher(context.settings, context.outbox, context.status, source)
        self._rescore_when_publishing = not (source.finite or self._relayed)

    # From a block to its key's store.

    def feed(self, event: Rows | Estimates | Results) -> None:
        if isinstance(event, Results):
            self._adopt_results(event)
            return
        self.dirty = True
        if isinstance(event, Rows):
            self._gather(event)
        else:
            self._fuse_relayed(event)

    def _gather(self, event: Rows) -> None:
        assert isinstance(event.block, Block)
        gathered = self._gathered.setdefault(event.partition, _Gathered(event.position))
        gathered.blocks.add(event.block)
        gathered.position = event.position

        all_bytes = sum(other.blocks.nbytes for other in self._gathered.values())
        if gathered.blocks.is_enough(all_bytes):
            self._cut_windows([event.partition])

    def _cut_windows(self, partitions: Iterable[str]) -> None:
        keep_rows = bool(self._scoring or self._status.observer)
        for partition in list(partitions):
            stage = self.inputs[partition]
            gathered = self._gathered.pop(partition)
            refusal = self._limits.refusal()
            block = gathered.blocks.joined()
            intake = stage.accept(block, gathered.position, self._clock(), refusal, keep_rows)
            self._estimate(stage, intake)

    def _estimate(self, stage: EstimateStage, intake: Intake) -> None:
        """Give the pool a block's windows. Even without any, its counts keep their turn there."""
        if not intake.windows:
            windows = np.empty((0, self._bound.window, self._bound.width))
        elif len(intake.windows) == 1:
            windows = intake.windows[0]
        else:
            windows = np.concatenate(intake.windows)
        intake.windows = []

        nbytes = windows.nbytes
        nbytes += sum(len(rejection.raw) + _REJECTION_BYTES for rejection in intake.rejections)
        if self._scoring:
            nbytes += intake.records * windows.itemsize * len(self._bound.columns)

        self._pool.submit(
            self._bound.method.estimate,
            share_out(windows, self._pool.workers),
            partial(self._take_estimates, stage, intake),
            PoolLoad(len(windows), nbytes),
        )

    def _take_estimates(self, stage: EstimateStage, intake: Intake, parts: list[Floats]) -> None:
        estimates = np.concatenate(parts) if parts else np.empty((0, self._bound.method.size))
        self._outbox.account(stage.name, intake)

        start = 0
        for group in intake.groups:
            group_estimates = estimates[start : start + group.windows]
            start += group.windows
            if self._status.observer:
                self._status.observer.rows(group.key, group.rows)
            if self._relayed:
                self._relay(stage, group, group_estimates)
            else:
                self._fuse_here(stage, group, group_estimates)

    def _relay(self, stage: EstimateStage, group: Group, estimates: Floats) -> None:
        if len(estimates):
            self._outbox.relay(stage.name, group.key, group.first_window, map(bytes, estimates))
        if self._scoring:
            self._scoring.score_relayed(stage, group, estimates)

    def _fuse_here(self, stage: EstimateStage, group: Group, estimates: Floats) -> None:
        store = self.stores[LOCAL_STORE]
        fuse = partial(self._publisher.fuse, store, group.key, stage.name)
        if self._scoring:
            stream = store.streams.get(group.key)
            self._scoring.score_and_fuse(stage, group, estimates, stream, fuse)
        elif len(estimates):
            fuse(estimates)

    def _fuse_relayed(self, event: Estimates) -> None:
        """Estimates of one key that follow each other are fused together, which is faster."""
        store = self.stores[event.partition]
        messages = stored.own_messages(event.messages, stored.Estimate, event.partition)
        runs = groupby(messages, lambda sent: (sent.key, sent.partition, bool(sent.estimate)))
        for (key, partition, are_windows), run in runs:
            if are_windows:
                data = bytearray().join(message.estimate or b"" for message in run)
                if len(data) % self._bound.estimate_bytes:
                    raise RfmError(f"{event.partition} holds an estimate that is not this job's")
                estimates = np.frombuffer(data).reshape(-1, self._bound.method.size)
                self._publisher.fuse(store, key, partition, estimates)
            else:
                for message in run:
                    self._note_feeder(store, key, partition, feeds=message.estimate is not None)
        store.advance(event.position)

    def _adopt_results(self, event: Results) -> None:
        if not self._scoring:
            return
        self._scoring.adopt_published(event.messages, self.inputs.values())
        if any(stage.unscored.touched for stage in self.inputs.values()):
            self.dirty = True

    # Checkpoints, and the end.

    def checkpoint(self, then: Callable[[PendingCommit], None]) -> None:
        self._cut_windows(self._gathered)
        self.dirty = False
        inputs = [
            _InputAtMarker(stage, stage.intake_changes(), stage.progress.position)
            for stage in self.inputs.values()
        ]
        self._pool.after(lambda: then(self._conclude(inputs)))

    def _conclude(self, inputs: list[_InputAtMarker]) -> PendingCommit:
        """Complete a checkpoint, once all windows before its marker have been fused or relayed."""
        checkpoint = self._outbox.pending.checkpoint
        for taken in inputs:
            changes = taken.changes | taken.stage.scoring_changes()
            checkpoint.change(taken.stage.name, changes, taken.position)

        for store in self.stores.values():
            for key, fields in self._publisher.publish_changed(store):
                if self._scoring and self._rescore_when_publishing:
                    self._scoring.adopt(key, fields)
            checkpoint.change(store.name, store.changes(), store.progress.position)

        self._limits.measure()
        return self._outbox.take()

    def finish(self, elsewhere: Mapping[bytes, bytes], notes: Collection[str] = ()) -> None:
        self.dirty = True
        short = {} if self._durable else self._fuse_leftovers()
        self._publisher.publish_final(self.stores.values(), self._bound, short, list(notes))
        self._publisher.repeat_others(self.stores.values(), elsewhere)
        if not self._scoring:
            return

        results = self._outbox.pending.results
        for key in short.keys() & results.keys():
            self._scoring.adopt(key, results[key] or {})
        for stage in self.inputs.values():
            self._scoring.release(stage)

    def _fuse_leftovers(self) -> dict[str, Floats]:
        """Fill windows from the rows that a key has left on several partitions.

        Returns the rows of the keys that still have no window.
        """
        window = self._bound.window
        stages = sorted(self.inputs.values(), key=lambda stage: partition_number(stage.name))
        keys = {key for stage in stages for key in stage.rows.queues}

        short = {}
        for key in sorted(keys):
            store = self.stores[LOCAL_STORE]
            rows = np.concatenate([stage.rows.remove(key) for stage in stages])
            whole = len(rows) // window * window
            if whole:
                windows = rows[:whole].reshape(-1, window, self._bound.width)
                estimates = self._bound.method.estimate(windows)
                stream = self._publisher.fuse(store, key, stages[0].name, estimates)
                if self._scoring:
                    self._scoring.adopt(key, stream.fields())

            if key in store.streams:
                stages[0].rows.add(key, rows[whole:])
            elif len(rows):
                short[key] = rows
        return short

    def why_no_result(self) -> str | None:
        if self._status.stored_windows or not self._status.waiting_rows:
            return None
        fullest = 0
        for stage in self.inputs.values():
            for key, queue in stage.rows.queues.items():
                if queue.taken:
                    return None  # another daemon has the result
                fullest = max(fullest, stage.rows.count(key))
        return (
            f"no result yet: a window takes {self._bound.window:,} rows of one key from one "
            f"partition, and the fullest has {fullest:,}. See --window"
        )

    # Keys that expire.

    def note_reading(self) -> None:
        self._limits.note_reading(self._clock())

    def tick(self) -> None:
        if any(store.has_garbage for store in self.stores.values()):
            self.dirty = True

        now = self._clock()
        announce_since = self._limits.announce_since(now)
        expire_before = self._limits.expire_before(now)
        if announce_since is None and expire_before is None:
            return

        self._cut_windows(self._gathered)
        for stage in self.inputs.values():
            young = [] if announce_since is None else stage.without_windows(announce_since)
            expired = [] if expire_before is None else stage.idle_keys(expire_before)
            if young or expired:
                self.dirty = True
                self._estimate(stage, stage.expire(expired))
                self._pool.after(partial(self._tell_stores, stage, young, expired))

    def _tell_stores(self, stage: EstimateStage, young: list[str], expired: list[str]) -> None:
        """A key's store lives while any partition has rows of it, if only for a first window."""
        for key in young:
            self._tell_store(key, stage.name, feeds=True)
        for key in expired:
            stage.unscored.remove(key)
            self._tell_store(key, stage.name, feeds=False)

    def _tell_store(self, key: str, partition: str, *, feeds: bool) -> None:
        if self._relayed:
            self._outbox.relay(partition, key, 0, [b"" if feeds else None])
        else:
            self._note_feeder(self.stores[LOCAL_STORE], key, partition, feeds=feeds)

    def _note_feeder(self, store: FuseStage, key: str, partition: str, *, feeds: bool) -> None:
        if feeds:
            store.fed_by(key, partition)
        elif store.left_by(key, partition):
            self._outbox.withdraw(key)
            if self._scoring:
                self._scoring.forget(key)

    # Partitions that come and go.

    @property
    def partitions(self) -> set[str]:
        return {*self.inputs, *self.stores}

    def restore(self, partition: str, entries: Entries) -> Position | None:
        stage: EstimateStage | FuseStage
        if partition.startswith(INPUT):
            stage = EstimateStage(partition, self._bound, entries, self._durable)
            self.inputs[partition] = stage
            self._limits.restart_idle_clock(self._clock())
            if self._scoring and self._relayed:
                self._scoring.release(stage)
        else:
            stage = FuseStage(partition, self._bound, entries, self._durable)
            self.stores[partition] = stage
            self._show_restored(stage)
        self._limits.measure()
        return stage.progress.position

    def _show_restored(self, store: FuseStage) -> None:
        observer = self._status.observer
        scoring = None if self._relayed else self._scoring  # else it reads the published results
        if not (observer or scoring):
            return
        for key, stream in store.streams.items():
            fields = stream.fields()
            if observer:
                observer.result(key, fields, 0)
            if scoring:
                scoring.adopt(key, fields)

    def drop(self, partitions: Collection[str]) -> None:
        for partition in partitions:
            self.inputs.pop(partition, None)
            store = self.stores.pop(partition, None)
            if store and self._status.observer:
                for key in store.streams:
                    self._status.observer.forget(key)
        self._limits.measure()

    def drop_all(self) -> None:
        self._pool.clear()
        self._gathered.clear()
        self._outbox.take()
        self.drop([*self.inputs, *self.stores])
        if self._scoring:
            self._scoring.drop_unpublished()
        self.dirty = False


def _scoring_if_wanted(bound: BoundTask, context: RunContext) -> "Scoring | None":
    sink = context.outbox.sinks.outliers
    if not sink:
        return None
    from rfm_stream.engine.rows.scoring import Scoring  # only then are its kernels loaded

    return Scoring(bound, sink, context)
