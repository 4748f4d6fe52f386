"""Find where each slot of a message lands in the records that the reference path makes of it.

A copy of the message gets a mark in each slot: a number that is unlikely in real data, and that
tells the slot's index. The copy is parsed as any message is, and its records are searched for the
marks. The answer holds for every message with the same skeleton.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from rfm_stream.formats.kernels import RecordArray
from rfm_stream.formats.kernels.parsers.table import (
    FIXED_DOUBLE,
    FIXED_INTEGER,
    ODD_TEXT,
    TEXT,
)
from rfm_stream.shaping.records.unfolding import opened

_FIRST_MARK = 730_100_000
_MOST_MARKS = 2**20
_FIRST_OF_SKELETON = int(ODD_TEXT)  # fields of this kind and later ones are no slots


class MessageField(NamedTuple):
    """A field as the parser found it, with its places counted from the message's start."""

    kind: int
    start: int
    end: int
    text_start: int
    text_end: int

    @property
    def is_slot(self) -> bool:
        return self.kind < _FIRST_OF_SKELETON


def message_fields(fields: RecordArray, message_start: int) -> list[MessageField]:
    """Copy one message's fields out of a parser's table."""
    columns = [fields["kind"].tolist()]
    for place in ("start", "end", "text_start", "text_end"):
        columns.append((fields[place] - message_start).tolist())
    return list(map(MessageField, *columns))


def marked(raw: bytes, fields: Sequence[MessageField], is_msgpack: bool) -> bytes:
    """A copy of a message with a mark in each slot."""
    parts = []
    at = 0
    for mark, field in enumerate(fields, _FIRST_MARK):
        if not field.is_slot:
            continue
        if is_msgpack:  # a token holds its own size, so all of it is replaced
            parts.append(raw[at : field.start])
            parts.append(msgpack.packb(str(mark) if field.kind == TEXT else mark))
            at = field.end
        else:
            parts.append(raw[at : field.text_start])
            parts.append(_spelt(mark, field.kind))
            at = field.text_end
    parts.append(raw[at:])
    return b"".join(parts)


def _spelt(mark: int, kind: int) -> bytes:
    if kind == FIXED_INTEGER:
        return struct.pack("<q", mark)
    if kind == FIXED_DOUBLE:
        return struct.pack("<d", mark)
    return b"%d" % mark


def slots_in(value: Any) -> Any:
    """A copy of a marked message's records, with a slot's index for each mark, and else None."""
    if isinstance(value, str):
        value = opened(value)
    if isinstance(value, dict):
        return {name: slots_in(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [slots_in(item) for item in value]

    try:
        slot = float(value) - _FIRST_MARK
    except (ValueError, TypeError, OverflowError):
        return None
    if 0 <= slot < _MOST_MARKS and slot.is_integer():
        return int(slot)
    return None
