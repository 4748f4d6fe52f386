"""Holds Ctrl-C back until the work in hand has reached a point at which it can stop."""

import signal
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Step = TypeVar("Step")


class HeldInterrupt:
    """Within this context, Ctrl-C is only noted. KeyboardInterrupt is raised on leaving it.

    A program's own handler of SIGINT is left alone, since it may not mean to stop the work.
    """

    def __init__(self) -> None:
        self._has_arrived = False
        self._is_holding = False

    def __enter__(self) -> "HeldInterrupt":
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._is_holding = True
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_holding:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._has_arrived:
            raise KeyboardInterrupt

    def cut_short(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Give the steps, and begin no further one after Ctrl-C."""
        for step in steps:
            yield step
            if self._has_arrived:
                return

    def _note(self, *_: object) -> None:
        self._has_arrived = True
