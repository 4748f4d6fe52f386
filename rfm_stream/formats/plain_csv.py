"""Read the plain lines of a CSV file with Python's `float`, for a file too small to compile for.

A line with a quote, a cell that `float` does not read, or a missing value is left to the library.
"""

from contextlib import suppress
from operator import itemgetter

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.blocks import VALUE_BOUNDS, Messages
from rfm_stream.formats.assembly import Bulk, Keys
from rfm_stream.formats.options import Reading
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.records import folded
from rfm_stream.reasons import Refused

_NUMBER_BYTES = b"0123456789+-eE "  # `float` reads more, such as 1_000, which is no number here
_NO_ROW = -1  # in place of a key's code


def read_plain_csv(messages: Messages, picker: Picker, keys: Keys | None, reading: Reading) -> Bulk:
    layout = picker.layout
    plain = _PlainLines(picker, keys, reading.max_record_bytes)
    marks = {mark or "." for mark in layout.decimals or "."}
    has_all_places = {*layout.columns, *picker.labels} <= {*layout.places, *layout.folder_fields}
    if has_all_places and marks in ({"."}, {","}):
        plain.read(messages, marks.pop().encode())

    rows = np.array(plain.rows).reshape(len(plain.rows), len(layout.columns))
    is_good = _are_good(rows, picker)
    owners = np.array(plain.owners, dtype=np.int64)[is_good]
    codes = None if keys is None else np.array(plain.codes, dtype=np.int64)[is_good]
    left = np.setdiff1d(np.arange(len(messages)), owners, assume_unique=True).tolist()
    return Bulk(rows[is_good], owners, codes, left)


class _PlainLines:
    """Gathers the numbers of each plain line, with the line's index and the code of its key."""

    def __init__(self, picker: Picker, keys: Keys | None, max_bytes: int) -> None:
        self.rows: list[list[float]] = []
        self.owners: list[int] = []
        self.codes: list[int] = []
        self._picker = picker
        self._labels = [name for name in picker.labels if name in picker.layout.places]
        self._keys = keys
        self._max_bytes = max_bytes

    def read(self, messages: Messages, mark: bytes) -> None:
        layout = self._picker.layout
        delimiter = layout.delimiter.encode()
        places = {name: at for at, name in enumerate(layout.places)}
        wanted = [places[name] for name in layout.columns]
        labels = [places[name] for name in self._labels]
        take_wanted = itemgetter(*wanted, wanted[0])  # one more, so that it always gives a tuple
        number_bytes = _NUMBER_BYTES + mark
        code_of: dict[tuple[bytes, ...], int] = {}

        data = messages.data.tobytes()
        for owner, (start, end) in enumerate(messages.spans[:, VALUE_BOUNDS].tolist()):
            line = data[start:end]
            cells = line.split(delimiter)
            if len(cells) != len(places) or b'"' in line or len(line) > self._max_bytes:
                continue
            if delimiter == b" " and (b"\t" in line or not all(cells)):  # a run of blanks
                continue

            # The wanted cells are checked and converted together, which is quicker.
            joined = b"\n".join(take_wanted(cells)[:-1])
            other_bytes = joined.translate(None, number_bytes)
            if len(other_bytes) != len(wanted) - 1:
                continue

            label = tuple([cells[place] for place in labels])
            if label not in code_of:
                code_of[label] = self._code(label)
            if code_of[label] == _NO_ROW:
                continue

            try:
                row = list(map(float, joined.replace(mark, b".").split(b"\n")))
            except ValueError:
                continue
            self.rows.append(row)
            self.owners.append(owner)
            self.codes.append(code_of[label])

    def _code(self, label_cells: tuple[bytes, ...]) -> int:
        """The code of a line's key, or `_NO_ROW` if the line is skipped or its key is bad."""
        try:
            texts = [cell.decode().removeprefix("\ufeff").strip() for cell in label_cells]
            key = self._picker.key(dict(zip(self._labels, texts, strict=True)))
        except (Refused, UnicodeError):
            return _NO_ROW
        if key is None:
            return _NO_ROW
        return 0 if self._keys is None else self._keys.code(key)


def _are_good(rows: Floats, picker: Picker) -> Flags:
    """Which rows have only usable numbers, and are not the header again."""
    is_usable = np.isfinite(rows) & ~np.isin(rows, picker.sentinels.numbers)
    is_good = np.asarray(is_usable.all(axis=1))
    with suppress(ValueError):  # most headers are not numbers
        header = [float(folded(name)) for name in picker.layout.columns]
        is_good &= (rows != header).any(axis=1)
    return is_good
