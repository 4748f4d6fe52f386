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

from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.envelopes import KnownSchema
from rfm_stream.formats.kernels import Part
from rfm_stream.formats.records import folded, prefixes

_START = re.compile(rb'[ \t\r\n]*\{[ \t\r\n]*"schema"[ \t\r\n]*:[ \t\r\n]*')
_PAYLOAD = re.compile(r'[ \t\r\n]*,[ \t\r\n]*"payload"[ \t\r\n]*:')
_MOST_SCHEMAS = 16
_MOST_SCALE = 300  # past it, a double cannot hold the value
_decode = msgspec.json.Decoder().decode


class EnvelopeStarts:
    def __init__(self) -> None:
        self._schemas: dict[bytes, KnownSchema | None] = {}

    def parse(self, raw: bytes) -> dict[str, Any] | None:
        """None for another message. May raise whatever decoding JSON does."""
        if (start := self._start_of(raw)) is None:
            return None
        rest = raw[len(start) :].rstrip(b" \t\r\n")
        if not rest.endswith(b"}"):
            return None
        try:
            return {"schema": self._schemas[start], "payload": _decode(rest[:-1])}
        except msgspec.DecodeError:  # such as for a third field
            return None

    def _start_of(self, raw: bytes) -> bytes | None:
        if (opening := _START.match(raw)) is None:
            return None
        for start in self._schemas:
            if raw.startswith(start):
                return start
        try:
            text = raw.decode()
            schema, end = json.JSONDecoder().raw_decode(text, opening.end())
        except (ValueError, RecursionError):
            return None
        if (payload := _PAYLOAD.match(text, end)) is None:
            return None
        if len(self._schemas) >= _MOST_SCHEMAS:
            del self._schemas[next(iter(self._schemas))]
        start = text[: payload.end()].encode()
        self._schemas[start] = KnownSchema(schema) if isinstance(schema, dict) else None
        return start

    def parts(
        self, columns: Sequence[str], labels: Sequence[str], max_bytes: int, messages: Messages
    ) -> list[Part]:
        """The payloads of each schema, and the other messages as they are."""
        whole = [Part(None, messages.data, messages.spans)]
        if not len(messages) or not (self._schemas or self._start_of(messages.value(0) or b"")):
            return whole
        from rfm_stream.formats.kernels.wrapping import find_payloads

        spans, groups = messages.spans.copy(), np.full(len(messages), ABSENT)
        spans[spans[:, 2] - spans[:, 1] > max_bytes, 1:3] = ABSENT
        parts = []
        for group in range(_MOST_SCHEMAS):
            others = np.flatnonzero((groups == ABSENT) & (spans[:, 1] != ABSENT))
            # A few are tried, since some may be damaged.
            starts = (
                self._start_of(messages.value(at) or b"") for at in others[:: 1 + len(others) // 8]
            )
            if (start := next(filter(None, starts), None)) is None:
                break
            find_payloads(
                messages.data, spans, np.frombuffer(bytearray(start), np.uint8), group, groups
            )
            chosen = np.flatnonzero(groups == group)
            if not len(chosen):
                break
            if (scales := _scales(self._schemas[start], columns, labels)) is not None:
                is_all = len(chosen) == len(spans)
                parts.append(
                    Part(
                        None if is_all else chosen,
                        messages.data,
                        spans if is_all else spans[chosen],
                        scales,
                    )
                )
        if len(others := np.flatnonzero(groups == ABSENT)):
            parts.append(Part(others, messages.data, spans[others]))
        return parts


def _scales(
    schema: KnownSchema | None, columns: Sequence[str], labels: Sequence[str]
) -> tuple[tuple[str, int], ...] | None:
    """Of the columns that are decimals. None if a kernel could not read them all."""
    decimals = {} if schema is None else schema.decimals
    if not decimals:
        return ()
    loose = {folded(path) for path in decimals}
    scales = {
        name: scale
        for name in columns
        if (scale := decimals.get(name)) is not None and abs(scale) < _MOST_SCALE
    }
    others = (name for name in (*columns, *labels) if name in labels or name not in scales)
    is_plain = all(loose.isdisjoint(["", *prefixes(folded(name))]) for name in others)
    return tuple(scales.items()) if is_plain else None
