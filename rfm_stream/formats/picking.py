"""Take a row's numbers and its key from its named values."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rfm_stream.numerals import to_number
from rfm_stream.reasons import Refused


class Sentinels:
    """The values of --missing-values. A number matches however it is written, also as a float32."""

    def __init__(self, texts: Sequence[str] | None) -> None:
        self._texts = frozenset(text.strip().casefold() for text in texts or ())
        numbers = set()
        for text in self._texts:
            with suppress(Refused), np.errstate(over="ignore"):
                number = to_number(text, ".")
                numbers |= {number, float(np.float32(number))}
        self._numbers = frozenset(filter(math.isfinite, numbers))
        self.numbers = np.array(sorted(self._numbers), dtype=np.float64)

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __contains__(self, value: object) -> bool:
        try:
            return to_number(value) in self._numbers
        except Refused:
            return isinstance(value, str) and value.strip().casefold() in self._texts
