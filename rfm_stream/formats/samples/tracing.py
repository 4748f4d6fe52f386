"""Follow a message's slots through the reference path, to see what each is used for.

The message is parsed a second time with a mark in each slot, which shows where the slot lands in
the records. The value there is swapped for one that knows its slot, and that notes whether a
producer's description looks at it.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any
from uuid import UUID

import msgpack

from rfm_stream.formats.samples.kernels.cells import MOST_DECIMALS
from rfm_stream.formats.samples.kernels.packed import WITH_NANOS
from rfm_stream.formats.samples.kernels.slots import FIXED_DOUBLE, FIXED_INTEGER, PACKED, TEXT
from rfm_stream.reasons import Refused
from rfm_stream.shaping.producers.base import Quotient
from rfm_stream.shaping.records.unfolding import opened
from rfm_stream.shaping.times import read_time

Slot = Sequence[int]  # start, end and kind, in the message

_FIRST_MARK = 730_100_000
_FIXED = {FIXED_INTEGER: "<q", FIXED_DOUBLE: "<d"}


class Traced:
    slot: int
    plain: Any  # what the reference path has in its place
    scale = -1  # of a decimal in base64
    length = 0  # of a time whose unit is declared, so that its size must not change
    is_examined = False

    @property
    def slots(self) -> range:
        return range(self.slot, self.slot + 1 + (self.length == WITH_NANOS))


def _examining(kind: type, method: str) -> Callable[..., Any]:
    def examine(self: Traced, *others: Any) -> Any:
        self.is_examined = True
        return getattr(kind, method, lambda text: len(text) > 0)(self, *others)

    return examine


_METHODS = "__eq__", "__ne__", "__hash__", "__bool__"
_TRACED = {
    kind: type("Traced", (Traced, kind), {name: _examining(kind, name) for name in _METHODS})
    for kind in (str, int, float)
}


def marked(raw: bytes, slots: Sequence[Slot]) -> bytes:
    parts, at = list[bytes](), 0
    for mark, (start, end, kind) in enumerate(slots, _FIRST_MARK):
        parts += raw[at:start], struct.pack(_FIXED[kind], mark) if kind in _FIXED else b"%d" % mark
        at = end
    return b"".join([*parts, raw[at:]])


def marked_msgpack(raw: bytes, slots: Sequence[Slot], tokens: Sequence[int]) -> bytes:
    parts, at = list[bytes](), 0
    for mark, (token, (_, end, kind)) in enumerate(zip(tokens, slots, strict=True), _FIRST_MARK):
        parts += raw[at:token], msgpack.packb(str(mark) if kind == TEXT else mark)
        at = end
    return b"".join([*parts, raw[at:]])


def slots_in(records: Any) -> Any:
    """The records of a marked message, with each slot's index where it landed. None elsewhere."""
    if isinstance(records, str):
        records = opened(records)
    if isinstance(records, dict):
        return {name: slots_in(each) for name, each in records.items()}
    if isinstance(records, list):
        return [slots_in(each) for each in records]
    with suppress(ValueError, TypeError, OverflowError):
        index = float(records) - _FIRST_MARK
        return int(index) if 0 <= index < 2**20 and index.is_integer() else None
    return None


class Tracer:
    """For one message. `leaves` are the values that it has swapped in."""

    def __init__(self, raw: bytes, slots: Sequence[Slot], zone: tzinfo) -> None:
        self._raw, self._slots, self._zone = raw, slots, zone
        self.leaves: list[Traced] = []
        self.has_opened = False  # JSON in a string, which the reference path may leave as text

    def traced(self, value: Any, places: Any) -> Any:
        """`places` is what `slots_in` gave for a message with the same skeleton."""
        if type(places) is int:
            return self._leaf(value, places) if places < len(self._slots) else value
        if isinstance(value, datetime) and isinstance(places, dict):
            return self._timestamp(value, places)
        inner = opened(value) if places and isinstance(value, str) else value
        self.has_opened |= inner is not value
        if isinstance(inner, dict) and isinstance(places, dict):
            return {name: self.traced(each, places.get(name)) for name, each in inner.items()}
        if isinstance(inner, list) and isinstance(places, list) and len(inner) == len(places):
            return list(map(self.traced, inner, places))
        return value

    def _leaf(self, value: Any, slot: int) -> Any:
        """Only if the kernel, which has the slot's bytes alone, would read the same value."""
        start, end, kind = self._slots[slot]
        text = self._raw[start:end].decode("latin-1")
        stand_in, traits = value, {}
        if kind == PACKED:
            text = str(number := self._packed(slot))
        if isinstance(value, Decimal) and kind == TEXT:
            stand_in, traits = float(value), {"scale": -int(value.as_tuple().exponent)}
            is_same = 0 <= traits["scale"] <= MOST_DECIMALS
        elif isinstance(value, datetime) and text.isdigit() and kind != TEXT:
            stand_in, traits = int(text), {"length": len(text)}
            is_same = (value.tzinfo or self._zone) is UTC and _time(text) == _time(value)
        elif kind == PACKED:
            stand_in = float(value) if isinstance(value, Decimal) else value
            is_same = stand_in == number or (stand_in != stand_in and number != number)
        elif isinstance(value, UUID):
            stand_in, is_same = text, str(value) == text
        elif isinstance(value, str):
            is_same = kind in _FIXED or value == text
        else:
            is_same = kind != TEXT or _number(text) == value
        if not is_same or type(stand_in) not in _TRACED:
            return value
        return self._swapped(value, stand_in, slot, **traits)

    def _timestamp(self, value: datetime, places: dict[str, Any]) -> Any:
        """Protobuf's, which is two numbers."""
        slot = places.get("seconds")
        if type(slot) is not int or places != {"seconds": slot, "nanos": slot + 1}:
            return value
        seconds, nanos = self._packed(slot), self._packed(slot + 1)
        if _time(value) != seconds * 10**6 + nanos // 1000:
            return value
        return self._swapped(value, seconds, slot, length=WITH_NANOS)

    def _packed(self, slot: int) -> Any:
        start, end, _ = self._slots[slot]
        return msgpack.unpackb(self._raw[start:end])

    def _swapped(self, value: Any, stand_in: Any, slot: int, **traits: int) -> Traced:
        leaf = _TRACED[type(stand_in)](stand_in)
        vars(leaf).update(traits, slot=slot, plain=value)
        self.leaves.append(leaf)
        return leaf


def untraced(cells: Sequence[Any]) -> list[Any]:
    return [each.plain if isinstance(each, Traced) else each for each in cells]


def leaves_in(value: Any) -> Iterator[Traced]:
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, Quotient):
        yield from leaves_in(value.parts)
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from leaves_in(each)


def _time(value: Any) -> int | None:
    with suppress(Refused):
        return read_time(value)
    return None


def _number(text: str) -> float:
    with suppress(ValueError):
        return int(text) if text.isdigit() else float(text)
    return float("nan")
