"""Fetch requests on a plain socket, with no record looked at: all that the broker can give."""

import socket
import struct

_FETCH, _VERSION, _MOST_BYTES = 1, 4, 8 << 20
_BATCH = struct.Struct(">qi11xi")  # its first offset, its length, and its last record's distance


def drain(servers: str, topic: str, count: int) -> None:
    host, port = servers.split(":")
    name = struct.pack(">h", len(topic)) + topic.encode()
    buffer, offset = memoryview(bytearray(2 * _MOST_BYTES)), 0
    with socket.create_connection((host, int(port))) as connection:
        while offset < count:
            request = struct.pack(">hhihiiiibi", _FETCH, _VERSION, 0, -1, -1, 0, 1, 2**30, 0, 1)
            request += name + struct.pack(">iiqi", 1, 0, offset, _MOST_BYTES)
            connection.sendall(struct.pack(">i", len(request)) + request)
            size = int.from_bytes(connection.recv(4, socket.MSG_WAITALL))
            assert connection.recv_into(buffer, size, socket.MSG_WAITALL) == size
            at, before = 12 + len(name) + 34, offset  # past the headers of the one partition
            while at + _BATCH.size <= size:
                first, length, last = _BATCH.unpack_from(buffer, at)
                if (at := at + 12 + length) <= size:
                    offset = first + last + 1
            assert offset > before, "the broker gave no whole batch"
