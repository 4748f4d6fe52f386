"""The one path from a block to windows: split it by key, fold curves, and cut full windows.

Among the values of a curve, infinity holds the place of one that was rejected. It spoils its curve
and shifts no other. So does NaN, unless missing cells are kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block
from rfm_stream.shaping.kernels import deal_out_rows
from rfm_stream.shaping.waiting import Waiting


class Folded(NamedTuple):
    rows: Floats  # as the task sees them
    positions: Ints  # of each one's last value
    spoiled: Floats  # curves that hold a rejected value


class Windower:
    def __init__(
        self, width: int, window: int, curve_length: int | None = None, keep_missing: bool = False
    ) -> None:
        """`width` is that of a row as the task sees it."""
        self.window, self._length, self._keep_missing = window, curve_length, keep_missing
        self.rows = Waiting(width)
        self.points = Waiting(1)  # of unfinished curves

    def split(self, block: Block) -> Iterator[tuple[str, Floats, Ints]]:
        return groups(with_holes(block) if self._length else block)

    def fold(self, key: str, rows: Floats, positions: Ints) -> Folded:
        """The curves that single values complete. Other rows pass as they are."""
        if not (length := self._length):
            return Folded(rows, positions, rows[:0])
        first_end = length - 1 - self.points.count(key)
        self.points.add(key, rows)
        curves = self.points.take(key, length).reshape(-1, length)
        whole = np.isfinite(curves).all(axis=1)
        if self._keep_missing:
            whole = ~np.isinf(curves).any(axis=1) & np.isfinite(curves).any(axis=1)
        ends = first_end + length * np.flatnonzero(whole)
        return Folded(curves[whole], positions[ends], curves[~whole])

    def cut(self, key: str, rows: Floats, now: float = 0.0) -> list[Floats]:
        """Stacks of the windows that these rows fill. Those that lie within them are not copied."""
        waiting, window = self.rows, self.window
        held = waiting.count(key)
        if held + len(rows) < window:
            waiting.add(key, rows, now)
            return []
        head = -held % window
        tail = len(rows) - (len(rows) - head) % window
        waiting.add(key, rows[:head], now)
        completed = waiting.take(key, window)
        waiting.add(key, rows[tail:], now).taken += tail - head
        whole = np.require(rows[head:tail], requirements=["C", "A", "W"])
        return [each for each in (completed, whole.reshape(-1, window, waiting.width)) if len(each)]


def groups(block: Block) -> Iterator[tuple[str, Floats, Ints]]:
    """Each key with its rows and their positions, in their order."""
    if not len(block.rows):
        return
    if block.key_codes is None:
        yield "", block.rows, block.positions
        return
    counts = np.bincount(block.key_codes, minlength=len(block.keys))
    ends = np.cumsum(counts) - counts
    rows, positions = np.empty(block.rows.shape), np.empty(len(block.rows), np.int64)
    given, codes = np.ascontiguousarray(block.rows), np.ascontiguousarray(block.key_codes)
    deal_out_rows(given, np.ascontiguousarray(block.positions), codes, ends, rows, positions)
    for code in np.flatnonzero(counts).tolist():
        own = slice(ends.item(code) - counts.item(code), ends.item(code))
        yield block.keys[code], rows[own], positions[own]


def with_holes(block: Block) -> Block:
    """Put infinity where each rejected value stood, so that later curves do not shift."""
    keyed = block.key_codes is not None
    holes = [hole for hole in block.rejections if not keyed or hole.key is not None]
    if not holes:
        return block
    at = [hole.row for hole in holes]
    rows = np.insert(block.rows, at, np.inf, axis=0)
    positions = np.insert(block.positions, at, [hole.position for hole in holes])
    if block.key_codes is None:
        return Block(rows, positions)
    codes = {key: code for code, key in enumerate(block.keys)}
    added = [codes.setdefault(hole.key or "", len(codes)) for hole in holes]
    return Block(rows, positions, np.insert(block.key_codes, at, added), list(codes))
