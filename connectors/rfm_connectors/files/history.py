"""Which files a state has read, and how far. A file is known by its content, not by its name.

So a file that was renamed is not read twice, one that grew is read from where it ended, and one
that was replaced under the same name is read whole.
"""

import hashlib
import os
from collections.abc import Callable

from rfm_stream.engine.protocols import Position

REMEMBERED_FILES = 1000
_HEAD_BYTES = 4096
_STEP = 1024 * 1024


class History:
    def __init__(
        self, descriptor: int, size: int, position: Position | None, alive: Callable[[], None]
    ) -> None:
        known = list(position["files"]) if position else []
        head = os.pread(descriptor, min(_HEAD_BYTES, size), 0)
        likely = [
            each
            for each in known
            if each["size"] <= size and each["head"] == _short(head[: each["size"]])
        ]
        digests, digest, done = {}, hashlib.sha256(), 0
        for end in sorted({size, *(each["size"] for each in likely)}):
            while done < end and (data := os.pread(descriptor, min(_STEP, end - done), done)):
                digest.update(data)
                done += len(data)
                alive()
            digests[end] = digest.digest()[:16]
        same = [each for each in likely if each["digest"] == digests[each["size"]]]
        self.read_to: int = max((each["read_to"] for each in same), default=0)
        self._others = [each for each in known if each not in same or each["size"] < size]
        self._others = self._others[1 - REMEMBERED_FILES :]
        self._this = {"size": size, "head": _short(head), "digest": digests[size]}

    def position(self, read_to: int) -> Position:
        return {"files": [*self._others, self._this | {"read_to": max(read_to, self.read_to)}]}


def _short(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:8]
