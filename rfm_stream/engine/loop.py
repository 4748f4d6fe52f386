"""The loop: poll the source, feed the pipeline, commit its checkpoints.

Whenever the fate of some work is in doubt, all of it since the last checkpoint is dropped and
every partition is loaded again. That one move serves a failed commit, a lost membership and a
rebalance that cannot wait.
"""

import logging
import math
import time

from rfm_stream.blocks import Samples
from rfm_stream.engine.output.committer import Committer
from rfm_stream.engine.output.outbox import PendingCommit
from rfm_stream.engine.protocols import (
    INPUT,
    Assigned,
    CheckpointLost,
    Ended,
    Event,
    Rebalancing,
    Rows,
)
from rfm_stream.engine.stages import LOCAL_STORE, Pipeline, RunContext
from rfm_stream.engine.state.epochs import Epochs

log = logging.getLogger(__name__)

# How long things wait, in seconds.
_IDLE_POLL = 0.5
_BUSY_POLL = 0.01
_WORK_WAIT = 0.05
_KEEPALIVE = 0.25  # between polls while paused
_TICK_PERIOD = 1.0
_CATCH_UP_SPACING = 0.5  # between checkpoints, when far behind
_LAST_SPACING = 0.05  # and when a finite source has been read
_FIRST_EXPLANATION = 10.0  # of why there is no result yet
_EXPLANATION_PERIOD = 300.0
_REBALANCE_PATIENCE = 3.0
_STOP_PATIENCE = 20.0
_OTHERS_PATIENCE = 60.0

_FAR_BEHIND = 1_000_000  # offsets
_CATCH_UP_INTERVALS = 5  # a short --interval is stretched by no more than this
_STOPPED_EARLY = "stopped before the end of the input"


