"""Reads the client's sockets in bulk.

The client reads 4 KB a call, and must win the GIL back after each. Here a large answer is received
straight into its frame, and the thread is woken only when much of it has come.
"""

import socket
import ssl
import sys
from contextlib import suppress
from functools import cached_property

from kafka.errors import KafkaConnectionError
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from rfm_connectors.kafka.seam.frames import LARGE, Frames

_MOST_AWAITED = 4 * 1024 * 1024
_MOST_AWAITED_TLS = 1024 * 1024  # less, so that we decrypt while the broker encrypts
_TLS_RECORD = 16 * 1024
_NOTHING_YET = BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError

# What the client expects of `_sock_recv`: bytes for its parser, and an error if the socket is done.
_Received = tuple[bytes, Exception | None]


class _Framing(KafkaTCPTransport):
    """What the plain transport and the one with TLS share."""

    _waits_for_many = False

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self._protocol.parser)

    def _wake_at(self, size: int) -> None:
        """Have the socket count as readable only once it holds so many bytes."""
        # On other systems the mark may exceed the socket's buffer, and never be reached.
        if sys.platform == "linux" and (size > 1 or self._waits_for_many):
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, max(size, 1))
            self._waits_for_many = size > 1


class PlainTransport(_Framing):
    """A connection without TLS."""

    def _sock_recv(self) -> _Received:
        room = self._frames.room
        try:
            if room:
                data = b""
                count = self._sock.recv_into(room)
                self._frames.took(count)
                lacking = len(room) - count
            else:
                data = self._sock.recv(LARGE)
                count = len(data)
                lacking = 0
            self._wake_at(min(lacking, _MOST_AWAITED))
        except _NOTHING_YET:
            return b"", None
        except OSError as error:
            return b"", KafkaConnectionError(error)

        if count == 0:
            return b"", KafkaConnectionError(EOFError())
        return data, None


class TlsTransport(_Framing, KafkaSSLTransport):
    """A connection with TLS."""

    async def shake_hands(self, deadline: float) -> None:
        """Do the TLS handshake by a deadline. The client would wait for a hung broker for ever."""
        while True:
            try:
                return self._sock.do_handshake()
            except ssl.SSLWantReadError:
                await self._net.wait_read(self._sock, timeout_at=deadline)
            except ssl.SSLWantWriteError:
                await self._net.wait_write(self._sock, timeout_at=deadline)

    def write(self, data: bytes) -> None:
        # Given bytes and not a view, the client copies what is left after each 16 KB that it sends.
        super().write(memoryview(data))

    def _sock_recv(self) -> _Received:
        room = self._frames.room or memoryview(b"")
        filled = 0
        beyond_room = []
        failure: Exception | None = None
        try:
            # A call gives one TLS record, so we call until there is nothing more.
            while True:
                if filled < len(room):
                    count = self._sock.recv_into(room[filled:])
                    filled += count
                else:
                    data = self._sock.recv(_TLS_RECORD)
                    count = len(data)
                    beyond_room.append(data)
                if count == 0:
                    failure = EOFError()
                    break
        except _NOTHING_YET:
            pass
        except OSError as error:
            failure = error

        if filled:
            self._frames.took(filled)
        with suppress(OSError):
            # OpenSSL may hold part of a record already, which the socket would wait for in vain.
            lacking = len(room) - filled - 2 * _TLS_RECORD
            self._wake_at(min(lacking, _MOST_AWAITED_TLS))

        # What came before a hang-up is delivered first, since it may be the broker's refusal.
        # The next read finds the hang-up again.
        data = b"".join(beyond_room)
        if failure is None or filled or data:
            return data, None
        return b"", KafkaConnectionError(failure)
