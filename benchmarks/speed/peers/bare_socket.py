"""Fetch requests on a plain socket, with no record looked at: all that the broker can give."""

import socket
import struct

_FETCH = 1
_VERSION = 4
_MOST_BYTES = 8 << 20
_BATCH = struct.Struct(">qi11xi")  # its first offset, its length, and its last record's distance
_BEFORE_LENGTH_COUNTS = 12  # a batch's length leaves out these first bytes
_ANSWER_HEADERS = 46  # the bytes before the batches of one partition, besides the topic's name


def _request(topic: bytes, offset: int) -> bytes:
    # The correlation id is 0, and there is no client id.
    header = struct.pack(">hhih", _FETCH, _VERSION, 0, -1)
    # No replica, no wait, at least 1 byte and at most 2**30, and uncommitted records too.
    limits = struct.pack(">iiiib", -1, 0, 1, 2**30, 0)
    # One topic, and of it partition 0 alone.
    wanted = struct.pack(">i", 1) + topic + struct.pack(">iiqi", 1, 0, offset, _MOST_BYTES)
    request = header + limits + wanted
    return struct.pack(">i", len(request)) + request


def _next_offset(batches: memoryview) -> int:
    """The offset after the last whole batch. The broker may cut the last one short."""
    offset = None
    at = 0
    while at + _BATCH.size <= len(batches):
        first, length, last_distance = _BATCH.unpack_from(batches, at)
        at += _BEFORE_LENGTH_COUNTS + length
        if at <= len(batches):
            offset = first + last_distance + 1
    assert offset is not None, "the broker gave no whole batch"
    return offset


def drain(servers: str, topic: str, count: int) -> None:
    host, port = servers.split(":")
    name = struct.pack(">h", len(topic)) + topic.encode()
    buffer = memoryview(bytearray(2 * _MOST_BYTES))
    offset = 0
    with socket.create_connection((host, int(port))) as connection:
        while offset < count:
            connection.sendall(_request(name, offset))
            size = int.from_bytes(connection.recv(4, socket.MSG_WAITALL))
            received = connection.recv_into(buffer, size, socket.MSG_WAITALL)
            assert received == size
            offset = _next_offset(buffer[_ANSWER_HEADERS + len(name) : size])
