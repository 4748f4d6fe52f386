"""Gives a file's rows in a random order, so that its windows are random subsamples.

The file is read to its end first. Its rejections go on at once.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block
from rfm_stream.engine.protocols import Event, Position, Rows, Source
from rfm_stream.engine.reordered_source import ReorderedSource
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.settings import Settings
from rfm_stream.shaping.reordering.shuffling import RowShuffler

# A row is shuffled with two more numbers after its values.
_POSITION = -2
_KEY_CODE = -1
_MOST_ROWS = 65_536  # in a block


class ShuffledSource(ReorderedSource):
    """Shuffles the rows of the source that it wraps."""

    whole_file = True

    def __init__(self, source: Source, width: int, settings: Settings, status: Status) -> None:
        super().__init__(source, status)
        self._settings = settings
        self._shuffler = RowShuffler(width + 2)
        self._key_codes: dict[str, int] = {}

    def seek(self, partition: str, position: Position | None) -> None:
        self._partition = partition  # any one can stand for all
        self._source.seek(partition, position)

    def close(self) -> None:
        self._shuffler.close()

    def _hold(self, event: Rows) -> Rows:
        block = event.block
        assert isinstance(block, Block)
        self._shuffler.add(np.column_stack([block.rows, block.positions, self._codes_of(block)]))
        return event._replace(block=_without_rows(block))

    def _codes_of(self, block: Block) -> Ints:
        """Number each row's key among all keys of the file."""
        if block.key_codes is None:
            return np.zeros(len(block.rows), np.int64)
        known = self._key_codes
        codes = [known.setdefault(key, len(known)) for key in block.keys]
        if len(known) > self._settings.max_keys:
            raise InputError(
                f"there are over {self._settings.max_keys:,} keys to shuffle: "
                "check --key, or raise --max-keys"
            )
        return np.array(codes, np.int64)[block.key_codes]

    def _in_new_order(self) -> Iterator[Event]:
        keys = list(self._key_codes)
        given = 0
        for hand in self._shuffler.hands():
            for start in range(0, len(hand), _MOST_ROWS):
                block = self._block_of(hand[start : start + _MOST_ROWS], keys)
                given += len(block.rows)
                self._status.progress = (given, self._shuffler.count)
                yield Rows(self._partition, block, self._after_file)

    def _block_of(self, held: Floats, keys: list[str]) -> Block:
        rows = np.ascontiguousarray(held[:, :_POSITION])
        positions = held[:, _POSITION].astype(np.int64)
        if self._settings.reading.key is None:
            return Block(rows, positions)
        return Block(rows, positions, held[:, _KEY_CODE].astype(np.int64), keys)


def _without_rows(block: Block) -> Block:
    key_codes = None if block.key_codes is None else block.key_codes[:0]
    return replace(block, rows=block.rows[:0], positions=block.positions[:0], key_codes=key_codes)
