"""Works out how many threads to run, and keeps BLAS from adding its own."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

_IS_LIMITING_BLAS = threading.Lock()


def available_cpus(root: Path = Path("/")) -> int:
    """The CPUs that this process may run on, cut down to its container's quota."""
    cpus = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cpus = len(os.sched_getaffinity(0))
    for quota in _quotas(root):
        cpus = min(cpus, math.ceil(quota))
    return max(cpus, 1)


def _quotas(root: Path) -> Iterator[float]:
    """Yield each limit, in CPUs, that a control group puts on this process."""
    cgroups = root / "sys/fs/cgroup"
    innermost = _cgroup_of_process(root)
    for group in (innermost, *innermost.parents):
        with suppress(OSError, ValueError):  # "max" means no quota
            quota, period = (cgroups / group / "cpu.max").read_text().split()
            yield int(quota) / int(period)

    with suppress(OSError, ValueError):  # cgroup v1, where -1 means no quota
        micros = int((cgroups / "cpu/cpu.cfs_quota_us").read_text())
        if micros > 0:
            yield micros / int((cgroups / "cpu/cpu.cfs_period_us").read_text())


def _cgroup_of_process(root: Path) -> Path:
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                return Path(line.removeprefix("0::/"))
    return Path()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The pool already fills the cores, and BLAS's thread count would change the last bits.

    The count is the whole process's, so one thread at a time limits and restores it. A second
    would find the first one's limit, and put that back for good. It cannot take over either:
    threadpoolctl heeds only the thread that set the limit.
    """
    if not _IS_LIMITING_BLAS.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _IS_LIMITING_BLAS.release()
