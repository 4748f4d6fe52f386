"""A file or standard output as a sink. It writes unbuffered, so a write that returns is done."""

import os
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rfm_stream.engine.protocols import Sink
from rfm_stream.errors import ReaderLeft, RfmError
from rfm_stream.formats.output.encoding import MessageBatch

_STANDARD_OUTPUT = 1
_BINARY = getattr(os, "O_BINARY", 0)  # or Windows would write CR LF for each byte 10


class FileSink(Sink):
    """Writes to `path`, or to standard output if that is None."""

    def __init__(self, path: Path | None, *, append: bool) -> None:
        """Open the file now, to fail early. Only `begin` or `write` empties it."""
        self._path = path
        self._append = append
        self._descriptor = _STANDARD_OUTPUT
        self._is_regular = False  # a file on a disk, and no pipe or device
        self._begun = False
        if path:
            with self._explained():
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | _BINARY
                self._descriptor = os.open(path, flags, 0o666)
                facts = os.fstat(self._descriptor)
            self._is_regular = stat.S_ISREG(facts.st_mode)
            self.was_empty = facts.st_size == 0
        elif sys.platform == "win32":
            import msvcrt

            msvcrt.setmode(_STANDARD_OUTPUT, _BINARY)
        self.keeps = self._is_regular and append

    def begin(self) -> None:
        if self._is_regular and not self._begun and not self._append:
            os.ftruncate(self._descriptor, 0)
        self._begun = True

    def write(self, batches: Sequence[MessageBatch]) -> None:
        data = memoryview(b"".join(batch.data for batch in batches))
        with self._explained():
            self.begin()
            if self.keeps and batches and batches[0].lines:
                self._end_torn_line()
            while data:
                written = os.write(self._descriptor, data)
                data = data[written:]
            if self.keeps:
                os.fsync(self._descriptor)

    def close(self) -> None:
        if self._descriptor != _STANDARD_OUTPUT:
            os.close(self._descriptor)
            self._descriptor = _STANDARD_OUTPUT

    def _end_torn_line(self) -> None:
        """End the half line of a run that was killed, so that it does not spoil our first."""
        size = os.fstat(self._descriptor).st_size
        if self._path is None or size == 0 or not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(size - 1)
            last_byte = file.read(1)
        if last_byte not in (b"\n", b""):
            os.write(self._descriptor, b"\n")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if isinstance(error, BrokenPipeError) and self._path is None:
                raise ReaderLeft from error
            name = self._path or "standard output"
            raise RfmError(f"cannot write {name}: {error.strerror}") from error
