"""The real command line in a real process, which `fork_server.py` forks."""

import atexit
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from tests.support.fork_server import Request

ROOT = Path(__file__).parents[2]
_ADDRESS = "TESTS_FORK_SERVER"  # in the environment, so that pytest's workers share one server
# Python, numba and the BLAS read these as they are loaded, so a fork would not heed a change.
_READ_AT_THE_START = ("PYTHON", "NUMBA_", "XDG_", "HOME", "OPENBLAS_", "OMP_", "LANG", "LC_", "TZ")


def _start_up_variables():
    return {
        name: value for name, value in os.environ.items() if name.startswith(_READ_AT_THE_START)
    }


_FIRST_ENVIRONMENT = dict(os.environ)
_FIRST_VARIABLES = _start_up_variables()


def fork_is_faithful():
    """Whether a fork acts as a new interpreter would, given what a test has set meanwhile."""
    return _start_up_variables() == _FIRST_VARIABLES


def server_address():
    """Start the server, unless this process or its parent has. It need not be ready yet."""
    if _ADDRESS not in _FIRST_ENVIRONMENT:
        _FIRST_ENVIRONMENT[_ADDRESS] = _start_server()
    return _FIRST_ENVIRONMENT[_ADDRESS]


def share_server():
    """Let the processes that this one starts use its server."""
    os.environ[_ADDRESS] = server_address()


def _start_server():
    folder = tempfile.TemporaryDirectory(prefix="rfm-fork-")
    address = f"{folder.name}/socket"
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        server = subprocess.Popen(
            [sys.executable, "-m", "tests.support.fork_server", str(listener.fileno())],
            cwd=ROOT,
            env=_FIRST_ENVIRONMENT,
            pass_fds=[listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
        )
    atexit.register(folder.cleanup)
    atexit.register(server.stdin.close)
    return address


class Forked:
    """As much of Popen as the tests use. `streams` are the three standard file descriptors.

    `prepare` runs in the child, to plant a fault.
    """

    stdin = None
    stdout = None

    def __init__(self, arguments, streams, prepare=None):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(server_address())
            socket.send_fds(connection, [b"\0"], streams)
            self._server = Connection(connection.detach())
        self._server.send(Request(arguments, str(Path.cwd()), dict(os.environ), prepare))
        self.pid = self._server.recv()
        self._code = None

    def poll(self):
        return self.wait(0)

    def wait(self, timeout=None):
        """The exit code, or None if it is still running after `timeout` seconds."""
        if self._code is None and self._server.poll(timeout):
            self._code = self._server.recv()
            self._server.close()
        return self._code

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def write_stand_in(folder):
    """Put an `rfm-stream` that forks into `folder`, for the PATH of a shell script."""
    share_server()
    folder.mkdir()
    program = folder / "rfm-stream"
    program.write_text(
        f"#!{sys.executable} -S\n"
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
        "from tests.support.forked import stand_in; stand_in()\n"
    )
    program.chmod(0o755)
    return folder


def stand_in():
    """Run this process's command line in a fork, which gets its streams and its signals."""
    command = Forked(sys.argv[1:], [0, 1, 2])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: os.kill(command.pid, received))
    sys.exit(command.wait())
