"""The stages of samples: input partitions pass them to their keys, whose ticks make rows.

Between checkpoints samples are only gathered. A checkpoint closes ticks and gives each key's rows
to the pool as one piece of work. Only one is under way at a time, so a key's rows stay in order.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

from rfm_stream.blocks import Samples
from rfm_stream.engine.limits import check_memory, key_refusal
from rfm_stream.engine.output.outbox import Outbox, PendingCommit
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import (
    ESTIMATES,
    INPUT,
    Entries,
    Estimates,
    Position,
    Results,
    Rows,
    Source,
)
from rfm_stream.engine.samples import relay
from rfm_stream.engine.samples.delivery import Delivery
from rfm_stream.engine.samples.input_stage import InputStage
from rfm_stream.engine.samples.key_stage import KeyRules, KeyStage, KeyState, KeyWork
from rfm_stream.engine.samples.shortcuts import Shortcuts
from rfm_stream.engine.stages import LOCAL_STORE, Stages
from rfm_stream.engine.state.stored import Mark, Relayed, own_messages
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import Settings
from rfm_stream.shaping.cadence import FIRST_TIMES
from rfm_stream.shaping.keys import KeySamples

log = logging.getLogger(__name__)

_FULL_SAMPLES = 3 * 2**20  # the fewer the checkpoints of a backlog, the less its keys cost
_AHEAD_SAMPLES = 2**22  # that all inputs together may run ahead of the slowest
_SECONDS_A_KEY, _LONGEST_SPACING = 0.005, 2.0  # ten times what a key costs a checkpoint
_BATCHES_A_WORKER = 4
_NOTIFY_PATIENCE = 10.0


class SamplePipeline(Stages):
    def __init__(
        self,
        rules: KeyRules,
        settings: Settings,
        source: Source,
        outbox: Outbox,
        pool: Pool,
        status: Status,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._rules, self._settings, self._source = rules, settings, source
        self._outbox, self._pool, self._status, self._clock = outbox, pool, status, clock
        self._relay, self._notifier = outbox.sinks.relay, outbox.sinks.notifier
        self._delivery = Delivery(
            settings, outbox, status, durable=rules.durable, finite=source.finite
        )
        self.inputs: dict[str, InputStage] = {}
        self.stages: dict[str, KeyStage] = {}
        self._shortcuts = Shortcuts()
        self._marks_due = True
        self._final: list[str] | None = None

    @property
    def partitions(self) -> set[str]:
        return {*self.inputs, *self.stages}

    def restore(self, partition: str, entries: Entries) -> Position | None:
        self._shortcuts.drop([partition])
        if partition.startswith(INPUT):
            self.inputs[partition] = InputStage(partition, entries)
            return self.inputs[partition].progress.position
        if self._notifier:
            self._notifier.restore(partition, entries)
        stage = self.stages[partition] = KeyStage(partition, self._rules, entries)
        for state in stage.keys.values():
            self._delivery.show_restored(partition, state)
        self._measure()
        return stage.progress.position

    def drop(self, partitions: Collection[str]) -> None:
        if self._notifier:
            self._notifier.drop(partitions)
        self._shortcuts.drop(partitions)
        for partition in partitions:
            self.inputs.pop(partition, None)
            stage = self.stages.pop(partition, None)
            for key in stage.keys if stage and self._status.observer else ():
                self._status.observer.forget(key)  # type: ignore[union-attr]
        self._measure()

    def drop_all(self) -> None:
        self._pool.clear()
        self._outbox.take()
        self.drop(self.partitions)
        self.dirty, self.full, self._final = False, False, None

    def feed(self, event: Rows | Estimates | Results) -> None:
        if isinstance(event, Results):
            return  # a key is scored where its result is made
        if isinstance(event, Estimates):
            stage = self.stages[event.partition]
            for message in own_messages(event.messages, Relayed, event.partition):
                self._add(stage, map(relay.unpack, message.keys), message.mark, message.sent)
                if message.mark:
                    source = f"{INPUT}{message.mark.partition}"
                    self._shortcuts.note_arrived(source, stage.name, message.sent)
            stage.progress.position = dict(event.position)
        else:
            block = event.block
            if not isinstance(block, Samples):  # a source's word that a partition has nothing
                block = Samples.none(block.rejections, block.tombstones)
            self.inputs[event.partition].accept(block, event.position)
        self.dirty = True
        self.full = sum(each.held for each in self._all_stages()) >= _FULL_SAMPLES

    def note_reading(self) -> None:
        """An input that is far ahead of the slowest waits, so open ticks do not fill the memory."""
        marks = next((stage.watermarks for stage in self.stages.values()), None)
        most, now = _AHEAD_SAMPLES // self._source.inputs(), self._clock()
        ahead = [name for name, each in self.inputs.items() if each.ahead_of(marks, now) > most]
        waiting = self._shortcuts.waiting(self.inputs, self.stages) if self._relay else ()
        self._source.hold(sorted({*ahead, *waiting}))

    def tick(self) -> None:
        self._marks_due = self.dirty = True

    def checkpoint(self, then: Callable[[PendingCommit], None]) -> None:
        now, final, checkpoint = self._clock(), self._final, self._outbox.pending.checkpoint
        batches_wanted = self._batches_wanted()
        self.dirty, self.full, self._final = False, False, None
        caught_up = set(self._source.caught_up())
        for each in self.inputs.values():
            keys, intake, changes = each.take(now, alone=self._source.inputs() == 1)
            self._outbox.account(each.name, intake)
            mark = Mark(
                each.number, self._source.inputs(), each.watermark.value, each.name in caught_up
            )
            self._pass_on(each.name, keys, mark, now)
            if self._rules.durable:
                checkpoint.change(each.name, changes, each.progress.position)
        self._marks_due = False
        self._outbox.pending.tally.samples += sum(stage.held for stage in self.stages.values())
        taken = []
        for stage in self.stages.values():
            works = stage.close_ticks(now, final is not None)
            rejections, stage.rejections = stage.rejections, []
            self._delivery.reject(rejections)
            changes = stage.progress_changes(len(rejections))
            taken.append((stage, works, changes, stage.progress.position))
        everything = [work for _, works, *_ in taken for work in works]
        count = min(batches_wanted, len(everything))

        def close(_: object) -> None:
            for stage, works, changes, position in taken:
                for work in sorted(works, key=lambda work: work.state.key):
                    self._delivery.reject(work.outcome.rejections)
                    self._delivery.deliver(stage.name, work, final is not None)
                    changes.update(work.changes)
                    changes.update(() if work.expired else work.state.standing_changes())
                changes |= self._notifier.changes(stage.name) if self._notifier else {}
                if self._rules.durable:
                    checkpoint.change(stage.name, changes, position)
            if self._notifier:
                self._outbox.pending.after.append(self._notifier.committed)
            spent = self._clock() - now
            self.least_spacing = spent + min(_SECONDS_A_KEY * len(everything), _LONGEST_SPACING)
            self._measure()
            if final is not None:
                self._check_for_results(everything)
            then(self._outbox.take())

        batches = [everything[at::count] for at in range(count)]
        self._pool.submit(partial(self._delivery.run, final=final), batches, close)

    def finish(self, elsewhere: Mapping[bytes, bytes], notes: Collection[str] = ()) -> None:
        self.dirty, self._final = True, list(notes)

    def wind_down(self) -> None:
        if self._notifier:
            self._notifier.flush(_NOTIFY_PATIENCE)
            self.dirty |= self._notifier.dirty

    def why_no_result(self) -> str | None:
        states = list(self._states())
        if not states or not all(state.model.learning for state in states):
            return None
        if fault := next(filter(None, (state.model.fault for state in states)), None):
            return f"no result: {fault}"
        most = max(state.standing.rows for state in states)
        if not most:
            return (
                f"no rows yet: a key's cadence takes its first {FIRST_TIMES} samples, and a tick "
                "closes once every partition has passed it by --grace"
            )
        if self._outbox.sinks.incidents:
            return f"still learning: no key has over {most:,} rows, and it takes a few hundred"
        return (
            f"no result yet: a window takes {self._settings.window:,} rows of one key, and no key "
            f"has over {most:,}. See --window"
        )

    def _batches_wanted(self) -> int:
        """A detector's kernels are short, so in a backlog its threads and the source's would spend
        their time on handing each other the GIL."""
        if self.full and self._outbox.sinks.incidents:
            return max(self._pool.workers // 2, 1)
        return _BATCHES_A_WORKER * self._pool.workers

    def _pass_on(self, source: str, keys: list[KeySamples], mark: Mark, now: float) -> None:
        if self._relay is None:
            self._add(self.stages[LOCAL_STORE], iter(keys), mark, now)
            return
        sink, shares = self._relay.estimates, defaultdict(list)
        for samples in keys:
            shares[relay.partition_of(samples.key, sink.partitions)].append(samples)
        for partition in range(sink.partitions):
            name, share = f"{ESTIMATES}{partition}", shares[partition]
            is_own, shortcuts = name in self.stages, self._shortcuts
            if shortcuts.is_open(source, name):
                self._add(self.stages[name], iter(share), mark, now)
            elif share or (shortcuts.needs_mark(source, name, now) if is_own else self._marks_due):
                batch = MessageBatch.of(None, list(relay.pack(share, mark, now)))
                self._outbox.send(sink, batch._replace(partition=partition))
                if is_own:
                    shortcuts.note_sent(source, name, now)

    def _add(
        self, stage: KeyStage, keys: Iterator[KeySamples], mark: Mark | None, sent: float
    ) -> None:
        count = sum(len(each.keys) for each in self.stages.values())
        refusal = key_refusal(self._settings, count, self._status.held_bytes)
        for samples in keys:
            stage.add(samples, sent, refusal)
        if mark:
            stage.watermarks.note(mark, sent)

    def _check_for_results(self, works: list[KeyWork]) -> None:
        faults = [work.state.model.fault for work in works if work.state.model.fault]
        if faults and len(faults) == len(works):
            raise InputError(faults[0])
        if faults:
            log.warning("no result for %d of the keys, as in: %s", len(faults), faults[0])

    def _measure(self) -> None:
        status, states = self._status, list(self._states())
        status.keys = len(states)
        status.open_samples = sum(state.table.open.count for state in states)
        status.stored_windows = sum(state.model.stored for state in states)
        status.learning_keys = sum(state.model.learning for state in states)
        status.open_incidents = sum(state.open_incidents for state in states)
        status.held_bytes = sum(state.nbytes for state in states)
        check_memory(self._settings, status)

    def _states(self) -> Iterator[KeyState]:
        return (state for stage in self.stages.values() for state in stage.keys.values())

    def _all_stages(self) -> list[InputStage | KeyStage]:
        return [*self.inputs.values(), *self.stages.values()]
