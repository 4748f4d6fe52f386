"""Joins blocks of many keys, since each key's share of a block costs the same however small."""

import numpy as np

from rfm_stream.blocks import Block

_ROWS_A_KEY = 4000  # from which a key's overhead does not show
_MOST_BYTES = 32 * 1024 * 1024


class GatheredBlocks:
    """Consecutive blocks of one partition."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._rows = self.nbytes = 0

    def add(self, block: Block) -> None:
        self._blocks.append(block)
        self._rows += len(block.rows)
        self.nbytes += block.nbytes

    def is_enough(self, all_bytes: int) -> bool:
        """`all_bytes` is what is gathered of all partitions."""
        keys = len(self._blocks[-1].keys)
        return keys <= 1 or self._rows >= _ROWS_A_KEY * keys or all_bytes >= _MOST_BYTES

    def joined(self) -> Block:
        blocks = self._blocks
        if len(blocks) == 1:
            return blocks[0]
        numbers: dict[str, int] = {}
        codes, rejections, before = [], [], 0
        for block in blocks:
            if block.key_codes is not None:
                renumbered = [numbers.setdefault(key, len(numbers)) for key in block.keys]
                codes.append(np.array(renumbered, np.int64).take(block.key_codes))
            for rejection in block.rejections:
                rejection.row += before
            rejections += block.rejections
            before += len(block.rows)
        return Block(
            np.concatenate([block.rows for block in blocks if len(block.rows)] or [blocks[0].rows]),
            np.concatenate([block.positions for block in blocks]),
            np.concatenate(codes),
            list(numbers),
            rejections,
            sum(block.tombstones for block in blocks),
            sum(block.skipped for block in blocks),
        )
