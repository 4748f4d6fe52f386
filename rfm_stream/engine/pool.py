"""Runs work on threads, and hands it back in the order in which it came."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from rfm_stream.arrays import Floats
from rfm_stream.engine.status import Status

# Enough for a call's overhead not to show, and few enough to keep every worker fed.
_BATCH_BYTES = 1024 * 1024
_HELD_BYTES_A_WORKER = 16 * 1024 * 1024
_MOST_STEPS = 256


def share_out(windows: Floats, workers: int) -> list[Floats]:
    """Split windows into batches, at least one a worker if there are that many."""
    if not len(windows):
        return []
    size = max(1, min(_BATCH_BYTES // windows[0].nbytes, -(-len(windows) // workers)))
    return [windows[start : start + size] for start in range(0, len(windows), size)]


class _Step(NamedTuple):
    futures: list[Future[Any]]
    then: Callable[[list[Any]], None]
    windows: int
    nbytes: int


class Pool:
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
        work: Callable[[Any], Any],
        batches: Sequence[Any],
        then: Callable[[list[Any]], None],
        windows: int = 0,
        nbytes: int = 0,
    ) -> None:
        """`collect` calls `then` with what `work` made of each batch. It holds `nbytes`."""
        futures = [self._threads.submit(self._timed, work, batch) for batch in batches]
        self._steps.append(_Step(futures, then, windows, nbytes))
        self._account(self._steps[-1], 1)

    def after(self, then: Callable[[], None]) -> None:
        """`collect` calls `then` once all that came before is done."""
        self._steps.append(_Step([], lambda _: then(), 0, 0))

    def collect(self) -> None:
        while self._steps and all(future.done() for future in self._steps[0].futures):
            step = self._steps.popleft()
            self._account(step, -1)
            step.then([future.result() for future in step.futures])

    def wait(self, timeout: float) -> None:
        """Until the oldest step is done."""
        if self._steps:
            wait(self._steps[0].futures, timeout)

    def clear(self) -> None:
        while self._steps:
            step = self._steps.popleft()
            self._account(step, -1)
            for future in step.futures:
                future.cancel()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _timed(self, work: Callable[[Any], Any], batch: Any) -> Any:
        with self._status.timing("estimate"):
            return work(batch)

    def _account(self, step: _Step, sign: int) -> None:
        self._nbytes += sign * step.nbytes
        self._status.pool_windows += sign * step.windows
