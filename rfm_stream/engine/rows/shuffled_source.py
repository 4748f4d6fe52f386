"""Gives a file's rows in a random order, so that its windows are random subsamples.

The file is read to its end first. Its rejections go on at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block
from rfm_stream.engine.protocols import Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.settings import Settings
from rfm_stream.shaping.shuffling import RowShuffler

# A row is shuffled with two more numbers after its values.
_POSITION = -2
_KEY_CODE = -1
_MOST_ROWS = 65_536  # in a block


class ShuffledSource(Source):
    """Wraps a source of one finite partition, which stays its opener's to close."""

    finite = True
    whole_file = True

    def __init__(self, source: Source, width: int, settings: Settings, status: Status) -> None:
        self._source = source
        self._settings = settings
        self._status = status
        self.position_word = source.position_word
        self._shuffler = RowShuffler(width + 2)
        self._key_codes: dict[str, int] = {}
        self._after_file: Position = {}
        self._shuffled: Iterator[Event] | None = None  # once the file has been read

    def seek(self, partition: str, position: Position | None) -> None:
        self._partition = partition
        self._source.seek(partition, position)

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._shuffled is not None:
            return [] if paused else [next(self._shuffled, Ended())]

        events: list[Event] = []
        for event in self._source.poll(timeout, paused=paused):
            if isinstance(event, Ended):
                self._shuffled = self._at_random()
            elif isinstance(event, Rows):
                assert isinstance(event.block, Block)
                self._after_file = event.position
                self._hold(event.block)
                events.append(event._replace(block=_without_rows(event.block)))
            else:
                events.append(event)
        return events

    def close(self) -> None:
        self._shuffler.close()

    def _hold(self, block: Block) -> None:
        self._shuffler.add(np.column_stack([block.rows, block.positions, self._codes_of(block)]))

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

    def _at_random(self) -> Iterator[Event]:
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
