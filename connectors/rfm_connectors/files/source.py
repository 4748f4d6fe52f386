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
_Item = Layout | FileBlock | Ended  # what the thread gives, in this order


class FileSource(Source):
    """Reads `paths` in turn as one partition. With no paths, it reads standard input."""

    def __init__(self, paths: Sequence[Path], settings: Settings, status: Status) -> None:
        self._settings = settings
        self._status = status
        self._files = Files(paths, settings.reading)
        self._file_count = max(len(paths), 1)
        self.finite = self._files.size is not None or settings.until_end
        self.whole_file = self.finite
        if self._files.is_terminal:
            log.info("reading rows from the terminal; Ctrl-D ends them")

        self._thread: threading.Thread | None = None
        self._queue: Queue[_Item | Exception] = Queue(_BLOCKS_AHEAD)
        self._position: Position = {}
        self._has_position = threading.Event()  # the engine has called `seek`
        self._assigned = False
        self._is_idle = False
        self._ended = False
        self._closed = False

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        if self._thread is None:
            self._thread = threading.Thread(
                target=self._read, args=(stored,), name="read", daemon=True
            )
            self._thread.start()
        layout = self._take(_WAIT)
        return layout if isinstance(layout, Layout) else None

    def describe(self) -> Mapping[str, Any]:
        return {"files": True}

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        if not description.get("files"):
            raise SettingsError("the stored state was not made from files: use another --state")

    def seek(self, partition: str, position: Position | None) -> None:
        self._position = position or {"files": []}
        self._has_position.set()

    def caught_up(self) -> Collection[str]:
        return [PARTITION] if self._is_idle and not self.finite else ()

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if not self._assigned:
            self._assigned = True
            return [Assigned(frozenset([PARTITION]))]
        if paused or not self._has_position.is_set():
            return []
        if self._ended:
            return [Ended()]

        item = self._take(timeout)
        self._is_idle = item is None
        if isinstance(item, Ended):
            self._ended = True
            return [item]
        if not isinstance(item, FileBlock):
            return []

        if size := self._files.size:
            self._status.progress = min(item.bytes_done, size), size
        if item.position:
            self._position = item.position
        return [Rows(PARTITION, item.block, self._position)]

    def close(self) -> None:
        self._closed = True
        # Closing would wait for a read that is blocked on a pipe.
        if self._thread is None or not self._thread.is_alive():
            self._files.close()

    def _take(self, timeout: float) -> _Item | None:
        """Take the thread's next item, or raise its error. Return None if nothing comes in time."""
        try:
            item = self._queue.get(timeout=timeout)
        except Empty:
            return None
        if isinstance(item, OSError):
            raise InputError(f"cannot read {self._files.name}: {item.strerror or item}") from item
        if isinstance(item, Exception):
            raise item
        return item

    def _read(self, stored: Layout | None) -> None:
        """Settle the layout, wait for the engine's `seek`, and read. This is the thread."""
        try:
            layout = self._files.settle(stored)
            self.position_word = self._files.position_word
            self._put(layout)

            while not self._has_position.wait(_WAIT):
                if self._closed:
                    return

            blocks = self._files.blocks(layout, self._open_history())
            while not self._closed:
                with self._status.timing("decode", time.thread_time):
                    block = next(blocks, None)
                if block is None:
                    self._put(Ended())
                    return
                self._put(block)
        except Exception as error:
            self._put(error)

    def _open_history(self) -> FileHistory | None:
        """Return the record of what was read before, if there is a state and no pipe."""
        if not self._settings.state or self._files.size is None:
            return None
        history = FileHistory(self._position, self._status.touch)
        history.forget_old_files(self._file_count)
        return history

    def _put(self, item: _Item | Exception) -> None:
        """Wait for room in the queue, unless the source is closed meanwhile."""
        while not self._closed:
            with suppress(Full):
                self._queue.put(item, timeout=_WAIT)
                return
