"""Says that kernels are being compiled, and how far that has come."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from rfm_stream.jit.cache import cache_directory

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 3

# Each is called once, when a kernel is next missing from the cache.
when_missing: list[Callable[[], None]] = []


@dataclass
class _Count:
    kernels: int = 0
    last_line: float | None = None


_count = _Count()


def note_missing() -> None:
    if _count.last_line is None:
        _count.last_line = time.monotonic()
        log.info(
            "compiling kernels for this CPU; they are kept in %s for later runs", cache_directory()
        )
    while when_missing:
        when_missing.pop()()


def note_compiled() -> None:
    _count.kernels += 1
    if time.monotonic() - (_count.last_line or 0) >= _SECONDS_BETWEEN_LINES:
        _count.last_line = time.monotonic()
        log.info("compiling: %d kernels so far", _count.kernels)


@cache
def warn_not_portable(name: str) -> None:
    log.warning("%s holds a pointer and cannot be cached", name)
