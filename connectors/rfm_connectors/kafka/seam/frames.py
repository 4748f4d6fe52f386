"""Receives each answer of a broker into one buffer, in which its records then stay.

On the wire an answer is a *frame*: four bytes that give its size, and then so many bytes. The
client's own parser copies a fetch five times, and holds the GIL for each copy.
"""

from typing import Any

import numpy as np
from kafka.protocol.consumer import FetchRequest
from kafka.protocol.parser import KafkaProtocol

_SIZE_BYTES = 4
LARGE = 64 * 1024  # an answer of this size or more is worth receiving in place


class _Frame:
    """One answer, with the methods of a file by which the client reads it."""

    def __init__(self, size: int) -> None:
        self.is_large = size >= LARGE
        if self.is_large:
            self.view = np.empty(size, np.uint8).data  # NumPy does not fill it with zeros first
        else:
            self.view = memoryview(bytearray(size))
        self.filled = 0
        self._read_to = 0

    def fill(self, data: memoryview) -> memoryview:
        """Take as many of these bytes as the frame still lacks, and return the rest."""
        count = min(len(data), len(self.view) - self.filled)
        self.view[self.filled : self.filled + count] = data[:count]
        self.filled += count
        return data[count:]

    def read(self, size: int | None = None) -> bytes | memoryview:
        """Return a copy of so many bytes. With no size, return all the rest as a view."""
        rest = self.view[self._read_to :]
        part = rest[:size]
        self._read_to += len(part)
        return part if size is None else bytes(part)

    def seek(self, position: int) -> None:
        self._read_to = position

    def tell(self) -> int:
        return self._read_to


class Frames:
    """Cuts a connection's bytes into answers. It replaces the parser's `receive_bytes`."""

    def __init__(self, parser: KafkaProtocol) -> None:
        self._parser = parser
        self._size_bytes = b""  # what has come of the next frame's size
        self._frame: _Frame | None = None
        parser.receive_bytes = self._receive

    @property
    def room(self) -> memoryview | None:
        """The part of a large answer that has yet to come. Receive into it, then call `took`."""
        frame = self._frame
        if frame is None or not frame.is_large:
            return None
        return frame.view[frame.filled :]

    def took(self, count: int) -> None:
        """Record that so many bytes were received into `room`."""
        assert self._frame
        self._frame.filled += count

    def _receive(self, data: bytes) -> list[Any]:
        """Add these bytes to what has come, and return the answers that are now whole."""
        answers = []
        rest = memoryview(data)
        # With no bytes given, the frame at hand may still have been completed through `room`.
        while rest or self._frame:
            if self._frame is None:
                rest = self._begin_frame(rest)
            frame = self._frame
            if frame is None:
                break

            rest = frame.fill(rest)
            if frame.filled < len(frame.view):
                break

            self._frame = None
            if frame.is_large and self._parser.in_flight_requests:
                _leave_records_in_place(self._parser.in_flight_requests[0])
            answers.append(self._parser._process_response(frame))
        return answers

    def _begin_frame(self, data: memoryview) -> memoryview:
        """Read the next frame's size and, once that is whole, make the frame. Return the rest."""
        lacking = _SIZE_BYTES - len(self._size_bytes)
        self._size_bytes += data[:lacking]
        if len(self._size_bytes) == _SIZE_BYTES:
            size = int.from_bytes(self._size_bytes, signed=True)
            self._size_bytes = b""
            self._parser._validate_frame_size(size)  # before any memory is taken for it
            self._frame = _Frame(size)
        return data[lacking:]


def _leave_records_in_place(request_header: Any) -> None:
    """Keep the decoder of a fetch from copying its records.

    That decoder is generated code, which calls `bytes` on each partition's records. It has globals
    of its own, so the name can be given another meaning for it alone.
    """
    if request_header.request_api_key != FetchRequest.API_KEY:
        return
    response_class = request_header.get_response_class()
    version = request_header.request_api_version
    flexible = response_class.flexible_version_q(version)
    decode = response_class._struct.compiled_decode_from(
        version, flexible, flexible, response_class[None]
    )
    decode.__globals__["bytes"] = _copied_unless_ours


def _copied_unless_ours(view: memoryview) -> bytes | memoryview:
    is_in_large_frame = isinstance(view.obj, np.ndarray)
    return view if is_in_large_frame and len(view) >= LARGE else bytes(view)
