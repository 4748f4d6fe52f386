"""Read records that have a schema by the kernel of msgpack, as which they are first rewritten."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.kernels import Part, RowKernel, msgpack_rows, plan, splitting
from rfm_stream.formats.kernels.packing import DEPTH, ROOM
from rfm_stream.formats.kernels.scanning import SpanCodes
from rfm_stream.formats.kernels.wrapping import find_frames
from rfm_stream.formats.schemas.base import Program, SchemaReader, Wanted
from rfm_stream.formats.schemas.frames import SCHEMA_HEADER, HeaderFramed, Schemas
from rfm_stream.reasons import MAX_MESSAGE_VALUES, Refused

_GROWTH = 10  # a byte of varint becomes nine, and a few more for its name
_MOST_BYTES = 2**26  # of the rewritten records of one block; the rest are left to the library
_MOST_FRAMES = 10_000
_PROGRAMS = 64
_HEADER = np.frombuffer(bytearray(SCHEMA_HEADER.encode()), dtype=np.uint8)

# For each schema among some messages: its reader, their indices (None for all), their records.
Groups = Callable[[Messages], Iterator[tuple[SchemaReader, Ints | None, Ints]]]


class Rewriter:
    def __init__(self, groups: Groups, wanted: Wanted, max_bytes: int) -> None:
        self._groups, self._max_bytes = groups, min(max_bytes, MAX_MESSAGE_VALUES)
        self._program_of: Callable[[SchemaReader], Program | None] = lru_cache(_PROGRAMS)(
            lambda reader: reader.program(wanted)
        )
        self._stack = np.zeros((DEPTH, 5), dtype=np.int64)
        self._out = np.empty(0, dtype=np.uint8)

    def kernel(self) -> RowKernel:
        read, split = msgpack_rows.read_msgpack, splitting.split_msgpack_batches
        return RowKernel(
            read, (plan.new_stack(),), lambda name: [name], split, self._parts, "msgpack"
        )

    def _parts(self, messages: Messages) -> list[Part]:
        return [part for _, part in self.by_schema(messages)]

    def by_schema(self, messages: Messages) -> list[tuple[SchemaReader, Part]]:
        """The parts are good until the next call."""
        work = [
            (program, reader, chosen, spans)
            for reader, chosen, spans in self._groups(messages)
            if (program := self._program_of(reader))
        ]
        names = sum((len(spans) + 2) * (len(program.text) + ROOM) for program, *_, spans in work)
        size = min(_GROWTH * len(messages.data) + names, _MOST_BYTES)
        if len(self._out) < size:
            self._out = np.empty(size, dtype=np.uint8)
        parts, to = [], 0
        for program, reader, chosen, spans in work:
            whole = messages.spans if chosen is None else messages.spans[chosen]
            if len(messages.data) > self._max_bytes:
                spans[whole[:, 2] - whole[:, 1] > self._max_bytes, 1] = ABSENT
            to = program.run(
                program.steps, program.text, messages.data, spans, self._stack, self._out, to
            )
            parts.append((reader, Part(chosen, self._out[:to], spans)))
        return parts


class FrameGroups:
    """Sorts messages by their frames. `has_paths` is for Protobuf, whose frames are longer."""

    def __init__(self, schemas: Schemas, has_paths: bool) -> None:
        self._schemas, self._has_paths = schemas, has_paths
        self._frames: list[bytes] = []
        self._codes = SpanCodes(self._code_of)

    def _code_of(self, scope: int, frame: bytes | None) -> int:
        self._frames.append(HeaderFramed(frame or b""))
        return len(self._frames) - 1

    def __call__(self, messages: Messages) -> Iterator[tuple[SchemaReader, Ints | None, Ints]]:
        if len(self._frames) > _MOST_FRAMES:
            self._frames, self._codes = [], SpanCodes(self._code_of)
        spans = messages.spans.copy()
        headers = np.empty((0, 2), dtype=np.int64) if messages.headers is None else messages.headers
        find_frames(messages.data, spans, np.ascontiguousarray(headers), _HEADER, self._has_paths)
        codes = self._codes.codes(messages.data, spans, 3)
        distinct = np.flatnonzero(np.bincount(codes)).tolist()
        for code in distinct:
            with suppress(Refused):  # the library's path says why
                reader, size = self._schemas.reader_of(self._frames[code])
                if size == len(self._frames[code]):
                    chosen = np.flatnonzero(codes == code) if len(distinct) > 1 else None
                    yield reader, chosen, spans if chosen is None else spans[chosen]
