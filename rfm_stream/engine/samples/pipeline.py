"""A job of samples: its stages, and the one pass through them that each checkpoint makes.

    intake     gathers the blocks of each input partition, and splits them by key
    routing    brings each key's samples to the partition that owns it, if need be by a topic
    inbox      holds them there, admits new keys and lets idle ones expire     \\
    ticks      makes rows of the ticks that have closed                         | `keys.chain`,
    crowding   warns of ticks that average several samples                      | which `Watcher`
    losses     names the keys that lose most of their samples                   |
    fleets     compares the members of each group, and ends those that left     | drives too
    silence    opens and closes the incidents of keys that send nothing         |
    models     finds incidents in the rows, or fuses them, in the pool          |
    reporting  gives each incident its group and labels                        /
    situations joins the incidents of all partitions
    delivery   hands all that to the sinks, the receivers and the monitor

Between checkpoints, samples only wait: in the intake, or in an inbox if they came by the topic.
"""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from rfm_stream.engine.job_task import JobTask
from rfm_stream.engine.limits import FreeMemory, check_memory
from rfm_stream.engine.output.outbox import PendingCommit
from rfm_stream.engine.protocols import INPUT, Entries, Estimates, Position, Results, Rows
from rfm_stream.engine.samples import pacing
from rfm_stream.engine.samples.delivery import DeliveryStage
from rfm_stream.engine.samples.intake import IntakeStage
from rfm_stream.engine.samples.job_rules import key_rules
from rfm_stream.engine.samples.keys.batch import Census, Closing, KeyBatch, Moment
from rfm_stream.engine.samples.keys.chain import KeyChain
from rfm_stream.engine.samples.routing import RoutingStage
from rfm_stream.engine.samples.situations import SituationStage
from rfm_stream.engine.stages import Pipeline, RunContext
from rfm_stream.errors import InputError
from rfm_stream.fleet.names import key_of_group
from rfm_stream.shaping.cadence import FIRST_TIMES
from rfm_stream.shaping.options import Shape
from rfm_stream.tasks.base import Task

log = logging.getLogger(__name__)


