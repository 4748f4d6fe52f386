"""The table that the kernels look hashes up in, and the array of templates that it points into."""

from collections.abc import Sequence

import numpy as np

from rfm_stream.arrays import Ints


class HashTable:
    def __init__(self) -> None:
        self.places: Ints = np.zeros((1024, 2), dtype=np.int64)
        self.code: Ints = np.zeros(1024, dtype=np.int64)
        self._entries = self._code_size = 0

    @property
    def nbytes(self) -> int:
        return self.places.nbytes + self.code.nbytes

    def get(self, digest: int) -> int | None:
        place = self._place(digest)
        return self.places.item(place, 1) if self.places.item(place, 0) else None

    def put(self, digest: int, value: int) -> None:
        place = self._place(digest)
        self._entries += not self.places.item(place, 0)
        self.places[place] = digest | 1, value
        if 2 * self._entries > len(self.places):
            entries = self.places[self.places[:, 0] != 0]
            self.places = np.zeros((4 * len(self.places), 2), dtype=np.int64)
            for entry, known in zip(entries, entries[:, 0].tolist(), strict=True):
                self.places[self._place(known)] = entry

    def add_code(self, count: int, items: Sequence[int]) -> int:
        """Returns where it starts."""
        start, self._code_size = self._code_size, self._code_size + 1 + len(items)
        if self._code_size > len(self.code):
            self.code = np.resize(self.code, 2 * self._code_size)
        self.code[start : self._code_size] = count, *items
        return start

    def _place(self, digest: int) -> int:
        mask, digest = len(self.places) - 1, digest | 1
        place = (digest >> 1) & mask
        while self.places.item(place, 0) not in (0, digest):
            place = (place + 1) & mask
        return place
