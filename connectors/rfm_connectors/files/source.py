"""A file or standard input as a source. It is read on a thread, a few blocks ahead."""

import logging
import os
import stat
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, Full, Queue
from threading import Thread
from typing import Any

import numpy as np

from rfm_connectors.files.history import History
from rfm_stream.blocks import Block
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

PARTITION = f"{INPUT}0"
_BLOCKS_AHEAD = 2
_WAIT = 0.25


class FileSource(Source):
    def __init__(self, path: Path | None, settings: Settings, status: Status) -> None:
        self._settings, self._status = settings, status
        self._name = str(path) if path else "standard input"
        try:
            self._stream = path.open("rb") if path else open(0, "rb", closefd=False)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot read {self._name}: {error.strerror}") from error
        self._descriptor = self._stream.fileno()
        facts = os.fstat(self._descriptor)
        self._size = facts.st_size if stat.S_ISREG(facts.st_mode) else None
        self.finite = self._size is not None or settings.until_end
        if self._stream.isatty():
            log.info("reading rows from the terminal; Ctrl-D ends them")
        self._queue: Queue[Layout | Block | Ended | Exception] = Queue(_BLOCKS_AHEAD)
        self._thread: Thread | None = None
        self._closed = self._assigned = self._sought = self._ended = False
        self._history: History | None = None
        self._position: Position = {}

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        if self._thread is None:
            self._thread = Thread(target=self._read, args=(stored,), name="read", daemon=True)
            self._thread.start()
        layout = self._next(_WAIT)
        return layout if isinstance(layout, Layout) else None

    def describe(self) -> Mapping[str, Any]:
        return {"files": True}

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        if not description.get("files"):
            raise SettingsError("the stored state was not made from files: use another --state")

    def seek(self, partition: str, position: Position | None) -> None:
        self._sought, self._position = True, position or {"files": []}
        if self._settings.state and self._size is not None:
            self._history = History(self._descriptor, self._size, position, self._status.touch)
            if self._history.read_to:
                log.info(
                    "%s was read up to %s %d before",
                    self._name,
                    self.position_word,
                    self._history.read_to,
                )

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if not self._assigned:
            self._assigned = True
            return [Assigned(frozenset([PARTITION]))]
        if paused or not self._sought:
            return []
        item = Ended() if self._ended else self._next(timeout)
        if isinstance(item, Ended):
            self._ended = True
            return [item]
        if not isinstance(item, Block):
            return []
        if self._size:
            done = os.lseek(self._descriptor, 0, os.SEEK_CUR)
            self._status.progress = min(done, self._size), self._size
        if self._history:
            last = max([0, *item.positions[-1:].tolist(), *(r.position for r in item.rejections)])
            item = _after(item, self._history.read_to)
            self._position = self._history.position(last)
        return [Rows(PARTITION, item, self._position)]

    def close(self) -> None:
        self._closed = True
        # Closing would wait for a read that is blocked on a pipe.
        if self._thread is None or not self._thread.is_alive():
            self._stream.close()

    def _next(self, timeout: float) -> Layout | Block | Ended | None:
        try:
            item = self._queue.get(timeout=timeout)
        except Empty:
            return None
        if isinstance(item, OSError):
            raise InputError(f"cannot read {self._name}: {item.strerror or item}") from item
        if isinstance(item, Exception):
            raise item
        return item

    def _read(self, layout: Layout | None) -> None:
        try:
            reader = open_rows(self._stream, self._name, self._settings.reading, layout)
            self.position_word = reader.position_word
            self._put(reader.layout)
            blocks = iter(reader)
            while not self._closed:
                with self._status.timing("decode", time.thread_time):
                    block = next(blocks, None)
                self._put(Ended() if block is None else block)
                if block is None:
                    return
        except Exception as error:
            self._put(error)

    def _put(self, item: Layout | Block | Ended | Exception) -> None:
        while not self._closed:
            with suppress(Full):
                return self._queue.put(item, timeout=_WAIT)


def _after(block: Block, position: int) -> Block:
    """The part of a block that lies after a position."""
    skip = int(np.searchsorted(block.positions, position, side="right"))
    rejections = [each for each in block.rejections if each.position > position]
    for rejection in rejections:
        rejection.row -= skip
    codes = None if block.key_codes is None else block.key_codes[skip:]
    return Block(block.rows[skip:], block.positions[skip:], codes, block.keys, rejections)
