"""A small read-only HTTP server that no client can turn against the stream.

A connection has a thread, carries one request and times out. When there are too many, the oldest is
cut off, so clients that stall can neither pile up nor lock a health probe out.

That is why this is not waitress. At its limit of connections waitress accepts no more, and a client
that stops reading a long answer holds one of its few threads. Either way a probe gets no answer.
"""

import errno
import logging
import re
import socket
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from threading import Condition
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

from rfm_stream.errors import RfmError, SettingsError

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 32
PATIENCE_SECONDS = 10.0
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9a-fA-F:.]+)\]:|(?P<host>[\w.-]+):)?(?P<port>[0-9]{1,5})")
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
}


class Answer(NamedTuple):
    body: bytes | Iterable[bytes]
    content_type: str = "text/plain; charset=utf-8"
    code: int = 200


Router = Callable[[str, Mapping[str, str]], Answer]  # takes the path and the query


def parse_address(address: str) -> tuple[str, int]:
    """Return the host and port of --http.

    >>> parse_address("9100"), parse_address("[::]:80")
    (('127.0.0.1', 9100), ('::', 80))
    """
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise SettingsError(
            f"--http must be PORT or HOST:PORT, not {address!r}: 9464 serves this machine only, "
            "and 0.0.0.0:9464 the network"
        )
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


class Listener(ThreadingTCPServer):
    """Answers GET and HEAD with whatever `router` gives."""

    allow_reuse_address = sys.platform != "win32"  # there, it would share a taken port
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: str, router: Router, tick: Callable[[], None]) -> None:
        """`tick` is called at least as often as `serve_forever` polls."""
        self.router = router
        self._tick = tick
        self._open: dict[socket.socket, bool] = {}  # oldest first; True once it is cut off
        self._change = Condition()

        host, port = parse_address(address)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:  # a TypeError is a host that cannot be encoded
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                raise RfmError(
                    f"port {port} of {host} is taken: stop what uses it, or give --http another"
                ) from error
            cause = getattr(error, "strerror", error)
            raise SettingsError(
                f"--http cannot listen on {address}: {cause}. Give an address of this machine, "
                "and a port above 1023"
            ) from error

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    def service_actions(self) -> None:
        self._tick()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Admit a connection, making room for it if need be."""
        with self._change:
            if not self._has_room():
                uncut = [connection for connection, is_cut in self._open.items() if not is_cut]
                self._cut_off(uncut[:1])
                if not self._change.wait_for(self._has_room, timeout=1):
                    return False
            self._open[request] = False
        return True

    def shutdown_request(self, request: Any) -> None:
        with self._change:
            self._open.pop(request, None)
            self._change.notify()
        super().shutdown_request(request)

    def server_close(self) -> None:
        with self._change:
            self._cut_off(list(self._open))
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        error = sys.exception()
        if not isinstance(error, OSError):  # else the client went away
            log.warning("an HTTP request failed: %r", error)

    def _has_room(self) -> bool:
        return len(self._open) < MOST_CONNECTIONS

    def _cut_off(self, connections: Iterable[socket.socket]) -> None:
        for connection in connections:
            self._open[connection] = True
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: Listener
    timeout = PATIENCE_SECONDS
    wbufsize = 64 * 1024
    error_content_type = "text/plain; charset=utf-8"
    error_message_format = "%(explain)s\n"

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            parameters = dict(parse_qsl(query, keep_blank_values=True))
            answer = self.server.router(unquote(path), parameters)
        except Exception:
            self.send_error(500)
            raise

        body = answer.body
        self.send_response(answer.code)
        for name, value in (_HEADERS | {"Content-Type": answer.content_type}).items():
            self.send_header(name, value)
        if isinstance(body, bytes):
            self.send_header("Content-Length", str(len(body)))
            body = [body]
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.writelines(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "rfm-stream"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%s: %s", self.address_string(), format % args)
