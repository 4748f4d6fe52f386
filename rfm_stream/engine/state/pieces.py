"""Keeps a key's state as named pieces, and writes only those that changed.

A piece is stored as `key/PIECE/KEY`. One that is too large for a record goes on as `PIECE~1`, and
so on.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from urllib.parse import quote, unquote

from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.state.stored import FORMAT, PIECE_BYTES, Piece, dump, load
from rfm_stream.shaping.ticks import Pieces

KEY = "key/"
Change = tuple[str, bytes | None]


def stored_pieces(entries: Entries) -> dict[str, dict[str, bytes]]:
    """By key and name. They are removed from `entries`."""
    parts: dict[tuple[str, str], list[tuple[int, bytes]]] = defaultdict(list)
    for entry in [name for name in entries if name.startswith(KEY)]:
        _, name, key = entry.split("/", 2)
        name, _, number = name.partition("~")
        parts[key, unquote(name)].append((int(number or 0), load(entries.pop(entry), Piece).data))
    found: dict[str, dict[str, bytes]] = defaultdict(dict)
    for (key, name), numbered in parts.items():
        found[key][name] = b"".join(data for _, data in sorted(numbered))
    return found


class PieceSet:
    """The pieces of one key whose names begin alike."""

    def __init__(self, key: str, prefix: str) -> None:
        self._key, self._prefix = key, prefix
        self._saved: dict[str, tuple[int, int]] = {}  # each one's length and hash

    def __len__(self) -> int:
        return len(self._saved)

    @property
    def nbytes(self) -> int:
        return sum(length for length, _ in self._saved.values())

    def take_own(self, pieces: Mapping[str, bytes]) -> dict[str, bytes]:
        prefix = self._prefix
        own = {n.removeprefix(prefix): data for n, data in pieces.items() if n.startswith(prefix)}
        self._saved = {name: (len(data), hash(data)) for name, data in own.items()}
        return own

    def replace(self, pieces: Pieces) -> Iterator[Change]:
        """What makes the stored pieces these and no others."""
        for name in self._saved.keys() - pieces.keys():
            for number in range(_parts(self._saved.pop(name)[0])):
                yield self._entry(name, number), None
        for name, piece in pieces.items():
            if isinstance(piece, bytes) or name not in self._saved:
                yield from self.put(name, piece if isinstance(piece, bytes) else piece())

    def put(self, name: str, data: bytes) -> Iterator[Change]:
        before, self._saved[name] = self._saved.get(name), (len(data), hash(data))
        return iter(()) if before == self._saved[name] else self._written(name, data, before)

    def append(self, data: bytes) -> Iterator[Change]:
        """To a set whose pieces are numbered from 0, and never change."""
        name = str(len(self))
        self._saved[name] = len(data), 0
        return self._written(name, data, None)

    def _written(self, name: str, data: bytes, before: tuple[int, int] | None) -> Iterator[Change]:
        for number in range(_parts(len(data))):
            part = data[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]
            yield self._entry(name, number), dump(Piece(part, format=FORMAT))
        for number in range(_parts(len(data)), _parts(before[0]) if before else 0):
            yield self._entry(name, number), None

    def _entry(self, name: str, number: int) -> str:
        return f"{KEY}{_quoted(self._prefix + name)}{f'~{number}' if number else ''}/{self._key}"


@lru_cache(maxsize=4096)
def _quoted(name: str) -> str:
    return quote(name, safe="").replace("~", "%7E")


def _parts(length: int) -> int:
    return max(1, -(-length // PIECE_BYTES))
