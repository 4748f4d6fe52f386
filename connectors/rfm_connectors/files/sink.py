"""A file or standard output as a sink."""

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
    def __init__(self, path: Path | None, *, append: bool) -> None:
        """The file is opened now, to fail early, but emptied only by `begin` or `write`."""
        self._path, self._append = path, append
        self._descriptor = _STANDARD_OUTPUT
        self._regular = self._begun = False
        if path:
            with self._explained():
                self._descriptor = os.open(
                    path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | _BINARY, 0o666
                )
                facts = os.fstat(self._descriptor)
            self._regular, self.was_empty = stat.S_ISREG(facts.st_mode), not facts.st_size
        elif sys.platform == "win32":
            import msvcrt

            msvcrt.setmode(_STANDARD_OUTPUT, _BINARY)
        self.keeps = self._regular and append

    def begin(self) -> None:
        if self._regular and not (self._begun or self._append):
            os.ftruncate(self._descriptor, 0)
        self._begun = True

    def write(self, batches: Sequence[MessageBatch]) -> None:
        data = memoryview(b"".join(batch.data for batch in batches))
        with self._explained():
            self.begin()
            if self.keeps and batches and batches[0].lines:
                self._end_torn_line()
            while data:
                data = data[os.write(self._descriptor, data) :]
            if self.keeps:
                os.fsync(self._descriptor)

    def close(self) -> None:
        if self._descriptor != _STANDARD_OUTPUT:
            os.close(self._descriptor)
            self._descriptor = _STANDARD_OUTPUT

    def _end_torn_line(self) -> None:
        """A run that was killed in mid-write must not spoil the first line of the next."""
        if self._path and (size := os.fstat(self._descriptor).st_size) and self._path.exists():
            with self._path.open("rb") as file:
                file.seek(size - 1)
                if file.read(1) not in (b"\n", b""):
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