class SamplePipeline(Pipeline):
    """The stages of `watch`, and of `run` on a source whose records hold samples."""

    def __init__(self, task: JobTask, shape: Shape, context: RunContext) -> None:
        self._context = context
        self._watching = not isinstance(task, Task)
        self._rules = key_rules(task, shape, context)

        self._intake = IntakeStage(context)
        self._routing = RoutingStage(context)
        self._chains: dict[str, KeyChain] = {}  # by partition of keys
        self._situations = SituationStage(
            context.settings.job, context.outbox, context.state.durable
        )
        self._delivery = DeliveryStage(context)

        self._census = Census()
        self._free_memory = FreeMemory()
        self._final_notes: list[str] | None = None  # set when the next checkpoint is the last

    # The pass.

    def feed(self, event: Rows | Estimates | Results) -> None:
        if isinstance(event, Results):
            return  # a key is scored where its result is made
        if isinstance(event, Rows):
            self._intake.accept(event)
        else:
            self._routing.accept(event)
        self.dirty = True
        self.full = self._intake.held + self._routing.held >= pacing.FULL_SAMPLES

    def checkpoint(self, then: Callable[[PendingCommit], None]) -> None:
        pool = self._context.pool
        share_count = pacing.share_count(pool.workers, judged_together=self._watching)
        moment = self._begin_checkpoint()

        parcels = self._intake.process(moment.now)
        self._routing.process(parcels)
        batches = [chain.close(moment) for chain in self._chains.values()]
        for batch in batches if self._watching else ():
            batch.horizon = self._chains[batch.partition].horizon()

        # The workers keep to these chains, even if the job starts over while they run.
        judge = partial(_judge_and_save, dict(self._chains))
        shares = pacing.deal(batches, share_count)
        pool.submit(judge, shares, lambda _: then(self._conclude(batches, moment)))

    def _begin_checkpoint(self) -> Moment:
        notes = self._final_notes
        self._forget_pending_work()

        now = self._context.clock()
        if notes is None:
            return Moment(now)
        if self._context.state.durable:
            return Moment(now, Closing.END_FOR_NOW, notes)
        return Moment(now, Closing.END_FOR_GOOD, notes)

    def _conclude(self, batches: list[KeyBatch], moment: Moment) -> PendingCommit:
        """End the pass, once the pool has judged every key."""
        if self._watching:
            self._situations.has_ended |= moment.is_end
            self._situations.process(batches)
        self._delivery.process(batches)
        for batch in batches:
            self._chains[batch.partition].retire(batch)

        self.least_spacing = pacing.least_spacing(batches, self._context.clock() - moment.now)
        self._measure()
        if moment.is_end:
            _check_for_results(batches)
        return self._context.outbox.take()

    # Partitions that come and go.

    @property
    def partitions(self) -> set[str]:
        return {*self._intake.partitions, *self._chains}

    def restore(self, partition: str, entries: Entries) -> Position | None:
        self._routing.drop([partition])
        if partition.startswith(INPUT):
            return self._intake.restore(partition, entries)

        chain = KeyChain(self._rules, partition)
        keys = chain.restore(entries)
        self._chains[partition] = chain
        self._routing.connect(partition, chain.inbox)
        self._situations.restore(partition, entries)
        self._delivery.restore(partition, entries, keys, self._situations.open_in(partition))
        self._measure()
        return chain.inbox.progress.position

    def drop(self, partitions: Collection[str]) -> None:
        keys: list[str] = []
        for partition in partitions:
            if partition in self._chains:
                inbox = self._chains.pop(partition).inbox
                keys += [*inbox.keys, *map(key_of_group, inbox.groups)]

        self._intake.drop(partitions)
        self._routing.drop(partitions)
        self._situations.drop(partitions)
        self._delivery.drop(partitions, keys)
        self._measure()

    def drop_all(self) -> None:
        self._context.pool.clear()
        self._context.outbox.take()
        self.drop(self.partitions)
        self._situations.has_ended = False
        self._forget_pending_work()

    # What the loop's clock brings, and the end.

    def note_reading(self) -> None:
        ahead = self._intake.far_ahead(self._routing.watermarks)
        waiting = self._routing.waiting(self._intake.partitions)
        self._context.source.hold(sorted(ahead | waiting))

    def tick(self) -> None:
        self._routing.request_marks()
        self.dirty = True

    def finish(self, elsewhere: Mapping[bytes, bytes], notes: Collection[str] = ()) -> None:
        self._final_notes = list(notes)
        self.dirty = True

    @property
    def awaits_others(self) -> bool:
        return self._watching and self._situations.awaits_others

    def wind_down(self) -> None:
        if self._delivery.flush():
            self.dirty = True

    def why_no_result(self) -> str | None:
        census = self._census
        if not census.keys or census.learning_keys < census.keys:
            return None
        if census.fault:
            return f"no result: {census.fault}"
        if not census.most_rows:
            return (
                f"no rows yet: a key's cadence takes its first {FIRST_TIMES} samples, and a tick "
                "closes once every partition has passed it by --grace"
            )
        if self._watching:
            return (
                f"still learning: no key has over {census.most_rows:,} rows, and it takes a few "
                "hundred"
            )
        return (
            f"no result yet: a window takes {self._context.settings.window:,} rows of one key, "
            f"and no key has over {census.most_rows:,}. See --window"
        )

    def _forget_pending_work(self) -> None:
        self.dirty = False
        self.full = False
        self._final_notes = None

    def _measure(self) -> None:
        census = Census()
        for chain in self._chains.values():
            chain.measure(census)
            self.keyed_since = max(self.keyed_since, chain.inbox.progress.keyed_since)
        self._census = census

        status = self._context.status
        status.keys = census.keys
        status.groups = census.groups
        status.open_situations = self._situations.open_count
        status.learning_keys = census.learning_keys
        status.open_samples = census.open_samples
        status.open_incidents = len(census.open_deviations) + census.silent_keys
        status.stored_windows = census.stored_windows
        status.store_capacity = census.store_capacity
        status.losses = census.losses
        status.held_bytes = census.held_bytes
        self._free_memory.follow(census.held_bytes)
        check_memory(self._context.settings, status)


def _judge_and_save(chains: Mapping[str, KeyChain], share: Sequence[KeyBatch]) -> None:
    """Do one worker's share of a checkpoint."""
    for batch in share:
        chain = chains[batch.partition]
        chain.judge(batch)
        chain.save(batch)


def _check_for_results(batches: Sequence[KeyBatch]) -> None:
    """At the end, fail if no key could have a result, and warn if some could not."""
    outcomes = [work.outcome for batch in batches for work in batch.works]
    faults = [outcome.fault for outcome in outcomes if outcome.fault]
    if not faults:
        return
    if len(faults) == len(outcomes):
        raise InputError(faults[0])
    log.warning("no result for %d of the keys, as in: %s", len(faults), faults[0])
