"""Drive the kernels that turn messages into rows, and give spans of bytes their codes."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.blocks import ABSENT, POSITION, SPAN_COLUMNS, VALUE_END, VALUE_START
from rfm_stream.formats.kernels import CSV, F64, JSON, MSGPACK, Part, RowKernel
from rfm_stream.formats.kernels.doubles import read_f64, read_packed_doubles
from rfm_stream.formats.kernels.names import UNKNOWN, Names, find_spans
from rfm_stream.formats.kernels.parsers.running import parsed_rounds
from rfm_stream.formats.kernels.plan import ScanPlan, make_plan
from rfm_stream.formats.kernels.rows import (
    IS_BATCH,
    PARTIAL,
    READ,
    UNREAD,
    RowOutput,
    rows_from_documents,
    rows_from_lines,
)
from rfm_stream.formats.kernels.splitting import split_json_batches, split_msgpack_batches
from rfm_stream.formats.options import Layout
from rfm_stream.reasons import MAX_MESSAGE_VALUES

_PLANS = 16  # one for each set of scales that is in use
_FIRST_NEW_SPANS = 2048


class Scanned(NamedTuple):
    """Rows in the order of their messages, except that those of batches come last."""

    rows: Floats
    owners: Ints | None  # each row's message; None when every message gave one row
    labels: Ints  # the start and end of each of a row's labels
    gaps: Ints  # the rows that have an odd cell


class Scanner:
    """Reads the rows of one layout. A message that is declined simply owns no row."""

    def __init__(
        self, kernel: RowKernel, layout: Layout, labels: Sequence[str], max_bytes: int
    ) -> None:
        self._syntax = kernel.syntax
        self._width = len(layout.columns)
        self._label_count = len(labels)
        self._max_bytes = min(max_bytes, MAX_MESSAGE_VALUES)
        self._plan_for = lru_cache(_PLANS)(partial(make_plan, layout, labels, kernel.spellings))
        is_plain_array = bool(layout.places) and not labels
        self._may_be_packed_doubles = kernel.syntax.format == MSGPACK and is_plain_array

    def scan(self, part: Part) -> Scanned:
        plan = self._plan_for(part.scales)
        chosen = self._of_fitting_size(part)
        spans = part.spans if chosen is None else part.spans[chosen]
        output = self._read(plan, part.data, spans)
        if (output.outcomes == READ).all():
            return Scanned(output.rows, chosen, output.labels, np.empty(0, dtype=np.int64))

        owners = chosen
        were_read = np.flatnonzero(output.outcomes >= READ)
        if len(were_read) < len(spans):
            batches = np.flatnonzero(output.outcomes == IS_BATCH)
            output = _rows_of(output, were_read)
            owners = were_read
            if len(batches):
                inner, batch_of = self._read_batches(plan, part.data, spans[batches])
                output = _joined(output, inner)
                owners = np.concatenate([owners, batches[batch_of]])
            if chosen is not None:
                owners = chosen[owners]
        gaps = np.flatnonzero(output.outcomes == PARTIAL)
        return Scanned(output.rows, owners, output.labels, gaps)

    def _of_fitting_size(self, part: Part) -> Ints | None:
        """The messages that are worth reading, or None for all.

        A value takes a byte at least. Leaving out messages that are too short for a row bounds the
        matrix by the size of the input.
        """
        size = len(part.data)
        if len(part.spans) * self._width <= size <= self._max_bytes:
            return None
        sizes = part.spans[:, VALUE_END] - part.spans[:, VALUE_START]
        fits = (self._width <= sizes) & (sizes <= self._max_bytes)
        return None if fits.all() else np.flatnonzero(fits)

    def _read_batches(self, plan: ScanPlan, data: Bytes, batches: Ints) -> tuple[RowOutput, Ints]:
        """The rows of those batches of which every row was read, and the batch of each."""
        most_rows = int((batches[:, VALUE_END] - batches[:, VALUE_START]).sum()) // (
            self._width + 1
        )
        spans = np.empty((most_rows, SPAN_COLUMNS), dtype=np.int64)
        split = split_json_batches if self._syntax.format == JSON else split_msgpack_batches
        spans = spans[: split(data, batches, spans)]
        output = self._read(plan, data, spans)

        batch_of = spans[:, POSITION]
        is_whole = np.ones(len(batches), dtype=np.bool_)
        is_whole[batch_of[output.outcomes < READ]] = False
        kept = np.flatnonzero(is_whole[batch_of])
        return _rows_of(output, kept), batch_of[kept]

    def _read(self, plan: ScanPlan, data: Bytes, spans: Ints) -> RowOutput:
        output = RowOutput(
            rows=np.empty((len(spans), self._width)),
            labels=np.full((len(spans), 2 * self._label_count), ABSENT, dtype=np.int64),
            outcomes=np.full(len(spans), UNREAD, dtype=np.uint8),
        )
        if self._syntax.format == F64:
            read_f64(plan, data, spans, output)
            return output

        done = 0
        if self._may_be_packed_doubles:
            done = read_packed_doubles(plan, data, spans, output)
        rest = output.part(slice(done, None))
        take_rows = rows_from_lines if self._syntax.format == CSV else rows_from_documents
        for chosen, table in parsed_rounds(data, spans[done:], self._syntax):
            take_rows(plan, data, table, rest.part(chosen))
        return output


def _rows_of(output: RowOutput, chosen: Ints) -> RowOutput:
    return RowOutput._make(array.take(chosen, 0) for array in output)


def _joined(first: RowOutput, second: RowOutput) -> RowOutput:
    return RowOutput(
        rows=np.concatenate([first.rows, second.rows]),
        labels=np.concatenate([first.labels, second.labels]),
        outcomes=np.concatenate([first.outcomes, second.outcomes]),
    )


class SpanCodes:
    """Remembers a code for each scope and span of bytes, so that Python sees each only once."""

    def __init__(self, code_of: Callable[[int, bytes | None], int]) -> None:
        """`code_of` is given None for a span that is absent, and never gives `UNKNOWN`."""
        self._code_of = code_of
        self._names = Names()

    @property
    def size(self) -> int:
        """The bytes of memory that it takes."""
        return self._names.nbytes

    def codes(self, data: Bytes, spans: Ints, column: int, scopes: Ints | None = None) -> Ints:
        """The code of a span of each row, which starts at `column` and ends at the next."""
        codes = np.empty(len(spans), dtype=np.int64)
        if scopes is None:
            scopes = np.empty(0, dtype=np.int64)
        while find_spans(self._names.arrays, data, spans, column, scopes, codes):
            # Only a few are learnt at first, since most of the rest are likely to repeat them.
            most = max(_FIRST_NEW_SPANS, 2 * self._names.count)
            new = np.flatnonzero(codes == UNKNOWN)[:most]
            new_scopes = scopes[new].tolist() if len(scopes) else [0] * len(new)
            self._learn(data.data, spans[new, column : column + 2].tolist(), new_scopes)
        return codes

    def _learn(self, data: memoryview, spans: list[list[int]], scopes: list[int]) -> None:
        codes: dict[tuple[int, bytes | None], int] = {}
        for scope, (start, end) in zip(scopes, spans, strict=True):
            raw = None if start < 0 else bytes(data[start:end])
            if (scope, raw) not in codes:
                codes[scope, raw] = self._code_of(scope, raw)
        self._names.add(codes)
