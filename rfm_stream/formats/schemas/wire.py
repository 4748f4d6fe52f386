"""Protobuf's wire format without a schema: enough to recognise it, and to cut a file of it."""

from collections.abc import Iterator

VARINT, FIXED64, SIZED, FIXED32 = 0, 1, 2, 5
_LONGEST_VARINT = 10


def varint(raw: bytes | memoryview, at: int) -> tuple[int, int]:
    """Its value and its end. Raises `ValueError` if it is cut short."""
    value = 0
    for size, byte in enumerate(raw[at : at + _LONGEST_VARINT]):
        value |= (byte & 0x7F) << 7 * size
        if byte < 0x80:
            return value, at + size + 1
    raise ValueError


def wire_fields(raw: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each field's number, wire type and bytes. Raises `ValueError` where it is no message."""
    at = 0
    while at < len(raw):
        tag, start = varint(raw, at)
        number, wire = divmod(tag, 8)
        if wire == SIZED:
            size, start = varint(raw, start)
            at = start + size
        elif wire == VARINT:
            at = varint(raw, start)[1]
        else:
            at = start + (8 if wire == FIXED64 else 4)
        if not number or at > len(raw) or wire not in (VARINT, FIXED64, SIZED, FIXED32):
            raise ValueError
        yield number, wire, raw[start:at]
