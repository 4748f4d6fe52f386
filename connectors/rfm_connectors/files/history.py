"""Which files a state has read, and how far. A file is known by its content, not by its name.

So a file that was renamed is not read twice, one that grew is read from where it ended, and one
that was replaced under the same name is read whole.
"""

import hashlib
from collections.abc import Callable
from typing import Any, BinaryIO

from rfm_stream.engine.protocols import Position

REMEMBERED_FILES = 1000  # besides those of the run at hand
_HEAD_BYTES = 4096
_STEP = 1024 * 1024


class FileHistory:
    """The files of one run are opened in turn. `read_to` and `is_read` speak of the last."""

    def __init__(self, position: Position | None, alive: Callable[[], None]) -> None:
        self._earlier: list[dict[str, Any]] = list(position["files"]) if position else []
        self._opened: list[dict[str, Any]] = []
        self._alive = alive
        self.read_to, self.is_read = 0, False

    def open(self, stream: BinaryIO, size: int) -> None:
        """The stream is left where it was."""
        here = stream.tell()
        stream.seek(0)
        head = stream.read(min(_HEAD_BYTES, size))
        heads = {
            length: _short(head[:length])
            for length in {min(each["size"], len(head)) for each in self._earlier}
        }
        likely = [
            each
            for each in self._earlier
            if each["size"] <= size and each["head"] == heads[min(each["size"], len(head))]
        ]
        stream.seek(0)
        digests, digest, done = {}, hashlib.sha256(), 0
        for end in sorted({size, *(each["size"] for each in likely)}):
            while done < end and (data := stream.read(min(_STEP, end - done))):
                digest.update(data)
                done += len(data)
                self._alive()
            digests[end] = digest.digest()[:16]
        stream.seek(here)
        same = [each for each in likely if each["digest"] == digests[each["size"]]]
        self.read_to = max((each["read_to"] for each in same), default=0)
        # Two files of a folder may be alike, so each takes one entry for itself.
        itself = next((each for each in same if each["size"] == size), None)
        self.is_read = bool(itself and itself.get("is_read"))
        if itself:
            self._earlier.remove(itself)
        this = {"size": size, "head": _short(head), "digest": digests[size]}
        self._opened.append(this | {"read_to": self.read_to, "is_read": self.is_read})

    def position(self, read_to: int, is_read: bool = False) -> Position:
        this = self._opened[-1]
        self._opened[-1] = this | {"read_to": max(read_to, this["read_to"]), "is_read": is_read}
        return {"files": [*self._earlier, *self._opened]}

    def forget_old_files(self, coming: int) -> None:
        """Before a run of so many files."""
        del self._earlier[: max(0, len(self._earlier) + 1 - REMEMBERED_FILES - 2 * (coming - 1))]


def _short(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:8]
