"""The client's sockets, read in bulk. It reads 4 KB a call, and must win the GIL back after each.

What was read together with a hang-up is delivered first, since it may be the broker's refusal.
"""

import socket
import ssl
import sys
from contextlib import suppress
from functools import cached_property
from typing import Any

from kafka.errors import KafkaConnectionError
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from rfm_connectors.kafka.seam.frames import LARGE, Frames

_MOST_AWAITED = 4 * 1024 * 1024
_MOST_AWAITED_TLS = 1024 * 1024  # so that we decrypt while the broker encrypts
_TLS_RECORD = 16 * 1024
_LATER = BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_Received = tuple[bytes, Exception | None]


class _Framing(KafkaTCPTransport):
    _waits_for_many = False

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self._protocol.parser)

    def _wake_at(self, size: int) -> None:
        """When so many bytes of an answer are here, and not for each piece of it."""
        # Elsewhere the mark may exceed the socket's buffer, and never be reached.
        if sys.platform == "linux" and (size > 1 or self._waits_for_many):
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, max(size, 1))
            self._waits_for_many = size > 1


class PlainTransport(_Framing):
    def _sock_recv(self) -> _Received:
        data, room = b"", self._frames.room
        try:
            if room:
                self._frames.took(count := self._sock.recv_into(room))
            else:
                count = len(data := self._sock.recv(LARGE))
            self._wake_at(min(len(room or b"") - count, _MOST_AWAITED))
        except _LATER:
            return b"", None
        except OSError as error:
            return b"", KafkaConnectionError(error)
        return data, None if count else KafkaConnectionError(EOFError())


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
        room, count, parts = self._frames.room or memoryview(b""), 0, []
        cause: Any = EOFError()
        try:  # a call gives one TLS record
            while count < len(room) and (size := self._sock.recv_into(room[count:])):
                count += size
            while count == len(room) and (part := self._sock.recv(_TLS_RECORD)):
                parts.append(part)
        except _LATER:
            cause = None
        except OSError as error:
            cause = error
        if count:
            self._frames.took(count)
        with suppress(OSError):  # OpenSSL may hold part of a record already
            self._wake_at(min(len(room) - count - 2 * _TLS_RECORD, _MOST_AWAITED_TLS))
        # The next read finds a hang-up again.
        return b"".join(parts), KafkaConnectionError(cause) if cause and not (
            count or parts
        ) else None