class Loop:
    """Drives a pipeline until its source ends or a signal comes."""

    def __init__(self, pipeline: Pipeline, context: RunContext) -> None:
        self._pipeline = pipeline
        self._source = context.source
        self._state = context.state
        self._pool = context.pool
        self._outbox = context.outbox
        self._status = context.status
        self._epochs = context.epochs
        self._interval = context.settings.interval
        self._committer = Committer(context.state, context.status)

        # Without a relay, the run has a partition of keys that no source assigns.
        self._local = set() if context.outbox.sinks.relay else {LOCAL_STORE}
        self._assigned: frozenset[str] = frozenset()
        self._inputs: set[str] = set()  # among the assigned
        self._unloaded = set(self._local)
        self._generation = None

        self._queued = False  # a checkpoint is in the pool
        self._ended: Ended | None = None
        self._last_checkpoint = -math.inf
        self._last_poll = -math.inf
        self._last_tick = -math.inf
        self._next_explanation = time.monotonic() + _FIRST_EXPLANATION

    def run(self) -> None:
        while not self._status.stopping:
            self._step()
            if self._ended is not None and self._finish(self._ended):
                return
        self._stop()

    def _step(self) -> None:
        self._advance()
        self._load()

        now = time.monotonic()
        if now - self._last_tick >= _TICK_PERIOD and self._status.phase == "running":
            self._last_tick = now
            self._pipeline.tick()
            self._explain(now)
            self._follow_other_daemons()

        due_in = self._last_checkpoint + self._spacing() - now
        if self._pipeline.dirty and (due_in <= 0 or self._outbox.full or self._pipeline.full):
            self._checkpoint()

        if not self._must_pause():
            self._poll(now, self._poll_timeout(due_in), paused=False)
            self._pipeline.note_reading()
        elif now - self._last_poll >= _KEEPALIVE:
            self._poll(now, 0.0, paused=True)
        else:
            self._wait_for_work()

    def _explain(self, now: float) -> None:
        why = None if self._source.finite else self._pipeline.why_no_result()
        self._status.notes = [why] if why else []
        if why and now >= self._next_explanation:
            self._next_explanation = now + _EXPLANATION_PERIOD
            log.info("%s", why)

    # Reading.

    def _must_pause(self) -> bool:
        if self._pool.full or self._outbox.full or self._pipeline.full:
            return True
        if not self._assigned:
            return False
        # Partitions that were kept go on while others are loaded.
        return bool(self._unloaded & self._local) or self._unloaded >= self._assigned

    def _poll_timeout(self, checkpoint_due_in: float) -> float:
        is_loading = self._unloaded and self._assigned
        if self._committer.busy or not self._pool.empty or is_loading:
            return _BUSY_POLL
        if self._pipeline.dirty:
            return min(max(checkpoint_due_in, 0.0), _IDLE_POLL)
        return _IDLE_POLL

    def _poll(self, now: float, timeout: float, *, paused: bool) -> None:
        self._last_poll = now
        for event in self._source.poll(timeout, paused=paused):
            if not self._agrees_on_shape(event):
                return
            self._handle(event)

    def _handle(self, event: Event) -> None:
        if isinstance(event, Assigned):
            self._assign(event)
        elif isinstance(event, Rebalancing):
            if not self._settle(_REBALANCE_PATIENCE):
                self._start_over()
            self._assigned = frozenset()
            self._status.phase = "rebalancing"
        elif isinstance(event, Ended):
            self._ended = event
        else:
            self._pipeline.feed(event)

    # Epochs.

    def _agrees_on_shape(self, event: Event) -> bool:
        """Begin an epoch if the source has corrected its shape. False if it must read again."""
        if not (self._epochs and isinstance(event, Rows) and isinstance(event.block, Samples)):
            return True
        layout = event.block.layout
        if layout is None or self._epochs.holds(layout):
            return True
        if self._settle(math.inf, until_signal=True) and self._epochs.propose(layout):
            return True
        self._read_anew(self._epochs)
        return False

    def _follow_other_daemons(self) -> None:
        epochs = self._epochs
        is_behind = epochs and self._pipeline.keyed_since > epochs.manifest.routed_since
        if epochs and is_behind and self._settle(_REBALANCE_PATIENCE):
            epochs.catch_up()
            self._read_anew(epochs)

    def _read_anew(self, epochs: Epochs) -> None:
        self._source.start(epochs.manifest.layout, epochs.manifest.source)
        self._start_over()

    # Partitions.

    def _assign(self, event: Assigned) -> None:
        pipeline = self._pipeline
        leaving = pipeline.partitions - event.kept - self._local
        # Work from before must never be committed under a generation that does not cover it.
        if leaving and (pipeline.dirty or not self._pool.empty):
            self._start_over()
        pipeline.drop(leaving)

        self._assigned = event.partitions
        self._generation = event.generation
        self._inputs = {name for name in event.partitions if name.startswith(INPUT)}
        self._unloaded = {*event.partitions, *self._local} - pipeline.partitions
        self._status.phase = "restoring" if self._unloaded else "running"

    def _load(self) -> None:
        # A commit that is still under way may yet change what there is to load.
        if not (self._unloaded and self._assigned) or self._committer.busy:
            return
        loaded = self._state.load(sorted(self._unloaded))
        if loaded is None:
            return

        for partition in sorted(loaded):
            position = self._pipeline.restore(partition, loaded.pop(partition))
            if partition not in self._local:
                self._source.seek(partition, position)
            self._status.touch()
        self._unloaded.clear()
        self._status.phase = "running"

    def _start_over(self) -> None:
        self._pipeline.drop_all()
        self._queued = False
        self._ended = None
        self._unloaded = {*self._assigned, *self._local}
        self._status.phase = "restoring"

    # Checkpoints.

    def _spacing(self) -> float:
        """The seconds from one checkpoint to the next."""
        if not self._interval:
            return 0.0
        if self._source.finite and self._inputs and self._inputs <= {*self._source.caught_up()}:
            return min(self._interval, _LAST_SPACING)  # no more records will come to share it

        least = max(self._interval, self._pipeline.least_spacing)
        # Far behind, results are old news, and fewer checkpoints catch up sooner.
        if sum(self._status.lag.values()) > _FAR_BEHIND:
            return max(least, min(_CATCH_UP_INTERVALS * self._interval, _CATCH_UP_SPACING))
        return least

    def _checkpoint(self) -> None:
        # Full stages begin their work during the last commit. Nothing leaves them before its end.
        if self._queued or (self._committer.busy and not self._pipeline.full):
            return
        self._queued = True
        self._last_checkpoint = time.monotonic()
        self._pipeline.checkpoint(self._commit)
        self._collect()

    def _commit(self, commit: PendingCommit) -> None:
        self._queued = False
        commit.checkpoint.generation = self._generation
        self._committer.start(commit)

    def _advance(self) -> None:
        """Take in what the committer and the pool have finished."""
        self._status.touch()
        try:
            self._committer.collect()
        except CheckpointLost as cause:
            log.warning("going back to the last checkpoint: %s", cause)
            self._status.failed_checkpoints += 1
            self._start_over()
        self._collect()

    def _is_behind_commit(self) -> bool:
        """Whether the checkpoint in the pool must stay there until the last one is committed."""
        return self._queued and self._committer.busy

    def _collect(self) -> None:
        if not self._is_behind_commit():
            self._pool.collect()

    def _wait_for_work(self) -> None:
        if self._pool.empty or self._is_behind_commit():
            self._committer.wait(_WORK_WAIT)
        else:
            self._pool.wait(_WORK_WAIT)

    def _settle(self, patience: float, *, until_signal: bool = False) -> bool:
        """Finish and commit all work. Returns False if that took too long, or was undone."""
        deadline = time.monotonic() + patience
        failures_before = self._status.failed_checkpoints
        while True:
            self._advance()
            if self._status.failed_checkpoints > failures_before:
                return False
            if self._pipeline.dirty:
                self._checkpoint()
            if self._pool.empty and not (self._committer.busy or self._pipeline.dirty):
                return True
            if time.monotonic() > deadline or (until_signal and self._status.stopping):
                return False
            self._wait_for_work()

    # The end.

    def _finish(self, ended: Ended) -> bool:
        """Publish the final results. Returns False if a signal or a lost checkpoint came first."""
        if not self._settle(math.inf, until_signal=True):
            return False
        self._pipeline.finish(ended.elsewhere)
        if not self._settle(math.inf, until_signal=True):
            return False
        self._await_others()
        self._wind_down()
        return True

    def _await_others(self) -> None:
        deadline = time.monotonic() + _OTHERS_PATIENCE
        while self._pipeline.awaits_others and not self._status.stopping:
            if time.monotonic() > deadline:
                log.warning("another daemon has not ended: the next run makes the last situations")
                return
            self._step()

    def _stop(self) -> None:
        """End after a signal. A run that cannot be resumed publishes what it has so far."""
        self._status.phase = "stopping"
        if self._source.finite:
            log.warning(_STOPPED_EARLY)
        if not self._settle(_STOP_PATIENCE):
            log.warning("stopped without a last checkpoint; a job redoes that work when it resumes")
            return
        if self._source.finite and not self._state.durable and not self._unloaded:
            self._pipeline.finish({}, [_STOPPED_EARLY])
            self._settle(_STOP_PATIENCE)
        self._wind_down()

    def _wind_down(self) -> None:
        self._pipeline.wind_down()
        self._settle(_STOP_PATIENCE)
