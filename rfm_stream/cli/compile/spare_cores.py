"""Compiling in other processes, since numba compiles one kernel at a time.

They only fill the cache. The command still calls each kernel itself, and compiles whatever it does
not find, so nothing depends on them and they may be ended at any moment.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Thread

Steps = Sequence[Callable[[], object]]


@contextmanager
def on_spare_cores(*lists: Steps) -> Iterator[None]:
    """Once a kernel is found missing, a process goes through each list."""
    from rfm_stream.engine.cores import available_cpus
    from rfm_stream.jit import cache, progress

    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if cache.why_not_writable():
            return
        spare_cores = available_cpus() - 1
        for steps in lists[:spare_cores]:
            with suppress(OSError, pickle.PicklingError):
                started.append(_start(pickle.dumps(steps)))

    progress.when_missing.append(start)
    try:
        yield
    finally:
        with suppress(ValueError):
            progress.when_missing.remove(start)
        for process in started:
            with process:
                process.kill()


def _start(steps: bytes) -> subprocess.Popen[bytes]:
    path = os.pathsep.join(folder or os.curdir for folder in sys.path)
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import work; work()"],
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    assert process.stdin
    process.stdin.write(steps)
    process.stdin.flush()
    Thread(target=process.wait, daemon=True).start()  # or it would linger beside a daemon
    return process


def work() -> None:
    """The main function of a spare process. Its steps come on standard input."""
    gc.disable()
    steps = pickle.load(sys.stdin.buffer)
    Thread(target=_end_with_the_command, daemon=True).start()
    for step in steps:
        with suppress(Exception):  # the command will meet the same, and report it
            step()
    os._exit(0)


def _end_with_the_command() -> None:
    """Standard input ends when the command does, even if that is killed."""
    sys.stdin.buffer.read()
    os._exit(0)
