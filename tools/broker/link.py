"""A way to a port on loopback that can be cut, as by a network partition."""

import socket
from contextlib import suppress
from threading import Event, Thread

from tools.broker import free_port


class Link:
    """While it is cut, nothing passes and nobody is told. What was sent arrives afterwards."""

    def __init__(self, target: int) -> None:
        self.port = free_port()
        self._target = target
        self._whole = Event()
        self._whole.set()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        Thread(target=self._accept, daemon=True).start()

    def cut(self, cut: bool = True) -> None:
        if cut:
            self._whole.clear()
        else:
            self._whole.set()

    def close(self) -> None:
        self._whole.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near: socket.socket) -> None:
        self._whole.wait()
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as far:
            back = Thread(target=self._carry, args=(far, near), daemon=True)
            back.start()
            self._carry(near, far)
            back.join()

    def _carry(self, source: socket.socket, destination: socket.socket) -> None:
        with suppress(OSError):
            destination.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                self._whole.wait()
                destination.sendall(data)
        self._whole.wait()
        with suppress(OSError):
            destination.shutdown(socket.SHUT_RDWR)
