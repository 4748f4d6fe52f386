"""A connection's answers, each received into one buffer that its records then stay in.

The client's own parser copies a fetch five times, and holds the GIL for each.
"""

from typing import Any

import numpy as np
from kafka.protocol.consumer import FetchRequest

_SIZE_BYTES = 4
LARGE = 64 * 1024


class _Frame:
    """One answer, with the methods by which the client reads it."""

    def __init__(self, size: int) -> None:
        self.view = np.empty(size, np.uint8).data if size >= LARGE else memoryview(bytearray(size))
        self.filled = self._at = 0

    def read(self, size: int | None = None) -> bytes | memoryview:
        part = self.view[self._at :][:size]
        self._at += len(part)
        return part if size is None else bytes(part)

    def seek(self, at: int) -> None:
        self._at = at

    def tell(self) -> int:
        return self._at


class Frames:
    """Takes the place of a parser's `receive_bytes`."""

    def __init__(self, parser: Any) -> None:
        self._parser, parser.receive_bytes = parser, self._receive
        self._size = b""
        self._frame: _Frame | None = None

    @property
    def room(self) -> memoryview | None:
        """The rest of a large answer. Receive into it, and tell `took` how much."""
        frame = self._frame
        return frame.view[frame.filled :] if frame and len(frame.view) >= LARGE else None

    def took(self, count: int) -> None:
        assert self._frame
        self._frame.filled += count

    def _receive(self, data: bytes) -> list[Any]:
        answers, rest = [], memoryview(data)
        while rest or self._frame:
            if self._frame is None:
                wanted = _SIZE_BYTES - len(self._size)
                self._size, rest = self._size + rest[:wanted], rest[wanted:]
                if len(self._size) < _SIZE_BYTES:
                    break
                size, self._size = int.from_bytes(self._size, signed=True), b""
                self._parser._validate_frame_size(size)
                self._frame = _Frame(size)
            frame = self._frame
            part = rest[: len(frame.view) - frame.filled]
            frame.view[frame.filled :][: len(part)] = part
            frame.filled, rest = frame.filled + len(part), rest[len(part) :]
            if frame.filled < len(frame.view):
                break
            self._frame = None
            if len(frame.view) >= LARGE and self._parser.in_flight_requests:
                _leave_records_in_place(self._parser.in_flight_requests[0])
            answers.append(self._parser._process_response(frame))
        return answers


def _leave_records_in_place(header: Any) -> None:
    """The generated decoder of a fetch calls `bytes` on each partition's records."""
    if header.request_api_key == FetchRequest.API_KEY:
        kind, version = header.get_response_class(), header.request_api_version
        flexible = kind.flexible_version_q(version)
        decode = kind._struct.compiled_decode_from(version, flexible, flexible, kind[None])
        decode.__globals__["bytes"] = _copied_unless_ours


def _copied_unless_ours(view: memoryview) -> bytes | memoryview:
    return view if isinstance(view.obj, np.ndarray) and len(view) >= LARGE else bytes(view)
