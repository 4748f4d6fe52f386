"""The client's sockets, read in bulk. It reads 4 KB a call, and must win the GIL back after each.

What was read together with a hang-up is delivered first, since it may be the broker's refusal.
"""

import socket
import ssl
import sys
from functools import cached_property

from kafka.errors import KafkaConnectionError
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from rfm_connectors.kafka.seam.frames import LARGE, Frames

_MOST_AWAITED = 4 * 1024 * 1024
_LATER = BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_Received = tuple[bytes, Exception | None]


class _Framing(KafkaTCPTransport):
    @cached_property
    def _frames(self) -> Frames:
        return Frames(self._protocol.parser)


class PlainTransport(_Framing):
    _waits_for_many = False

    def _sock_recv(self) -> _Received:
        data, room = b"", self._frames.room
        try:
            if room:
                self._frames.took(count := self._sock.recv_into(room))
            else:
                count = len(data := self._sock.recv(LARGE))
            # Elsewhere the mark may exceed the socket's buffer, and never be reached.
            if room and sys.platform == "linux":
                self._wake_at(min(max(len(room) - count, 1), _MOST_AWAITED))
        except _LATER:
            return b"", None
        except OSError as error:
            return b"", KafkaConnectionError(error)
        return data, None if count else KafkaConnectionError(EOFError())

    def _wake_at(self, size: int) -> None:
        """When the rest of an answer is here, and not for each piece of it."""
        if size > 1 or self._waits_for_many:
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)
        self._waits_for_many = size > 1


class TlsTransport(_Framing, KafkaSSLTransport):
    async def shake_hands(self, deadline: float) -> None:
        """The client's own handshake waits for a hung broker for ever."""
        while True:
            try:
                return self._sock.do_handshake()
            except ssl.SSLWantReadError:
                await self._net.wait_read(self._sock, timeout_at=deadline)
            except ssl.SSLWantWriteError:
                await self._net.wait_write(self._sock, timeout_at=deadline)

    def write(self, data: bytes) -> None:
        """As a view: the client would copy what is left after each 16 KB that it sends."""
        super().write(memoryview(data))

    def _sock_recv(self) -> _Received:
        """A call gives one TLS record. None may be left half read, or no event would tell of it."""
        room, count, data = self._frames.room or memoryview(b""), 0, b""
        cause: Exception | None = None
        try:
            while count < len(room):
                count += (size := self._sock.recv_into(room[count:]))
                if not size:
                    raise EOFError
            if not room or self._sock.pending():
                data = self._sock.recv(LARGE)
                cause = None if data else EOFError()
        except _LATER:
            pass
        except (OSError, EOFError) as error:
            cause = error
        if count:
            self._frames.took(count)
        # The next read finds a hang-up again.
        return data, KafkaConnectionError(cause) if cause and not count else None
