"""Remembers which files a state has read, and how far. A file is known by content, not by name.

So a file that was renamed is not read twice, one that grew is read from where it ended, and one
that was replaced under the same name is read whole.
"""

import hashlib
from collections.abc import Callable, Collection
from typing import BinaryIO, NotRequired, TypedDict

from rfm_stream.engine.protocols import Position

REMEMBERED_FILES = 1000  # besides those of the run at hand
_HEAD_BYTES = 4096
_STEP = 1024 * 1024


class _Entry(TypedDict):
    """What is stored of one file."""

    size: int
    head: bytes  # a digest of its first bytes, which rules out most other files cheaply
    digest: bytes  # of all its bytes
    read_to: int  # the position of the last record that was read
    is_read: NotRequired[bool]  # to its end


class FileHistory:
    """The files that were read before, and those that this run opens in turn.

    `read_to` and `is_read` tell how much of the file that was opened last had been read before.
    `keep_alive` is called now and then while a large file is digested.
    """

    def __init__(self, position: Position | None, keep_alive: Callable[[], None]) -> None:
        self._earlier: list[_Entry] = list(position["files"]) if position else []
        self._opened: list[_Entry] = []
        self._keep_alive = keep_alive
        self.read_to = 0
        self.is_read = False

    def open(self, stream: BinaryIO, size: int) -> None:
        """Look the next file up by its content. The stream is left where it was."""
        left_at = stream.tell()
        stream.seek(0)
        head = stream.read(min(_HEAD_BYTES, size))
        candidates = self._with_this_head(head, size)
        digests = self._digests(stream, {size, *(entry["size"] for entry in candidates)})
        stream.seek(left_at)

        # The earlier files that this one begins with: it is one of them, or has grown from one.
        prefixes = [entry for entry in candidates if entry["digest"] == digests[entry["size"]]]
        self.read_to = max((entry["read_to"] for entry in prefixes), default=0)
        self.is_read = False
        for entry in prefixes:
            if entry["size"] == size:
                self.is_read = entry.get("is_read", False)
                # Two files of a folder may be alike, so each uses up one entry.
                self._earlier.remove(entry)
                break

        self._opened.append(
            _Entry(
                size=size,
                head=_head_digest(head),
                digest=digests[size],
                read_to=self.read_to,
                is_read=self.is_read,
            )
        )

    def advance(self, read_to: int, *, is_read: bool = False) -> Position:
        """Record how far the open file has been read, and return the position to store."""
        entry = self._opened[-1].copy()  # positions that were returned earlier must not change
        entry["read_to"] = max(read_to, entry["read_to"])
        entry["is_read"] = is_read
        self._opened[-1] = entry
        return {"files": [*self._earlier, *self._opened]}

    def forget_old_files(self, coming: int) -> None:
        """Drop the oldest entries, before a run that will read so many files."""
        # Each further file may need two: the entry of what it has grown from, and its own.
        room = REMEMBERED_FILES - 1 + 2 * (coming - 1)
        excess = len(self._earlier) - room
        if excess > 0:
            del self._earlier[:excess]

    def _with_this_head(self, head: bytes, size: int) -> list[_Entry]:
        """List the earlier files that are no larger than this one, and that begin as it does."""
        digests: dict[int, bytes] = {}  # by length, since a short file has a short head
        entries = []
        for entry in self._earlier:
            length = min(entry["size"], len(head))
            if length not in digests:
                digests[length] = _head_digest(head[:length])
            if entry["size"] <= size and entry["head"] == digests[length]:
                entries.append(entry)
        return entries

    def _digests(self, stream: BinaryIO, sizes: Collection[int]) -> dict[int, bytes]:
        """Digest the first so many bytes of a file for each of these sizes, in one pass."""
        stream.seek(0)
        digest = hashlib.sha256()
        done = 0
        digests = {}
        for size in sorted(sizes):
            while done < size:
                data = stream.read(min(_STEP, size - done))
                if not data:
                    break
                digest.update(data)
                done += len(data)
                self._keep_alive()
            digests[size] = digest.digest()[:16]
        return digests


def _head_digest(head: bytes) -> bytes:
    return hashlib.sha256(head).digest()[:8]
