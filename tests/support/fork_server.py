"""A process that has loaded the whole product, and forks a command for whoever asks.

The suite starts about a thousand commands. Each would spend a second on its imports and on loading
kernels, where a fork takes a hundredth of that. `forked.py` starts this server and talks to it.

A client connects and sends a `Request`. It gets the command's process id, and later its exit code.
"""

import gc
import os
import pickle
import pkgutil
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from importlib import import_module
from io import StringIO
from multiprocessing.connection import Connection, wait
from typing import NamedTuple

_REAP_SECONDS = 0.01
_STDIN = 0
# The commands need none of these, which bring in scikit-learn, River and the like.
_NOT_LOADED = ("rfm_stream.__main__", "rfm_stream.library.", "rfm_stream.sklearn")
_NOT_LOADED += ("rfm_stream.river", "rfm_stream.dask")


class Request(NamedTuple):
    arguments: list[str]
    stdout: str  # each stream is the path of a file
    stderr: str
    folder: str
    environment: dict[str, str]
    prepare: Callable[[], None] | None  # runs in the child, to plant a fault


def _load_the_product():
    for package in map(import_module, ("rfm_stream", "rfm_connectors")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(_NOT_LOADED):
                import_module(module.name)

    from rfm_stream.cli.main import app

    # Running a command also loads what Typer imports only when it first parses a command line.
    with redirect_stdout(StringIO()):
        app(["compile"], standalone_mode=False)
        app(["plan"], standalone_mode=False)


def _run_command(request):
    """In the child. Returns the exit code."""
    from rfm_stream.cli.main import main

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(request.stdout, os.O_WRONLY | os.O_APPEND), 1)
    os.dup2(os.open(request.stderr, os.O_WRONLY | os.O_APPEND), 2)
    os.chdir(request.folder)
    os.environ.clear()
    os.environ.update(request.environment)
    sys.argv = ["rfm-stream", *request.arguments]
    if request.prepare:
        request.prepare()
    try:
        main()
    except SystemExit as end:
        return end.code


def _fork(message, sockets):
    pid = os.fork()
    if pid:
        return pid

    code = 1
    try:
        for inherited in sockets:
            inherited.close()
        code = _run_command(pickle.loads(message))
        sys.stdout.flush()
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(code)


def _report_ended(clients):
    for pid in list(clients):
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            with clients.pop(pid) as client, suppress(OSError):
                client.send(os.waitstatus_to_exitcode(status))


def serve(listener):
    """Serve until standard input ends, which it does when the process that started us is gone."""
    _load_the_product()
    gc.freeze()  # or each child's collector would copy every page

    clients = {}  # by the process id of their command
    while True:
        ready = wait([listener, _STDIN], _REAP_SECONDS if clients else None)
        if _STDIN in ready:
            break
        if listener in ready:
            client = Connection(listener.accept()[0].detach())
            with suppress(EOFError, OSError):  # a client that was killed
                pid = _fork(client.recv_bytes(), [listener, client, *clients.values()])
                clients[pid] = client
                client.send(pid)
        _report_ended(clients)

    for pid in clients:
        os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)
