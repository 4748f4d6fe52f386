"""Follow a message's slots through the reference path, to see what each is used for.

`marking` tells where each slot lands in the message's records. Here the value in that place is
swapped for a *traced* one: an equal string or number that also knows its slot. The records then go
through the reference path as usual. Where a traced value comes out as a sample's value or time, a
kernel can take that from the slot. And if a producer's description so much as compares or tests a
traced value, it notes that, since a different value might have been read in another way.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any
from uuid import UUID

import msgpack

from rfm_stream.formats.kernels.parsers.table import FIXED_DOUBLE, FIXED_INTEGER, PACKED, TEXT
from rfm_stream.formats.samples.kernels.cells import MOST_DECIMALS
from rfm_stream.formats.samples.kernels.filling import NOT_SCALED
from rfm_stream.formats.samples.kernels.times import ANY_LENGTH, WITH_NANOS
from rfm_stream.formats.samples.marking import MessageField
from rfm_stream.reasons import Refused
from rfm_stream.shaping.producers.base import Quotient
from rfm_stream.shaping.records.unfolding import opened
from rfm_stream.shaping.times import read_time


class Traced:
    """A string or a number that came from a slot. It is mixed into `str`, `int` and `float`."""

    slot: int
    plain: Any  # what the reference path has in its place
    scale = NOT_SCALED  # of a decimal in base64
    length = ANY_LENGTH  # of a time whose unit is declared, so that its size must not change
    is_examined = False  # it has been compared, hashed or tested for truth

    @property
    def slots(self) -> range:
        """Its own slot, and the next one too if that holds its nanoseconds."""
        count = 2 if self.length == WITH_NANOS else 1
        return range(self.slot, self.slot + count)


def _noting(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method so that a call counts as examining the value."""

    def examine(self: Traced, *others: Any) -> Any:
        self.is_examined = True
        return method(self, *others)

    return examine


class _TracedText(Traced, str):
    __eq__ = _noting(str.__eq__)
    __ne__ = _noting(str.__ne__)
    __hash__ = _noting(str.__hash__)
    __bool__ = _noting(lambda text: len(text) > 0)


class _TracedInteger(Traced, int):
    __eq__ = _noting(int.__eq__)
    __ne__ = _noting(int.__ne__)
    __hash__ = _noting(int.__hash__)
    __bool__ = _noting(int.__bool__)


class _TracedFloat(Traced, float):
    __eq__ = _noting(float.__eq__)
    __ne__ = _noting(float.__ne__)
    __hash__ = _noting(float.__hash__)
    __bool__ = _noting(float.__bool__)


_TRACED_TYPES: dict[type, Callable[[Any], Traced]] = {
    str: _TracedText,
    int: _TracedInteger,
    float: _TracedFloat,
}


