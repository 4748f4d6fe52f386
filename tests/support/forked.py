"""The real command line in a real process, forked from one that has done its imports.

Tests that start and kill hundreds of daemons would otherwise spend their time importing.
"""

import multiprocessing
import os
import signal
import sys
from contextlib import suppress

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preload"])


def _main(arguments, output, log, environment, prepare):
    from rfm_stream.cli.main import main

    for descriptor, path in ((1, output), (2, log)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["rfm-stream", *arguments]
    if prepare:
        prepare()
    main()


class Forked:
    """As much of Popen as the tests use. `prepare` runs in the child, to plant a fault."""

    stdin = stdout = None

    def __init__(self, arguments, output, log, prepare=None):
        work = arguments, output, log, dict(os.environ), prepare
        self._process = _CONTEXT.Process(target=_main, args=work)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
