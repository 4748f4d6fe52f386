"""The format `f64`: a record is a row of little-endian doubles, and nothing else.

With no signature, names or width to go by, messages are recognised by plausible magnitudes and
files by their extension. A file's width comes from --columns, or from the job's stored layout.
"""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import (
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.errors import SettingsError
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.framing.binary import Split, whole_records
from rfm_stream.formats.framing.feed import OpenFile
from rfm_stream.formats.kernels import F64, RowKernel, Syntax
from rfm_stream.formats.options import MESSAGE_KEY, Layout
from rfm_stream.reasons import MAX_VALUES, TOO_LARGE, WRONG_LENGTH, Refused

_JUDGED_BYTES = 4096  # of a message


class Doubles(Codec):
    is_text = False
    is_loose = True  # a few messages of any binary format pass as doubles
    examples = (struct.pack("<2d", 0.5, 1.5),)

    def parse(self, raw: bytes, delimiter: str) -> list[float]:
        if len(raw) % 8:
            raise Refused(WRONG_LENGTH, f"{len(raw)} bytes are not a whole number of f64 values")
        if len(raw) > 8 * MAX_VALUES:
            raise Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")
        return list(struct.unpack(f"<{len(raw) // 8}d", raw))

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        # Any schema registry's frame announces "avro". A double may start with zero bytes too,
        # so that counts only where there is a registry.
        is_framed = announced == "avro" and self.reading.schema_registry
        return not (is_text or is_framed) and self._are_doubles(raw)

    def _are_doubles(self, raw: bytes) -> bool:
        """Other bytes, read as f64, give magnitudes that no measurement has."""
        if len(raw) % 8:
            return False
        values = self.parse(raw[:_JUDGED_BYTES], "")
        return all(value == 0 or 1e-30 < abs(value) < 1e30 for value in values)

    def check_vote(self, raws: Sequence[bytes], votes: Mapping[str, int], best: str) -> None:
        """Refuse float32 that has won the vote as f64, since it would be misread in silence."""
        if best == "f64" and votes[best] and _are_singles([*filter(self._are_doubles, raws)]):
            raise SettingsError(
                "the messages look like float32, which is not read: send doubles, or if these are "
                "doubles set --format f64"
            )

    def starts_file(self, head: bytes, name: str) -> bool:
        return bool(re.search(r"\.f64(\.\w+)?$", name, re.IGNORECASE))

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        stored = file.stored
        columns = stored.places if stored and stored.format == "f64" else file.wanted
        size = 8 * len(columns)
        if not size:
            raise SettingsError(
                "a file of f64 does not show its width: name every column in --columns"
            )

        def split(data: Bytes, spans: Ints) -> Split:
            count = min(len(spans), len(data) // size)
            spans[:count, VALUE_START] = size * np.arange(count)
            spans[:count, VALUE_END] = spans[:count, VALUE_START] + size
            return Split(count, count * size)

        file.feed.linger()
        return whole_records(file.feed, split, size)

    def kernel(self, layout: Layout, labels: Sequence[str]) -> RowKernel | None:
        # The kernel finds a value only by its place in the row, or as the message's key.
        is_by_place = {*layout.columns, *labels} <= {*layout.places, MESSAGE_KEY}
        return RowKernel(Syntax(F64)) if is_by_place else None


def _are_singles(raws: Sequence[bytes]) -> bool:
    """Two float32 also read as one double. Of a real double, the low half is no measurement."""
    halves = np.frombuffer(b"".join(raw[:_JUDGED_BYTES] for raw in raws), "<u4")
    lows = np.unique(halves[::2]).view("<f4")
    sizes = np.abs(lows[lows != 0])
    return len(sizes) >= 10 and bool(np.mean((sizes > 1e-6) & (sizes < 1e9)) > 0.9)
