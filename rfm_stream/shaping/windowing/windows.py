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
from rfm_stream.shaping.keys import spans_of
from rfm_stream.shaping.windowing.waiting import Waiting


class Folded(NamedTuple):
    rows: Floats  # as the task sees them
    positions: Ints  # of each one's last value
    spoiled: Floats  # curves that hold a rejected value


class Windower:
    """Holds each key's rows until they fill a window. `width` is a row's as the task sees it."""

    def __init__(
        self, width: int, window: int, curve_length: int | None = None, keep_missing: bool = False
    ) -> None:
        self.window = window
        self.rows = Waiting(width)
        self.points = Waiting(1)  # of unfinished curves
        self._length = curve_length
        self._keep_missing = keep_missing

    def split(self, block: Block) -> Iterator[tuple[str, Floats, Ints]]:
        return groups(with_holes(block) if self._length else block)

    def fold(self, key: str, rows: Floats, positions: Ints) -> Folded:
        """The curves that single values complete. Other rows pass as they are."""
        length = self._length
        if not length:
            return Folded(rows, positions, rows[:0])

        first_end = length - 1 - self.points.count(key)  # the row that completes the first curve
        self.points.add(key, rows)
        curves = self.points.take(key, length).reshape(-1, length)
        if self._keep_missing:
            is_sound = ~np.isinf(curves).any(axis=1) & np.isfinite(curves).any(axis=1)
        else:
            is_sound = np.isfinite(curves).all(axis=1)
        ends = first_end + length * np.flatnonzero(is_sound)
        return Folded(curves[is_sound], positions[ends], curves[~is_sound])

    def cut(self, key: str, rows: Floats, now: float = 0.0) -> list[Floats]:
        """Stacks of the windows that these rows fill. Those that lie within them are not copied."""
        waiting = self.rows
        held = waiting.count(key)
        if held + len(rows) < self.window:
            waiting.add(key, rows, now)
            return []

        # The rows before `start` complete what was held, and those from `end` on are held next.
        start = -held % self.window
        end = len(rows) - (len(rows) - start) % self.window
        waiting.add(key, rows[:start], now)
        completed = waiting.take(key, self.window)
        queue = waiting.add(key, rows[end:], now)
        queue.taken += end - start

        inner = np.require(rows[start:end], requirements=["C", "A", "W"])
        stacks = (completed, inner.reshape(-1, self.window, waiting.width))
        return [stack for stack in stacks if len(stack)]


def groups(block: Block) -> Iterator[tuple[str, Floats, Ints]]:
    """Each key with its rows and their positions, in their order."""
    if not len(block.rows):
        return
    if block.key_codes is None:
        yield "", block.rows, block.positions
        return

    counts = np.bincount(block.key_codes, minlength=len(block.keys))
    ends = np.cumsum(counts) - counts
    rows = np.empty(block.rows.shape)
    positions = np.empty(len(block.rows), np.int64)
    deal_out_rows(
        np.ascontiguousarray(block.rows),
        np.ascontiguousarray(block.positions),
        np.ascontiguousarray(block.key_codes),
        ends,
        rows,
        positions,
    )
    for code, span in spans_of(counts):
        yield block.keys[code], rows[span], positions[span]


def with_holes(block: Block) -> Block:
    """Put infinity where each rejected value stood, so that later curves do not shift."""
    holes = block.rejections
    if block.key_codes is not None:  # a record whose key is not known has no place in any curve
        holes = [hole for hole in holes if hole.key is not None]
    if not holes:
        return block

    places = [hole.row for hole in holes]
    rows = np.insert(block.rows, places, np.inf, axis=0)
    positions = np.insert(block.positions, places, [hole.position for hole in holes])
    if block.key_codes is None:
        return Block(rows, positions)
    codes = {key: code for code, key in enumerate(block.keys)}
    hole_codes = [codes.setdefault(hole.key or "", len(codes)) for hole in holes]
    return Block(rows, positions, np.insert(block.key_codes, places, hole_codes), list(codes))
