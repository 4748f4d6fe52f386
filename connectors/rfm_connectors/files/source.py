"""Files or standard input as a source. They are read on a thread, a few blocks ahead."""

import logging
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, Full, Queue
from typing import Any

from rfm_connectors.files.history import FileHistory
from rfm_connectors.files.reading import FileBlock, Files
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

PARTITION = f"{INPUT}0"
_BLOCKS_AHEAD = 2
_WAIT = 0.25
_Item = Layout | FileBlock | Ended


class FileSource(Source):
    def __init__(self, paths: Sequence[Path], settings: Settings, status: Status) -> None:
        """No path stands for standard input."""
        self._settings, self._status = settings, status
        self._files, self._count = Files(paths, settings.reading), max(len(paths), 1)
        self.finite = self.whole_file = self._files.size is not None or settings.until_end
        if self._files.is_terminal:
            log.info("reading rows from the terminal; Ctrl-D ends them")
        self._queue: Queue[_Item | Exception] = Queue(_BLOCKS_AHEAD)
        self._thread: threading.Thread | None = None
        self._closed = self._assigned = self._ended = self._is_idle = False
        self._sought = threading.Event()
        self._position: Position = {}

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        if self._thread is None:
            self._thread = threading.Thread(
                target=self._read, args=(stored,), name="read", daemon=True
            )
            self._thread.start()
        layout = self._next(_WAIT)
        return layout if isinstance(layout, Layout) else None

    def describe(self) -> Mapping[str, Any]:
        return {"files": True}

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        if not description.get("files"):
            raise SettingsError("the stored state was not made from files: use another --state")

    def seek(self, partition: str, position: Position | None) -> None:
        self._position = position or {"files": []}
        self._sought.set()

    def caught_up(self) -> Collection[str]:
        return [PARTITION] if self._is_idle and not self.finite else ()

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if not self._assigned:
            self._assigned = True
            return [Assigned(frozenset([PARTITION]))]
        if paused or not self._sought.is_set():
            return []
        item = Ended() if self._ended else self._next(timeout)
        self._is_idle = item is None
        if isinstance(item, Ended):
            self._ended = True
            return [item]
        if not isinstance(item, FileBlock):
            return []
        if size := self._files.size:
            self._status.progress = min(item.bytes_done, size), size
        self._position = item.position or self._position
        return [Rows(PARTITION, item.block, self._position)]

    def close(self) -> None:
        self._closed = True
        # Closing would wait for a read that is blocked on a pipe.
        if self._thread is None or not self._thread.is_alive():
            self._files.close()

    def _next(self, timeout: float) -> _Item | None:
        try:
            item = self._queue.get(timeout=timeout)
        except Empty:
            return None
        if isinstance(item, OSError):
            raise InputError(f"cannot read {self._files.name}: {item.strerror or item}") from item
        if isinstance(item, Exception):
            raise item
        return item

    def _read(self, layout: Layout | None) -> None:
        try:
            layout = self._files.settle(layout)
            self.position_word = self._files.position_word
            self._put(layout)
            while not (self._sought.wait(_WAIT) or self._closed):
                pass
            history = None
            if self._settings.state and self._files.size is not None:
                history = FileHistory(self._position, self._status.touch)
                history.forget_old_files(self._count)
            blocks = self._files.blocks(layout, history)
            while not self._closed:
                with self._status.timing("decode", time.thread_time):
                    block = next(blocks, None)
                self._put(Ended() if block is None else block)
                if block is None:
                    return
        except Exception as error:
            self._put(error)

    def _put(self, item: _Item | Exception) -> None:
        while not self._closed:
            with suppress(Full):
                return self._queue.put(item, timeout=_WAIT)
