"""Joins blocks of many keys, since each key's share of a block costs the same however small."""

import numpy as np

from rfm_stream.blocks import Block

_ROWS_A_KEY = 4000  # from which a key's overhead does not show
_MOST_BYTES = 32 * 1024 * 1024


class GatheredBlocks:
    """Consecutive blocks of one partition."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._rows = 0
        self.nbytes = 0

    def add(self, block: Block) -> None:
        self._blocks.append(block)
        self._rows += len(block.rows)
        self.nbytes += block.nbytes

    def is_enough(self, all_bytes: int) -> bool:
        """Whether to join them now. `all_bytes` is what is gathered of all partitions."""
        keys = len(self._blocks[-1].keys)
        return keys <= 1 or self._rows >= _ROWS_A_KEY * keys or all_bytes >= _MOST_BYTES

    def joined(self) -> Block:
        blocks = self._blocks
        if len(blocks) == 1:
            return blocks[0]

        key_numbers: dict[str, int] = {}
        key_codes = []
        rejections = []
        rows_before = 0
        for block in blocks:
            if block.key_codes is not None:
                numbers = [key_numbers.setdefault(key, len(key_numbers)) for key in block.keys]
                key_codes.append(np.array(numbers, np.int64).take(block.key_codes))
            for rejection in block.rejections:
                rejection.row += rows_before
            rejections += block.rejections
            rows_before += len(block.rows)

        # A block with no rows may have another width.
        matrices = [block.rows for block in blocks if len(block.rows)]
        return Block(
            rows=np.concatenate(matrices) if matrices else blocks[0].rows,
            positions=np.concatenate([block.positions for block in blocks]),
            key_codes=np.concatenate(key_codes),
            keys=list(key_numbers),
            rejections=rejections,
            tombstones=sum(block.tombstones for block in blocks),
            skipped=sum(block.skipped for block in blocks),
        )
