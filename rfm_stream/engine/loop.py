"""The loop: poll the source, feed the pipeline, commit its checkpoints.

Whenever the fate of some work is in doubt, all of it since the last checkpoint is dropped and
every partition is loaded again. That one move serves a failed commit, a lost membership and a
rebalance that cannot wait.
"""

import logging
import time
from collections.abc import Callable

from rfm_stream.engine.output.committer import Committer
from rfm_stream.engine.output.outbox import Outbox, PendingCommit
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import (
    INPUT,
    Assigned,
    CheckpointLost,
    Ended,
    Event,
    Rebalancing,
    Source,
    State,
)
from rfm_stream.engine.stages import LOCAL_STORE, Stages
from rfm_stream.engine.status import Status
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_IDLE_WAIT = 0.5
_BUSY_WAIT = 0.01
_KEEPALIVE = 0.25  # between polls while paused
_FAR_BEHIND = 1_000_000  # offsets
_CATCH_UP_SPACING, _LAST_SPACING = 0.5, 0.05
_TICK_PERIOD = 1.0
_FIRST_EXPLANATION, _EXPLANATION_PERIOD = 10.0, 300.0  # of why there is no result yet
_REBALANCE_PATIENCE = 3.0
_STOP_PATIENCE = 20.0
_STOPPED_EARLY = "stopped before the end of the input"


class Loop:
    def __init__(
        self,
        pipeline: Stages,
        pool: Pool,
        outbox: Outbox,
        settings: Settings,
        source: Source,
        state: State,
        status: Status,
    ) -> None:
        self._pipeline, self._pool, self._outbox = pipeline, pool, outbox
        self._source, self._state, self._status = source, state, status
        self._interval = settings.interval
        self._next_explanation = time.monotonic() + _FIRST_EXPLANATION
        self._committer = Committer(state, status)
        self._own = set() if outbox.sinks.relay else {LOCAL_STORE}
        self._assigned: frozenset[str] = frozenset()
        self._inputs: set[str] = set()  # among those
        self._generation = None
        self._unloaded = set(self._own)
        self._queued = False  # a checkpoint is in the pool
        self._ended: Ended | None = None
        self._last_checkpoint = self._last_poll = self._last_tick = -_IDLE_WAIT - self._interval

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
        due_in = self._last_checkpoint + self._spacing() - now
        if self._pipeline.dirty and (due_in <= 0 or self._outbox.full or self._pipeline.full):
            self._checkpoint()
        # Partitions that were kept go on while others are loaded.
        loading = self._unloaded & self._own or self._unloaded >= self._assigned
        is_full = self._pool.full or self._outbox.full or self._pipeline.full
        paused = is_full or bool(self._assigned and loading)
        if paused and now - self._last_poll < _KEEPALIVE:
            self._wait_for_work()
            return
        if paused:
            timeout = 0.0
        elif self._committer.busy or not self._pool.empty or (self._unloaded and self._assigned):
            timeout = _BUSY_WAIT
        else:
            timeout = min(max(due_in, 0.0), _IDLE_WAIT) if self._pipeline.dirty else _IDLE_WAIT
        self._last_poll = now
        for event in self._source.poll(timeout, paused=paused):
            self._handle(event)
        if not paused:
            self._pipeline.note_reading()

    def _spacing(self) -> float:
        """Far behind, results are old news, and fewer checkpoints catch up sooner."""
        if self._source.finite and self._inputs and self._inputs <= {*self._source.caught_up()}:
            return min(self._interval, _LAST_SPACING)  # no more records will come to share it
        least = max(self._interval, self._pipeline.least_spacing if self._interval else 0.0)
        if sum(self._status.lag.values()) > _FAR_BEHIND:
            return max(least, min(5 * self._interval, _CATCH_UP_SPACING))
        return least

    def _explain(self, now: float) -> None:
        why = None if self._source.finite else self._pipeline.why_no_result()
        self._status.notes = [why] if why else []
        if why and now >= self._next_explanation:
            self._next_explanation = now + _EXPLANATION_PERIOD
            log.info("%s", why)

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

    def _assign(self, event: Assigned) -> None:
        pipeline = self._pipeline
        leaving = pipeline.partitions - event.kept - self._own
        # Work from before must never be committed under a generation that does not cover it.
        if leaving and (pipeline.dirty or not self._pool.empty):
            self._start_over()
        pipeline.drop(leaving)
        self._assigned, self._generation = event.partitions, event.generation
        self._inputs = {each for each in event.partitions if each.startswith(INPUT)}
        self._unloaded = {*event.partitions, *self._own} - pipeline.partitions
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
            if partition not in self._own:
                self._source.seek(partition, position)
            self._status.touch()
        self._unloaded.clear()
        self._status.phase = "running"

    def _checkpoint(self) -> None:
        # Full stages begin their work during the last commit. Nothing leaves them before its end.
        if self._queued or (self._committer.busy and not self._pipeline.full):
            return
        self._queued, self._last_checkpoint = True, time.monotonic()
        self._pipeline.checkpoint(self._commit)
        self._collect()

    def _commit(self, commit: PendingCommit) -> None:
        self._queued = False
        commit.checkpoint.generation = self._generation
        self._committer.start(commit)

    def _advance(self) -> None:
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

    def _start_over(self) -> None:
        self._pipeline.drop_all()
        self._queued, self._ended = False, None
        self._unloaded = {*self._assigned, *self._own}
        self._status.phase = "restoring"

    def _wait_for_work(self) -> None:
        if not (self._pool.empty or self._is_behind_commit()):
            self._pool.wait(5 * _BUSY_WAIT)
        else:
            self._committer.wait(5 * _BUSY_WAIT)

    def _settle(self, patience: float, give_up: Callable[[], bool] = lambda: False) -> bool:
        """Finish and commit all work. False if that took too long, or was undone."""
        deadline, failures = time.monotonic() + patience, self._status.failed_checkpoints
        while True:
            self._advance()
            if self._status.failed_checkpoints > failures:
                return False
            if self._pipeline.dirty:
                self._checkpoint()
            if self._pool.empty and not (self._committer.busy or self._pipeline.dirty):
                return True
            if time.monotonic() > deadline or give_up():
                return False
            self._wait_for_work()

    def _finish(self, ended: Ended) -> bool:
        """False if a signal or a lost checkpoint came in between."""
        forever, stopping = float("inf"), lambda: self._status.stopping
        if not self._settle(forever, stopping):
            return False
        self._pipeline.finish(ended.elsewhere)
        if not self._settle(forever, stopping):
            return False
        self._wind_down()
        return True

    def _stop(self) -> None:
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
