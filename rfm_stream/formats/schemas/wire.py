"""Protobuf's wire format without a schema: enough to recognise it, and to cut a file of it."""

from collections.abc import Iterator
from typing import NamedTuple

# The wire types.
VARINT = 0
FIXED64 = 1
SIZED = 2
FIXED32 = 5

_LONGEST_VARINT = 10


class WireField(NamedTuple):
    number: int
    wire_type: int
    data: bytes


def varint(raw: bytes | memoryview, at: int) -> tuple[int, int]:
    """Return the varint at `at`, and its end. Raises `ValueError` if it is cut short."""
    value = 0
    for size, byte in enumerate(raw[at : at + _LONGEST_VARINT]):
        value |= (byte & 0x7F) << (7 * size)
        if byte < 0x80:
            return value, at + size + 1
    raise ValueError


def wire_fields(raw: bytes) -> Iterator[WireField]:
    """Yield the fields of a message. Raises `ValueError` where it is no message."""
    end = 0
    while end < len(raw):
        tag, start = varint(raw, end)
        number, wire_type = divmod(tag, 8)
        if wire_type == SIZED:
            size, start = varint(raw, start)
            end = start + size
        elif wire_type == VARINT:
            _, end = varint(raw, start)
        elif wire_type == FIXED64:
            end = start + 8
        elif wire_type == FIXED32:
            end = start + 4
        else:
            raise ValueError

        if not number or end > len(raw):
            raise ValueError
        yield WireField(number, wire_type, raw[start:end])
