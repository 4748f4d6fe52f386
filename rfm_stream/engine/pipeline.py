"""The stages of rows: windows are cut on each input partition, and fused by key."""

import time
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import groupby

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Block
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.estimate_stage import EstimateStage, Intake
from rfm_stream.engine.fuse_stage import FuseStage
from rfm_stream.engine.limits import Limits
from rfm_stream.engine.output.outbox import Outbox, PendingCommit
from rfm_stream.engine.output.publishing import Publisher
from rfm_stream.engine.pool import Pool, share_out
from rfm_stream.engine.protocols import INPUT, Entries, Estimates, Position, Results, Rows
from rfm_stream.engine.stages import LOCAL_STORE, Stages
from rfm_stream.engine.state import stored
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError
from rfm_stream.settings import Settings
from rfm_stream.shaping.gathering import GatheredBlocks


class Pipeline(Stages):
    def __init__(
        self,
        bound: BoundTask,
        settings: Settings,
        outbox: Outbox,
        pool: Pool,
        status: Status,
        *,
        durable: bool,
        finite: bool,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._bound = bound
        self._outbox = outbox
        self._pool = pool
        self._status = status
        self._durable = durable
        self._clock = clock
        self._relayed = outbox.sinks.relay is not None
        self.inputs: dict[str, EstimateStage] = {}
        self.stores: dict[str, FuseStage] = {}
        self._gathered: dict[str, tuple[GatheredBlocks, Position]] = {}
        self._limits = Limits(settings, self.inputs, self.stores, status)
        self._scoring = None
        if outbox.sinks.outliers:
            from rfm_stream.engine.scoring import Scoring  # only then are its kernels loaded

            self._scoring = Scoring(bound, settings, outbox, status)
        self._publisher = Publisher(settings, outbox, status, finite=finite)
        self._rescore_when_publishing = not (finite or self._relayed)
        self.dirty = False

    @property
    def partitions(self) -> set[str]:
        return {*self.inputs, *self.stores}

    def why_no_result(self) -> str | None:
        if self._status.stored_windows or not self._status.waiting_rows:
            return None
        counts = [
            stage.rows.count(key) for stage in self.inputs.values() for key in stage.rows.queues
        ]
        if any(
            queue.taken for stage in self.inputs.values() for queue in stage.rows.queues.values()
        ):
            return None  # another daemon has the result
        return (
            f"no result yet: a window takes {self._bound.window:,} rows of one key from one "
            f"partition, and the fullest has {max(counts, default=0):,}. See --window"
        )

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
            if self._status.observer or (self._scoring and not self._relayed):
                self._show_restored(stage)
        self._limits.measure()
        return stage.progress.position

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

    def feed(self, event: Rows | Estimates | Results) -> None:
        if isinstance(event, Results):
            if self._scoring:
                self._scoring.adopt_published(event.messages, self.inputs.values())
                self.dirty |= any(stage.unscored.touched for stage in self.inputs.values())
            return
        self.dirty = True
        if isinstance(event, Estimates):
            self._fuse_relayed(event)
            return
        assert isinstance(event.block, Block)
        blocks, _ = self._gathered.get(event.partition, (GatheredBlocks(), None))
        blocks.add(event.block)
        self._gathered[event.partition] = blocks, event.position
        if blocks.is_enough(sum(each.nbytes for each, _ in self._gathered.values())):
            self._accept(event.partition)

    def note_reading(self) -> None:
        self._limits.note_reading(self._clock())

    def tick(self) -> None:
        self.dirty |= any(store.has_garbage for store in self.stores.values())
        now = self._clock()
        since, before = self._limits.announce_since(now), self._limits.expire_before(now)
        if since is not None or before is not None:
            self._accept(*self._gathered)
        for stage in self.inputs.values():
            young = [] if since is None else stage.without_windows(since)
            keys, intake = ([], Intake()) if before is None else stage.expire(before)
            if keys or young:
                self.dirty = True
                self._submit(stage, intake)
                self._pool.after(partial(self._tell_stores, stage, young, keys))

    def checkpoint(self, then: Callable[[PendingCommit], None]) -> None:
        self._accept(*self._gathered)
        self.dirty = False
        taken = [
            (stage, stage.intake_changes(), stage.progress.position)
            for stage in self.inputs.values()
        ]

        def close() -> None:
            checkpoint = self._outbox.pending.checkpoint
            for stage, changes, position in taken:
                checkpoint.change(stage.name, changes | stage.scoring_changes(), position)
            for store in self.stores.values():
                for key, fields in self._publisher.publish_changed(store):
                    if self._scoring and self._rescore_when_publishing:
                        self._scoring.adopt(key, fields)
                checkpoint.change(store.name, store.changes(), store.progress.position)
            self._limits.measure()
            then(self._outbox.take())

        self._pool.after(close)

    def finish(self, elsewhere: Mapping[bytes, bytes], notes: Collection[str] = ()) -> None:
        self.dirty = True
        short = {} if self._durable else self._pool_leftovers()
        self._publisher.publish_final(self.stores.values(), self._bound, short, list(notes))
        self._publisher.repeat_others(self.stores.values(), elsewhere)
        if self._scoring:
            for key in short.keys() & self._outbox.pending.results.keys():
                self._scoring.adopt(key, self._outbox.pending.results[key] or {})
            for stage in self.inputs.values():
                self._scoring.release(stage)

    def _pool_leftovers(self) -> dict[str, Floats]:
        """Rows of one key on several partitions may fill windows together. Returns the rows of
        the keys that still have none."""
        window, short = self._bound.window, {}
        stages = sorted(self.inputs.values(), key=lambda stage: int(stage.name[len(INPUT) :]))
        for key in sorted({key for stage in stages for key in stage.rows.queues}):
            rows = np.concatenate([stage.rows.remove(key) for stage in stages])
            whole = len(rows) // window * window
            if whole:
                windows = rows[:whole].reshape(-1, window, self._bound.width)
                estimates = self._bound.method.estimate(windows)
                self._publisher.fuse(self.stores[LOCAL_STORE], key, stages[0].name, estimates)
                if self._scoring:
                    self._scoring.adopt(key, self.stores[LOCAL_STORE].streams[key].fields())
            if key in self.stores[LOCAL_STORE].streams:
                stages[0].rows.add(key, rows[whole:])
            elif len(rows):
                short[key] = rows
        return short

    def _accept(self, *partitions: str) -> None:
        keep_rows = bool(self._scoring or self._status.observer)
        for partition in partitions:
            stage, (blocks, position) = self.inputs[partition], self._gathered.pop(partition)
            refusal = self._limits.refusal()
            intake = stage.accept(blocks.joined(), position, self._clock(), refusal, keep_rows)
            self._submit(stage, intake)

    def _submit(self, stage: EstimateStage, intake: Intake) -> None:
        parts = intake.windows or [np.empty((0, self._bound.window, self._bound.width))]
        windows = parts[0] if len(parts) == 1 else np.concatenate(parts)
        intake.windows = []
        held = sum(len(rejection.raw) + 200 for rejection in intake.rejections)
        if self._scoring:
            held += intake.records * 8 * len(self._bound.columns)
        batches, then = (
            share_out(windows, self._pool.workers),
            partial(self._estimated, stage, intake),
        )
        estimate = self._bound.method.estimate
        self._pool.submit(estimate, batches, then, len(windows), windows.nbytes + held)

    def _estimated(self, stage: EstimateStage, intake: Intake, parts: list[Floats]) -> None:
        estimates = np.concatenate(parts) if parts else np.empty((0, self._bound.method.size))
        self._outbox.account(stage.name, intake)
        at = 0
        for group in intake.groups:
            key, part = group.key, estimates[at : at + group.windows]
            at += group.windows
            if self._status.observer:
                self._status.observer.rows(key, group.rows)
            if self._relayed:
                if len(part):
                    self._outbox.relay(stage.name, key, group.first_window, map(bytes, part))
                if self._scoring:
                    self._scoring.score_relayed(stage, group, part)
                continue
            store = self.stores[LOCAL_STORE]
            fuse = partial(self._publisher.fuse, store, key, stage.name)
            if self._scoring:
                self._scoring.score_and_fuse(stage, group, part, store.streams.get(key), fuse)
            elif len(part):
                fuse(part)

    def _fuse_relayed(self, event: Estimates) -> None:
        store, size = self.stores[event.partition], self._bound.method.size
        messages = stored.own_messages(event.messages, stored.Estimate, event.partition)
        runs = groupby(messages, lambda each: (each.key, each.partition, bool(each.estimate)))
        for (key, partition, are_windows), run in runs:
            if not are_windows:
                for message in run:
                    self._note_feeder(store, key, partition, message.estimate is not None)
                continue
            data = bytearray().join(message.estimate or b"" for message in run)
            if len(data) % (8 * size):
                raise RfmError(f"{event.partition} holds an estimate that is not this job's")
            self._publisher.fuse(store, key, partition, np.frombuffer(data).reshape(-1, size))
        store.advance(event.position)

    def _tell_stores(self, stage: EstimateStage, young: list[str], expired: list[str]) -> None:
        """A key's store lives while any partition has rows of it, if only for a first window."""
        for key in expired:
            stage.unscored.remove(key)
        for keys, feeds in ((young, True), (expired, False)):
            for key in keys:
                if self._relayed:
                    self._outbox.relay(stage.name, key, 0, [b"" if feeds else None])
                else:
                    self._note_feeder(self.stores[LOCAL_STORE], key, stage.name, feeds)

    def _note_feeder(self, store: FuseStage, key: str, partition: str, feeds: bool) -> None:
        if feeds:
            store.fed_by(key, partition)
        elif store.left_by(key, partition):
            self._outbox.withdraw(key)
            if self._scoring:
                self._scoring.forget(key)

    def _show_restored(self, store: FuseStage) -> None:
        for key, stream in store.streams.items():
            fields = stream.fields()
            if self._status.observer:
                self._status.observer.result(key, fields, 0)
            if self._scoring and not self._relayed:
                self._scoring.adopt(key, fields)
