"""Skip the schema that Kafka Connect repeats at the start of every JSON message.

It is most of a message, and changes only with its table. So each is parsed once, and a message that
starts with the same bytes is read from its payload on.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import (
    ABSENT,
    VALUE_BOUNDS,
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.formats.envelopes import KnownSchema
from rfm_stream.formats.kernels import Part
from rfm_stream.formats.records import folded, prefixes

_START = re.compile(rb'[ \t\r\n]*\{[ \t\r\n]*"schema"[ \t\r\n]*:[ \t\r\n]*')
_PAYLOAD = re.compile(r'[ \t\r\n]*,[ \t\r\n]*"payload"[ \t\r\n]*:')
_MOST_SCHEMAS = 16
_MOST_SCALE = 300  # past it, a double cannot hold the value
_decode = msgspec.json.Decoder().decode


class EnvelopeStarts:
    """Remembers the last few schemas, each by the bytes that go before its payloads."""

    def __init__(self) -> None:
        self._schemas: dict[bytes, KnownSchema | None] = {}

    def parse(self, raw: bytes) -> dict[str, Any] | None:
        """Return an envelope, or None for another message. May raise what JSON's decoder does."""
        start = self._start_of(raw)
        if start is None:
            return None
        rest = raw[len(start) :].rstrip(b" \t\r\n")
        if not rest.endswith(b"}"):
            return None
        try:
            return {"schema": self._schemas[start], "payload": _decode(rest[:-1])}
        except msgspec.DecodeError:  # such as for a third field
            return None

    def parts(
        self, columns: Sequence[str], labels: Sequence[str], max_bytes: int, messages: Messages
    ) -> list[Part]:
        """Sort messages for a kernel: the payloads of each schema, and the others as they are."""
        if not len(messages) or not (self._schemas or self._start_of(messages.value(0) or b"")):
            return [Part(None, messages.data, messages.spans)]
        from rfm_stream.formats.kernels.wrapping import find_payloads

        spans = messages.spans.copy()
        is_too_large = spans[:, VALUE_END] - spans[:, VALUE_START] > max_bytes
        spans[is_too_large, VALUE_BOUNDS] = ABSENT
        groups = np.full(len(messages), ABSENT)

        parts = []
        for group in range(_MOST_SCHEMAS):
            unsorted = np.flatnonzero((groups == ABSENT) & (spans[:, VALUE_START] != ABSENT))
            start = self._some_start(messages, unsorted)
            if start is None:
                break
            start_bytes = np.frombuffer(bytearray(start), np.uint8)
            find_payloads(messages.data, spans, start_bytes, group, groups)
            chosen = np.flatnonzero(groups == group)
            if not len(chosen):
                break

            scales = _scales(self._schemas[start], columns, labels)
            if scales is None:
                continue  # these are in no part, and so are left to Python
            if len(chosen) == len(spans):
                parts.append(Part(None, messages.data, spans, scales))
            else:
                parts.append(Part(chosen, messages.data, spans[chosen], scales))

        others = np.flatnonzero(groups == ABSENT)
        if len(others):
            parts.append(Part(others, messages.data, spans[others]))
        return parts

    def _some_start(self, messages: Messages, indices: Ints) -> bytes | None:
        """Return the start of one of these messages. A few are tried, since some may be damaged."""
        for index in indices[:: 1 + len(indices) // 8]:
            if start := self._start_of(messages.value(index) or b""):
                return start
        return None

    def _start_of(self, raw: bytes) -> bytes | None:
        """Return an envelope's bytes up to its payload, and learn its schema if that is new."""
        opening = _START.match(raw)
        if opening is None:
            return None
        for start in self._schemas:
            if raw.startswith(start):
                return start

        try:
            text = raw.decode()
            schema, end = json.JSONDecoder().raw_decode(text, opening.end())
        except (ValueError, RecursionError):
            return None
        payload = _PAYLOAD.match(text, end)
        if payload is None:
            return None

        if len(self._schemas) >= _MOST_SCHEMAS:
            oldest = next(iter(self._schemas))
            del self._schemas[oldest]
        start = text[: payload.end()].encode()
        self._schemas[start] = KnownSchema(schema) if isinstance(schema, dict) else None
        return start


def _scales(
    schema: KnownSchema | None, columns: Sequence[str], labels: Sequence[str]
) -> tuple[tuple[str, int], ...] | None:
    """Return the scale of each column that is a decimal, or None if a kernel cannot read them."""
    if schema is None or not schema.decimals:
        return ()

    scales = {}
    for name in columns:
        scale = schema.decimals.get(name)
        if scale is not None and abs(scale) < _MOST_SCALE:
            scales[name] = scale

    # No other wanted field may be a decimal, under whatever spelling, or lie inside one.
    decimal_paths = {folded(path) for path in schema.decimals}
    for name in (*columns, *labels):
        is_scaled = name in scales and name not in labels
        if not is_scaled and not decimal_paths.isdisjoint(["", *prefixes(folded(name))]):
            return None
    return tuple(scales.items())
