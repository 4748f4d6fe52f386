"""The client's sockets, read in bulk. It reads 4 KB a call, and must win the GIL back after each.

What was read together with a hang-up is delivered first, since it may be the broker's refusal.
"""

import socket
import ssl
import sys
from typing import Any

from kafka.errors import KafkaConnectionError
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

_LEAST_READ, _MOST_AWAITED = 64 * 1024, 4 * 1024 * 1024
_TLS_RECORD = 16 * 1024
_LATER = BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_Received = tuple[bytes, Exception | None]


class PlainTransport(KafkaTCPTransport):
    _waits_for_many = False

    def _sock_recv(self) -> _Received:
        parser = self._protocol.parser
        missing = len(parser._rbuffer) - parser._rbuffer.tell() if parser._receiving else 0
        try:
            data = self._sock.recv(max(missing, _LEAST_READ))
            # Elsewhere the mark may exceed the socket's buffer, and never be reached.
            if sys.platform == "linux" and (missing > _LEAST_READ or self._waits_for_many):
                # Wake us when the rest of this answer is here, and not for each piece of it.
                enough = min(max(missing - len(data), 1), _MOST_AWAITED)
                self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, enough)
                self._waits_for_many = enough > 1
        except _LATER:
            return b"", None
        except OSError as error:
            return b"", KafkaConnectionError(error)
        return data, None if data else KafkaConnectionError(EOFError())


class TlsTransport(KafkaSSLTransport):
    async def shake_hands(self, deadline: float) -> None:
        """The client's own handshake waits for a hung broker for ever."""
        while True:
            try:
                return self._sock.do_handshake()
            except ssl.SSLWantReadError:
                await self._net.wait_read(self._sock, timeout_at=deadline)
            except ssl.SSLWantWriteError:
                await self._net.wait_write(self._sock, timeout_at=deadline)

    def _sock_recv(self) -> _Received:
        parts: list[bytes] = []
        cause: Any = EOFError()
        try:
            while part := self._sock.recv(_TLS_RECORD):
                parts.append(part)
        except _LATER:
            cause = None
        except OSError as error:
            cause = error
        # The next read finds a hang-up again.
        return b"".join(parts), KafkaConnectionError(cause) if cause and not parts else None
