"""rfm-stream compile"""

import logging
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from rfm_stream.cli.compile import steps
from rfm_stream.cli.compile.spare_cores import on_spare_cores
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

_MOST_PROCESSES = 8  # each takes about 400 MB, and more would only wait for each other


def compile() -> None:
    """Compile every kernel for this CPU now, so that no later run has to."""
    from rfm_stream.engine.cores import available_cpus
    from rfm_stream.jit.cache import cache_directory, why_not_writable

    folder = cache_directory()
    if cause := why_not_writable():
        raise RfmError(f"cannot write to {folder}: {cause}. Set NUMBA_CACHE_DIR to another folder")
    named = dict(steps.every_step())
    work, count = [*named.values()], min(available_cpus(), _MOST_PROCESSES)
    # Each starts at its own place in the list and goes backwards, until it meets another's work.
    places = (len(work) * (number + 1) // (count - 1) for number in range(count - 1))
    with on_spare_cores(*((work[place:] + work[:place])[::-1] for place in places)):
        for number, (name, step) in enumerate(named.items(), 1):
            log.info("%d of %d: %s", number, len(named), name)
            step()
    log.info("every kernel is in %s", folder)


def compiling_ahead(task: Any, *, outliers: bool) -> AbstractContextManager[None]:
    """While a run compiles what it needs first, have another core compile what it needs last."""
    return on_spare_cores([partial(steps.compile_later_stages, task, outliers)])
