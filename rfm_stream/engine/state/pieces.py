"""Keeps a key's state as named pieces, and writes only those that changed.

A piece is stored as `key/PIECE/KEY`. One that is too large for a record goes on as `PIECE~1`, and
so on.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import quote, unquote

from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.state.stored import FORMAT, PIECE_BYTES, Piece, dump, load
from rfm_stream.shaping.ticks import Pieces

KEY = "key/"
Change = tuple[str, bytes | None]  # an entry's name, and its new value or None to delete it


def stored_pieces(entries: Entries, home: str = KEY) -> dict[str, dict[str, bytes]]:
    """Take all pieces out of `entries`, and return them by key and name."""
    parts: dict[tuple[str, str], dict[int, bytes]] = defaultdict(dict)
    for entry in [name for name in entries if name.startswith(home)]:
        numbered_name, key = entry.removeprefix(home).split("/", 1)
        name, _, number = numbered_name.partition("~")
        parts[key, unquote(name)][int(number or 0)] = load(entries.pop(entry), Piece).data

    pieces: dict[str, dict[str, bytes]] = defaultdict(dict)
    for (key, name), by_number in parts.items():
        pieces[key][name] = b"".join(by_number[number] for number in sorted(by_number))
    return pieces


class _Saved(NamedTuple):
    """Enough of a stored piece to tell whether it has changed."""

    length: int
    digest: int


_LENGTH = attrgetter("length")


class PieceSet:
    """The pieces of one key whose names begin alike. It remembers what is stored of them."""

    def __init__(self, key: str, prefix: str, format: int = FORMAT, home: str = KEY) -> None:
        self._home = home
        self._key = key
        self._format = format
        self._prefix = prefix
        self._saved: dict[str, _Saved] = {}

    def __len__(self) -> int:
        return len(self._saved)

    @property
    def nbytes(self) -> int:
        return sum(map(_LENGTH, self._saved.values()))

    def take_own(self, pieces: dict[str, bytes]) -> dict[str, bytes]:
        """Take this set's pieces out of the key's, and return them without the prefix."""
        names = [name for name in pieces if name.startswith(self._prefix)]
        taken = {name.removeprefix(self._prefix): pieces.pop(name) for name in names}
        self._saved = {name: _Saved(len(data), hash(data)) for name, data in taken.items()}
        return taken

    def replace(self, pieces: Pieces) -> Iterator[Change]:
        """Yield the changes that make the stored pieces these and no others."""
        for name in self._saved.keys() - pieces.keys():
            gone = self._saved.pop(name)
            for number in range(_part_count(gone.length)):
                yield self._entry(name, number), None

        for name, piece in pieces.items():
            if isinstance(piece, bytes):
                yield from self.put(name, piece)
            elif name not in self._saved:  # a function gives a piece that never changes
                yield from self.put(name, piece())

    def put(self, name: str, data: bytes) -> list[Change]:
        """Return the changes that store this piece, if it is not stored so already."""
        before = self._saved.get(name)
        digest = hash(data)
        if before and before.digest == digest and before.length == len(data):
            return []
        self._saved[name] = _Saved(len(data), digest)

        changes = self._write(name, data)
        if before and before.length > PIECE_BYTES:
            for number in range(len(changes), _part_count(before.length)):
                changes.append((self._entry(name, number), None))
        return changes

    def append(self, data: bytes) -> list[Change]:
        """Add to a set whose pieces are numbered from 0. They never change, so none is hashed."""
        name = str(len(self))
        self._saved[name] = _Saved(len(data), 0)
        return self._write(name, data)

    def _write(self, name: str, data: bytes) -> list[Change]:
        changes: list[Change] = []
        for number in range(_part_count(len(data))):
            part = data[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]
            changes.append((self._entry(name, number), dump(Piece(part, format=self._format))))
        return changes

    def _entry(self, name: str, number: int) -> str:
        suffix = f"~{number}" if number else ""
        return f"{self._home}{_quoted(self._prefix + name)}{suffix}/{self._key}"


@lru_cache(maxsize=4096)
def _quoted(name: str) -> str:
    return quote(name, safe="").replace("~", "%7E")


def _part_count(length: int) -> int:
    return max(1, math.ceil(length / PIECE_BYTES))
