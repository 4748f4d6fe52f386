"""Says that kernels are being compiled, and how far that has come."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from rfm_stream.jit.cache import cache_directory

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 3

# Each is called once, when a kernel is next missing from the cache.
when_missing: list[Callable[[], None]] = []


@dataclass
class _Progress:
    kernels: int = 0
    is_announced: bool = False
    last_line_at: float = 0.0


_progress = _Progress()


def note_missing() -> None:
    if not _progress.is_announced:
        _progress.is_announced = True
        _progress.last_line_at = time.monotonic()
        log.info(
            "compiling kernels for this CPU; they are kept in %s for later runs", cache_directory()
        )
    while when_missing:
        callback = when_missing.pop()
        callback()


def note_compiled() -> None:
    note_missing()  # a folder that held only another CPU's code did not look empty
    _progress.kernels += 1
    if time.monotonic() - _progress.last_line_at >= _SECONDS_BETWEEN_LINES:
        _progress.last_line_at = time.monotonic()
        log.info("compiling: %d kernels so far", _progress.kernels)
