"""Run the kernel of a layout's format over messages, and give spans of bytes their codes."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.blocks import ABSENT
from rfm_stream.formats.kernels import Part, RowKernel
from rfm_stream.formats.kernels.names import UNKNOWN, Names
from rfm_stream.formats.kernels.plan import (
    BATCH,
    NONE,
    PARTIAL,
    READ,
    SEEN,
    UNREAD,
    ScanPlan,
    make_plan,
)
from rfm_stream.formats.options import Layout
from rfm_stream.reasons import MAX_MESSAGE_VALUES

_PLANS = 16  # one for each set of scales that is in use


class Scanned(NamedTuple):
    """Rows in the order of their messages, except that those of batches come last."""

    rows: Floats
    owners: Ints | None  # each row's message; None when every message gave one row
    labels: Ints  # the start and end of each of a row's labels
    gaps: Ints  # the rows that have an odd cell


class Scanner:
    def __init__(
        self, kernel: RowKernel, layout: Layout, labels: Sequence[str], max_bytes: int
    ) -> None:
        self._kernel, self._width, self._labels = kernel, len(layout.columns), len(labels)
        self._max_bytes = min(max_bytes, MAX_MESSAGE_VALUES)
        self._plan_for = lru_cache(_PLANS)(partial(make_plan, layout, labels, kernel.spellings))

    def scan(self, part: Part) -> Scanned:
        data, spans, plan, chosen = part.data, part.spans, self._plan_for(part.scales), None
        if len(data) > self._max_bytes or len(spans) * self._width > len(data):
            # A value takes a byte at least, so the matrix is bounded by the size of the input.
            sizes = spans[:, 2] - spans[:, 1]
            fits = (self._width <= sizes) & (sizes <= self._max_bytes)
            if not fits.all():
                chosen = np.flatnonzero(fits)
                spans = spans[chosen]
        rows, labels, outcomes = self._run(plan, data, spans)
        if (outcomes == READ).all():
            return Scanned(rows, chosen, labels, np.empty(0, dtype=np.int64))
        owners = np.flatnonzero(outcomes >= READ)
        if len(owners) == len(rows):
            return Scanned(rows, chosen, labels, np.flatnonzero(outcomes == PARTIAL))
        found: list[Any] = [rows.take(owners, 0), labels.take(owners, 0), outcomes[owners], owners]
        if len(batches := np.flatnonzero(outcomes == BATCH)):
            more: Any = self._scan_batches(plan, data, spans, batches)
            found = [np.concatenate(pair) for pair in zip(found, more, strict=True)]
        rows, labels, outcomes, owners = found
        owners = owners if chosen is None else chosen[owners]
        return Scanned(rows, owners, labels, np.flatnonzero(outcomes == PARTIAL))

    def _scan_batches(
        self, plan: ScanPlan, data: Bytes, spans: Ints, batches: Ints
    ) -> tuple[Floats, Ints, Bytes, Ints]:
        """The rows of those batches of which every row was read."""
        spans = spans[batches]
        most = int((spans[:, 2] - spans[:, 1]).sum()) // (self._width + 1)
        inner = np.empty((most, 5), dtype=np.int64)
        assert self._kernel.split_batches is not None
        inner = inner[: self._kernel.split_batches(data, spans, inner)]
        rows, labels, outcomes = self._run(plan, data, inner)
        batch_of = inner[:, 0]
        is_whole = np.ones(len(batches), dtype=np.bool_)
        is_whole[batch_of[outcomes < READ]] = False
        kept = np.flatnonzero(is_whole[batch_of])
        return rows.take(kept, 0), labels.take(kept, 0), outcomes[kept], batches[batch_of[kept]]

    def _run(self, plan: ScanPlan, data: Bytes, spans: Ints) -> tuple[Floats, Ints, Bytes]:
        rows = np.empty((len(spans), self._width))
        labels = np.full((len(spans), 2 * self._labels), ABSENT, dtype=np.int64)
        outcomes = np.full(len(spans), UNREAD, dtype=np.uint8)
        plan.nodes[:, SEEN] = NONE
        self._kernel.read(plan, data, spans, *self._kernel.arguments, rows, labels, outcomes)
        return rows, labels, outcomes


class SpanCodes:
    """Remembers a code for each scope and span of bytes, so that Python sees each only once."""

    def __init__(self, code_of: Callable[[int, bytes | None], int]) -> None:
        """`code_of` is given None for a span that is absent, and never gives `UNKNOWN`."""
        self._code_of = code_of
        self._names = Names()

    @property
    def size(self) -> int:
        return self._names.size + self._names.slots.nbytes

    def codes(self, data: Bytes, spans: Ints, column: int, scopes: Ints | None = None) -> Ints:
        """A span's start is in that column of its row, and its end in the next."""
        codes = np.empty(len(spans), dtype=np.int64)
        scopes = np.empty(0, dtype=np.int64) if scopes is None else scopes
        names, view = self._names, data.data
        while names.look_up(data, spans, column, scopes, codes):
            # A few at first, since most of the rest are likely to repeat them.
            new = np.flatnonzero(codes == UNKNOWN)[: max(2048, 2 * names.count)]
            within = scopes[new].tolist() if len(scopes) else [0] * len(new)
            found = dict.fromkeys(
                (scope, None if start < 0 else bytes(view[start:end]))
                for scope, (start, end) in zip(
                    within, spans[new, column : column + 2].tolist(), strict=True
                )
            )
            names.add_secret({pair: self._code_of(*pair) for pair in found})
        return codes