class Tracer:
    """Swaps traced values into the records of one message.

    A value is swapped only if a kernel, which has the slot's bytes alone, would read the same one.
    Any other stays as it is, and its slot then counts as part of the series' name.
    """

    def __init__(self, raw: bytes, fields: Sequence[MessageField], zone: tzinfo) -> None:
        self._raw = raw
        self._fields = fields
        self._zone = zone
        self.leaves: list[Traced] = []  # all that it has swapped in
        self.has_opened = False  # JSON in a string, which the reference path may leave as text

    def traced(self, value: Any, slots: Any) -> Any:
        """A copy of some records. `slots` is what `slots_in` gave for the message's skeleton."""
        if type(slots) is int:
            is_slot = slots < len(self._fields) and self._fields[slots].is_slot
            return self._leaf(value, slots) if is_slot else value
        if isinstance(value, datetime) and isinstance(slots, dict):
            return self._protobuf_timestamp(value, slots)

        container = value
        if slots and isinstance(value, str):
            container = opened(value)
            self.has_opened |= container is not value
        if isinstance(container, dict) and isinstance(slots, dict):
            return {name: self.traced(inner, slots.get(name)) for name, inner in container.items()}
        if isinstance(container, list) and isinstance(slots, list) and len(container) == len(slots):
            return list(map(self.traced, container, slots))
        return value

    def _leaf(self, value: Any, slot: int) -> Any:
        """The traced form of the value that came from a slot, or else the value itself."""
        kind = self._fields[slot].kind
        text = self._text(slot)
        if isinstance(value, Decimal) and kind == TEXT:
            return self._base64_decimal(value, slot)
        if isinstance(value, datetime) and kind != TEXT and text.isdigit():
            return self._declared_time(value, text, slot)

        stand_in = value
        if kind == PACKED:
            if isinstance(value, Decimal):
                stand_in = float(value)
            is_same = _is_same_number(stand_in, self._unpacked(slot))
        elif isinstance(value, UUID):
            stand_in = text
            is_same = str(value) == text
        elif isinstance(value, str):  # OTLP's records spell their 64-bit numbers as text
            is_same = kind in (FIXED_INTEGER, FIXED_DOUBLE) or value == text
        else:
            is_same = kind != TEXT or _number(text) == value

        if is_same and type(stand_in) in _TRACED_TYPES:
            return self._swapped(value, stand_in, slot)
        return value

    def _base64_decimal(self, value: Decimal, slot: int) -> Any:
        """Kafka Connect's decimal, whose scale is in the envelope's schema."""
        scale = -int(value.as_tuple().exponent)
        if not 0 <= scale <= MOST_DECIMALS:
            return value
        leaf = self._swapped(value, float(value), slot)
        leaf.scale = scale
        return leaf

    def _declared_time(self, value: datetime, digits: str, slot: int) -> Any:
        """A number that a schema calls a time. A kernel would tell its unit by its size."""
        is_utc = (value.tzinfo or self._zone) is UTC
        if not is_utc or _time(digits) != _time(value):
            return value
        leaf = self._swapped(value, int(digits), slot)
        leaf.length = len(digits)
        return leaf

    def _protobuf_timestamp(self, value: datetime, slots: dict[str, Any]) -> Any:
        """A time that came from two slots in a row, its seconds and its nanoseconds."""
        slot = slots.get("seconds")
        if type(slot) is not int or slots != {"seconds": slot, "nanos": slot + 1}:
            return value
        seconds = self._unpacked(slot)
        nanos = self._unpacked(slot + 1)
        if _time(value) != seconds * 10**6 + nanos // 1000:
            return value
        leaf = self._swapped(value, seconds, slot)
        leaf.length = WITH_NANOS
        return leaf

    def _text(self, slot: int) -> str:
        field = self._fields[slot]
        if field.kind == PACKED:
            return str(self._unpacked(slot))
        return self._raw[field.text_start : field.text_end].decode("latin-1")

    def _unpacked(self, slot: int) -> Any:
        field = self._fields[slot]
        return msgpack.unpackb(self._raw[field.start : field.end])

    def _swapped(self, value: Any, stand_in: str | float, slot: int) -> Traced:
        leaf = _TRACED_TYPES[type(stand_in)](stand_in)
        leaf.slot = slot
        leaf.plain = value
        self.leaves.append(leaf)
        return leaf


def untraced(cells: Sequence[Any]) -> list[Any]:
    """The cells that the reference path would have had without tracing."""
    return [cell.plain if isinstance(cell, Traced) else cell for cell in cells]


def leaves_in(value: Any) -> Iterator[Traced]:
    """The traced values in a value, however deep."""
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, Quotient):
        yield from leaves_in(value.parts)
    elif isinstance(value, dict):
        yield from leaves_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from leaves_in(item)


def _is_same_number(value: Any, number: float) -> bool:
    if isinstance(value, float) and math.isnan(value):
        return math.isnan(number)
    return bool(value == number)


def _time(value: Any) -> int | None:
    try:
        return read_time(value)
    except Refused:
        return None


def _number(text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return math.nan
