"""Run the kernel of a layout's format over messages, and give their keys codes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.blocks import ABSENT
from rfm_stream.formats.kernels import RowKernel
from rfm_stream.formats.kernels.names import Names
from rfm_stream.formats.kernels.plan import BATCH, NONE, READ, SEEN, UNREAD, make_plan
from rfm_stream.formats.options import Layout
from rfm_stream.reasons import MAX_MESSAGE_VALUES


class Scanned(NamedTuple):
    """Rows in the order of their messages, except that those of batches come last."""

    rows: Floats
    owners: Ints | None  # each row's message; None when every message gave one row
    keys: Ints  # the span of each row's key field


class Scanner:
    def __init__(self, kernel: RowKernel, layout: Layout, key: str | None, max_bytes: int) -> None:
        self._kernel, self._layout = kernel, layout
        self._max_bytes = min(max_bytes, MAX_MESSAGE_VALUES)
        self._has_key = key is not None
        self._plan = make_plan(layout, key, kernel.spellings)

    def scan(self, data: Bytes, spans: Ints) -> Scanned:
        width, chosen = len(self._layout.columns), None
        if len(data) > self._max_bytes or len(spans) * width > len(data):
            # A value takes a byte at least, so the matrix is bounded by the size of the input.
            sizes = spans[:, 2] - spans[:, 1]
            fits = (width <= sizes) & (sizes <= self._max_bytes)
            if not fits.all():
                chosen = np.flatnonzero(fits)
                spans = spans[chosen]
        rows, keys, outcomes = self._run(data, spans)
        is_read = outcomes == READ
        if is_read.all():
            return Scanned(rows, chosen, keys)
        owners = np.flatnonzero(is_read)
        rows, keys = rows.take(owners, 0), keys.take(owners, 0) if self._has_key else keys
        if len(batches := np.flatnonzero(outcomes == BATCH)):
            more_rows, more_owners, more_keys = self._scan_batches(data, spans, batches)
            rows, owners = np.concatenate([rows, more_rows]), np.concatenate([owners, more_owners])
            keys = np.concatenate([keys, more_keys])
        return Scanned(rows, owners if chosen is None else chosen[owners], keys)

    def _scan_batches(self, data: Bytes, spans: Ints, batches: Ints) -> tuple[Floats, Ints, Ints]:
        """The rows of those batches of which every row was read."""
        spans = spans[batches]
        most = int((spans[:, 2] - spans[:, 1]).sum()) // (len(self._layout.columns) + 1)
        inner = np.empty((most, 5), dtype=np.int64)
        assert self._kernel.split_batches is not None
        inner = inner[: self._kernel.split_batches(data, spans, inner)]
        rows, keys, outcomes = self._run(data, inner)
        batch_of = inner[:, 0]
        is_whole = np.ones(len(batches), dtype=np.bool_)
        is_whole[batch_of[outcomes != READ]] = False
        kept = np.flatnonzero(is_whole[batch_of])
        keys = keys.take(kept, 0) if self._has_key else keys
        return rows.take(kept, 0), batches[batch_of[kept]], keys

    def _run(self, data: Bytes, spans: Ints) -> tuple[Floats, Ints, Bytes]:
        layout, plan = self._layout, self._plan
        rows = np.empty((len(spans), len(layout.columns)))
        keys = np.full((len(spans) if self._has_key else 0, 2), ABSENT, dtype=np.int64)
        outcomes = np.full(len(spans), UNREAD, dtype=np.uint8)
        plan.nodes[:, SEEN] = NONE
        self._kernel.read(plan, data, spans, *self._kernel.arguments, rows, keys, outcomes)
        return rows, keys, outcomes


class KeyCodes:
    """Remembers the code of each key's bytes, so that Python sees a key only once."""

    def __init__(self, code_of: Callable[[bytes], int]) -> None:
        self._code_of = code_of
        self._names = Names()

    @property
    def size(self) -> int:
        return self._names.size + self._names.slots.nbytes

    def codes(self, data: Bytes, spans: Ints) -> Ints:
        """Negative where the key is absent or not valid."""
        codes = np.empty(len(spans), dtype=np.int64)
        names, view = self._names, data.data
        while names.look_up(data, spans, codes):
            new = spans[(codes == ABSENT) & (spans[:, 0] != ABSENT)]
            # A few at first, since most of the rest are likely to repeat them.
            some = new[: max(2048, 2 * names.count)].tolist()
            raws = dict.fromkeys(bytes(view[start:end]) for start, end in some)
            names.add({(names.secret_scope, raw): self._code_of(raw) for raw in raws})
        return codes
