"""Rewrites Avro and Protobuf as msgpack, so that msgpack's kernel can find their columns.

Messages are sorted by the schema that wrote them, and each schema is compiled once to a `Program`
that a kernel runs over its records.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import (
    ABSENT,
    KEY_START,
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.formats.kernels import MSGPACK, Part, RowKernel, Syntax
from rfm_stream.formats.kernels.packing import DEPTH, ROOM
from rfm_stream.formats.kernels.scanning import SpanCodes
from rfm_stream.formats.kernels.wrapping import find_frames
from rfm_stream.formats.schemas.base import Program, SchemaGroup, SchemaReader, Wanted
from rfm_stream.formats.schemas.frames import SCHEMA_HEADER, HeaderFramed, Schemas
from rfm_stream.reasons import MAX_MESSAGE_VALUES, Refused

_GROWTH = 10  # a byte of varint becomes nine, and a few more for its name
_MOST_BYTES = 2**26  # of the rewritten records of one block; the rest are left to the library
_MOST_FRAMES = 10_000
_PROGRAMS = 64
_HEADER = np.frombuffer(bytearray(SCHEMA_HEADER.encode()), dtype=np.uint8)

Groups = Callable[[Messages], Iterator[SchemaGroup]]  # sorts messages by their schemas


class Rewriter:
    """Rewrites a block of messages at a time, into one buffer that it uses again and again."""

    def __init__(self, groups: Groups, wanted: Wanted, max_bytes: int) -> None:
        self._groups = groups
        self._max_bytes = min(max_bytes, MAX_MESSAGE_VALUES)
        self._program_of: Callable[[SchemaReader], Program | None] = lru_cache(_PROGRAMS)(
            lambda reader: reader.program(wanted)
        )
        self._stack = np.zeros((DEPTH, 5), dtype=np.int64)
        self._out = np.empty(0, dtype=np.uint8)

    def kernel(self) -> RowKernel:
        return RowKernel(Syntax(MSGPACK), lambda name: [name], self._parts, format="msgpack")

    def _parts(self, messages: Messages) -> list[Part]:
        return [part for _, part in self.by_schema(messages)]

    def by_schema(self, messages: Messages) -> list[tuple[SchemaReader, Part]]:
        """Return the rewritten messages of each schema. They are good until the next call."""
        work = []
        size = _GROWTH * len(messages.data)
        for group in self._groups(messages):
            program = self._program_of(group.reader)
            if program is not None:
                work.append((group, program))
                size += (len(group.spans) + 2) * (len(program.text) + ROOM)  # for the names

        size = min(size, _MOST_BYTES)
        if len(self._out) < size:
            self._out = np.empty(size, dtype=np.uint8)

        parts = []
        end = 0
        for group, program in work:
            self._leave_out_large(messages, group)
            end = program.run(
                program.steps, program.text, messages.data, group.spans, self._stack, self._out, end
            )
            parts.append((group.reader, Part(group.chosen, self._out[:end], group.spans)))
        return parts

    def _leave_out_large(self, messages: Messages, group: SchemaGroup) -> None:
        if len(messages.data) <= self._max_bytes:
            return
        whole = messages.spans if group.chosen is None else messages.spans[group.chosen]
        is_too_large = whole[:, VALUE_END] - whole[:, VALUE_START] > self._max_bytes
        group.spans[is_too_large, VALUE_START] = ABSENT


class FrameGroups:
    """Sorts messages by their frames. `has_paths` is for Protobuf, whose frames are longer."""

    def __init__(self, schemas: Schemas, has_paths: bool) -> None:
        self._schemas = schemas
        self._has_paths = has_paths
        self._frames: list[bytes] = []  # by their codes
        self._codes = SpanCodes(self._code_of)

    def __call__(self, messages: Messages) -> Iterator[SchemaGroup]:
        codes, spans = self._find_frames(messages)
        distinct = np.flatnonzero(np.bincount(codes)).tolist()
        for code in distinct:
            frame = self._frames[code]
            try:
                reader, size = self._schemas.reader_of(frame)
            except Refused:
                continue  # the library's path says why
            if size != len(frame):
                continue

            if len(distinct) == 1:
                yield SchemaGroup(reader, None, spans)
            else:
                chosen = np.flatnonzero(codes == code)
                yield SchemaGroup(reader, chosen, spans[chosen])

    def _find_frames(self, messages: Messages) -> tuple[Ints, Ints]:
        """Return the code of each message's frame, and the spans of the records after them."""
        if len(self._frames) > _MOST_FRAMES:
            self._frames = []
            self._codes = SpanCodes(self._code_of)

        spans = messages.spans.copy()
        headers = np.empty((0, 2), dtype=np.int64) if messages.headers is None else messages.headers
        # The kernel marks each frame in the place of its message's key.
        find_frames(messages.data, spans, np.ascontiguousarray(headers), _HEADER, self._has_paths)
        return self._codes.codes(messages.data, spans, KEY_START), spans

    def _code_of(self, scope: int, frame: bytes | None) -> int:
        self._frames.append(HeaderFramed(frame or b""))
        return len(self._frames) - 1
