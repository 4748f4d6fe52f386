"""One file, or several in turn, as one run of blocks.

The first file with records settles the layout, and each later one is fitted to it. Positions run on
from file to file, as if the files had been joined, and a dead letter's detail names its own.
"""

import logging
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from rfm_connectors.files.history import FileHistory
from rfm_stream.blocks import SECOND, Block, Samples
from rfm_stream.engine.protocols import Position
from rfm_stream.errors import InputError
from rfm_stream.formats.files.opening import RowReader, open_rows
from rfm_stream.formats.files.reader import NoRecords
from rfm_stream.formats.options import Layout, Reading

log = logging.getLogger(__name__)


class FileBlock(NamedTuple):
    block: Block | Samples
    position: Position | None  # None where no history is kept
    bytes_done: int


class Files:
    """`size` is that of them all, or None for a pipe. No path stands for standard input."""

    def __init__(self, paths: Sequence[Path], reading: Reading) -> None:
        self._paths, self._reading = paths, reading
        self._index = self._bytes_before = 0
        self._stream = self._open()
        self._reader: RowReader | None = None
        self.is_terminal = self._stream.isatty()
        self.size = self._own_size()
        try:
            if self.size is not None:
                self.size += sum(path.stat().st_size for path in paths[1:])
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
        self.position_word = "record"

    @property
    def name(self) -> str:
        """Of the file at hand."""
        return str(self._paths[self._index]) if self._paths else "standard input"

    def settle(self, stored: Layout | None) -> Layout:
        while self._reader is None:
            try:
                self._reader = open_rows(self._stream, self.name, self._reading, stored)
            except NoRecords as error:
                if not self._advance():
                    raise
                log.warning("%s, and is passed over", error)
        self.position_word = self._reader.position_word
        return self._reader.layout

    def blocks(self, layout: Layout, history: FileHistory | None) -> Iterator[FileBlock]:
        offset, has_records = 0, False
        while True:
            last = 0
            if history:
                history.open(self._stream, self._own_size() or 0)
                last = history.read_to
            try:
                if not (history and history.is_read):
                    for block, last in self._own_blocks(layout, history, offset):
                        position = history.position(last) if history else None
                        yield FileBlock(block, position, self._done())
                has_records = True
            except NoRecords as error:
                if not has_records and self._index + 1 >= len(self._paths):
                    raise
                log.warning("%s, and is passed over", error)
            if history:
                history.position(last, is_read=True)
            offset += last
            if not self._advance():
                return

    def close(self) -> None:
        self._stream.close()

    def _own_blocks(
        self, layout: Layout, history: FileHistory | None, offset: int
    ) -> Iterator[tuple[Block | Samples, int]]:
        """Each with the last position that has been read in this file."""
        reader = self._reader or open_rows(self._stream, self.name, self._reading, layout)
        read_to = last = history.read_to if history else 0
        if read_to:
            log.info("%s was read up to %s %d before", self.name, reader.position_word, read_to)
        elif len(self._paths) > 1:
            log.info("reading %s, from position %d", self.name, offset + 1)
        for block in reader:
            ends = [
                *block.positions[-1:].tolist(),
                *(each.position for each in block.rejections[-1:]),
            ]
            last = max([last, *ends])
            if read_to:
                block = _after(block, read_to, last > read_to)
            if len(self._paths) > 1:
                for each in block.rejections:
                    each.detail = (
                        f"{self.name}, {reader.position_word} {each.position}: {each.detail}"
                    )
                    each.position += offset
                _shift(block, offset, layout)
            yield block, last

    def _open(self) -> BinaryIO:
        try:
            if self._paths:
                return self._paths[self._index].open("rb")
            return open(0, "rb", closefd=False)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from error

    def _advance(self) -> bool:
        if self._index + 1 >= len(self._paths):
            return False
        self._bytes_before += self._own_size() or 0
        self._stream.close()
        self._index, self._reader = self._index + 1, None
        self._stream = self._open()
        return True

    def _own_size(self) -> int | None:
        facts = os.fstat(self._stream.fileno())
        return facts.st_size if stat.S_ISREG(facts.st_mode) else None

    def _done(self) -> int:
        return self._bytes_before + (self._stream.tell() if self.size else 0)


def _shift(block: Block | Samples, offset: int, layout: Layout) -> None:
    """Where records have no time, their position is it."""
    if isinstance(block, Samples) and layout.shape is not None and not layout.shape.timed:
        block.times = block.times + offset * SECOND
    block.positions = block.positions + offset


def _after(block: Block | Samples, position: int, is_new: bool) -> Block | Samples:
    """The part of a block that lies after a position. `is_new` says that some of it does."""
    skip = int(np.searchsorted(block.positions, position, side="right"))
    rejections = [each for each in block.rejections if each.position > position]
    # A record that was skipped has no position, so it counts with the bulk of its block.
    skipped = block.skipped if is_new and 2 * skip <= len(block.positions) else 0
    positions = block.positions[skip:]
    if isinstance(block, Samples):
        times, codes, values = block.times[skip:], block.codes[skip:], block.values[skip:]
        records = len(np.unique(positions)) if skip else block.records
        return Samples(
            times, codes, values, positions, block.series, rejections, 0, records, skipped
        )
    for rejection in rejections:
        rejection.row -= skip
    keys = None if block.key_codes is None else block.key_codes[skip:]
    return Block(block.rows[skip:], positions, keys, block.keys, rejections, 0, skipped)
