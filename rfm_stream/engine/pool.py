"""Runs work on threads, and hands it back in the order in which it came."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

from rfm_stream.arrays import Floats
from rfm_stream.engine.status import Status

# Enough for a call's overhead not to show, and few enough to keep every worker fed.
_BATCH_BYTES = 1024 * 1024
_HELD_BYTES_A_WORKER = 16 * 1024 * 1024
_MOST_STEPS = 256

_Batch = TypeVar("_Batch")
_Made = TypeVar("_Made")


def share_out(windows: Floats, workers: int) -> list[Floats]:
    """Split windows into batches, at least one a worker if there are that many."""
    if not len(windows):
        return []
    most_by_bytes = _BATCH_BYTES // windows[0].nbytes
    even_share = math.ceil(len(windows) / workers)
    size = max(1, min(most_by_bytes, even_share))
    return [windows[start : start + size] for start in range(0, len(windows), size)]


class PoolLoad(NamedTuple):
    """What a piece of work holds while it is in the pool."""

    windows: int = 0
    nbytes: int = 0


_NO_LOAD = PoolLoad()


class _Step(NamedTuple):
    """One entry of the queue: some batches, and what to do when all of them are done."""

    futures: list[Future[Any]]
    then: Callable[[list[Any]], None]
    load: PoolLoad


class Pool:
    """A bounded queue of steps. Their work runs on its threads, and `then` on the caller's."""

    def __init__(self, workers: int, window_bytes: int, status: Status) -> None:
        self.workers = workers
        self._status = status
        self._threads = ThreadPoolExecutor(workers, thread_name_prefix="estimate")
        self._steps: deque[_Step] = deque()
        self._nbytes = 0
        self._capacity = workers * max(_HELD_BYTES_A_WORKER, 2 * window_bytes)
        status.pool_capacity = self._capacity // window_bytes

    @property
    def full(self) -> bool:
        return self._nbytes >= self._capacity or len(self._steps) >= _MOST_STEPS

    @property
    def empty(self) -> bool:
        return not self._steps

    def submit(
        self,
        work: Callable[[_Batch], _Made],
        batches: Sequence[_Batch],
        then: Callable[[list[_Made]], None],
        load: PoolLoad = _NO_LOAD,
    ) -> None:
        """Start `work` on each batch. `collect` calls `then` with what it made of them."""
        futures = [self._threads.submit(self._timed, work, batch) for batch in batches]
        self._steps.append(_Step(futures, then, load))
        self._nbytes += load.nbytes
        self._status.pool_windows += load.windows

    def after(self, then: Callable[[], None]) -> None:
        """Have `collect` call `then` once all that came before is done."""
        self._steps.append(_Step([], lambda _: then(), _NO_LOAD))

    def collect(self) -> None:
        """Finish the steps at the head of the queue that are done, without waiting for any."""
        while self._steps and all(future.done() for future in self._steps[0].futures):
            step = self._pop()
            step.then([future.result() for future in step.futures])

    def wait(self, timeout: float) -> None:
        """Wait until the oldest step is done."""
        if self._steps:
            wait(self._steps[0].futures, timeout)

    def clear(self) -> None:
        """Drop every step. Work that has begun runs to its end, and is ignored."""
        while self._steps:
            for future in self._pop().futures:
                future.cancel()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _timed(self, work: Callable[[_Batch], _Made], batch: _Batch) -> _Made:
        with self._status.timing("estimate"):
            return work(batch)

    def _pop(self) -> _Step:
        step = self._steps.popleft()
        self._nbytes -= step.load.nbytes
        self._status.pool_windows -= step.load.windows
        return step
