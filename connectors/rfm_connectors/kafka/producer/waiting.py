"""Ways to wait for a write that may never end."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Condition, Thread
from typing import TypeVar

from kafka.future import Future as ClientFuture

Outcome = TypeVar("Outcome")


def in_background(work: Callable[[], Outcome]) -> Future[Outcome]:
    """Do `work` on a thread that can be left behind. An executor's would be waited for at exit."""
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, name="write", daemon=True).start()
    return outcome


def ends_within(outcome: Future[Outcome], seconds: float) -> bool:
    """Wait up to `seconds`, and tell whether the work has ended, be it well or badly."""
    return bool(wait([outcome], seconds).done)


class Acknowledgements:
    """Counts the batches that the brokers have yet to confirm."""

    def __init__(self) -> None:
        self._missing = 0
        self._first_error: Exception | None = None
        self._changed = Condition()

    def expect(self, future: ClientFuture) -> None:
        with self._changed:
            self._missing += 1
        future.add_both(self._arrived)

    def wait(self) -> None:
        """Wait for them all, or raise the first failure: those behind it may never be sent."""
        with self._changed:
            self._changed.wait_for(self._is_over)
        if self._first_error:
            raise self._first_error

    def _is_over(self) -> bool:
        return self._first_error is not None or self._missing == 0

    def _arrived(self, outcome: object) -> None:
        with self._changed:
            self._missing -= 1
            if isinstance(outcome, Exception) and self._first_error is None:
                self._first_error = outcome
            if self._is_over():
                self._changed.notify()
