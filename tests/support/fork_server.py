"""A process that has loaded the whole product, and forks a command for whoever asks.

The suite starts about a thousand commands. Each would spend a second on its imports and on loading
kernels, where a fork takes a hundredth of that. `forked.py` starts this server and talks to it.

A client connects, and sends the command's three standard streams and then a `Request`. It gets the
command's process id, and later its exit code.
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
from functools import cache
from importlib import import_module
from io import StringIO
from multiprocessing.connection import Connection, wait
from typing import NamedTuple

_REAP_SECONDS = 0.01
_STDIN = 0
_KAFKA_VERSIONS = 2  # of each message, from the newest back
# The commands need none of these, which bring in scikit-learn, River and the like.
_NOT_LOADED = (
    "rfm_stream.__main__",
    "rfm_stream.library.",
    "rfm_stream.river",
    "rfm_stream.sklearn",
)


class Request(NamedTuple):
    arguments: list[str]
    folder: str
    environment: dict[str, str]
    prepare: Callable[[], None] | None  # runs in the child, to plant a fault


def _load_the_product():
    for package in map(import_module, ("rfm_stream", "rfm_connectors")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(_NOT_LOADED):
                import_module(module.name)

    from rfm_stream.cli.main import app

    with redirect_stdout(StringIO()):
        app(["compile"], standalone_mode=False)  # which loads every kernel into this process


def _build_the_parser():
    """Typer would build it anew in each child, which costs more than many a command's work."""
    import typer.main

    from rfm_stream.cli.main import app

    typer.main.get_command = cache(typer.main.get_command)
    for name, command in typer.main.get_command(app).commands.items():
        command.make_context(name, [], resilient_parsing=True)


def _generate_kafka_codecs():
    """kafka-python generates the code for a kind of message when it first meets one."""
    from kafka.protocol.api_message import ApiMessage

    for message in ApiMessage.__subclasses__():
        for age in range(_KAFKA_VERSIONS):
            # The code is kept, though an empty message may then turn out to be invalid.
            with suppress(Exception):
                version = message.max_version - age
                if message.is_request():
                    message().encode(version)
                else:
                    message.decode(b"", version)


def _run_command(request, streams):
    """In the child. Returns the exit code."""
    from rfm_stream.cli.main import main

    for standard, stream in enumerate(streams):
        os.dup2(stream, standard)
        os.close(stream)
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


def _fork(message, streams, sockets):
    pid = os.fork()
    if pid:
        for stream in streams:
            os.close(stream)
        return pid

    code = 1
    try:
        for inherited in sockets:
            inherited.close()
        code = _run_command(pickle.loads(message), streams)
        sys.stdout.flush()
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(code)


def _accept(listener, clients):
    connection, _ = listener.accept()
    with suppress(EOFError, OSError):  # a client that was killed
        _, streams, _, _ = socket.recv_fds(connection, 1, 3)
        client = Connection(connection.detach())
        pid = _fork(client.recv_bytes(), streams, [listener, client, *clients.values()])
        clients[pid] = client
        client.send(pid)


def _report_ended(clients):
    for pid in list(clients):
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            with clients.pop(pid) as client, suppress(OSError):
                client.send(os.waitstatus_to_exitcode(status))


def serve(listener):
    """Serve until standard input ends, which it does when the process that started us is gone."""
    gc.disable()
    _load_the_product()
    _build_the_parser()
    _generate_kafka_codecs()
    gc.freeze()  # or each child's collector would copy every page
    gc.enable()

    clients = {}  # by the process id of their command
    while True:
        ready = wait([listener, _STDIN], _REAP_SECONDS if clients else None)
        if _STDIN in ready:
            break
        if listener in ready:
            _accept(listener, clients)
        _report_ended(clients)

    for pid in clients:
        os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)
