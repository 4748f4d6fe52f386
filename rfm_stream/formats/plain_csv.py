"""The plain lines of a CSV file, read by Python's `float`: for a file too small to compile for.

A line with a quote, a cell that `float` does not read, or a missing value is left to the library.
"""

from contextlib import suppress
from operator import itemgetter

import numpy as np

from rfm_stream.blocks import Messages
from rfm_stream.formats.assembly import Bulk, Keys
from rfm_stream.formats.options import Reading
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.records import folded
from rfm_stream.reasons import Refused

_PLAIN_NUMBER = b"0123456789+-eE "


def read_plain_csv(messages: Messages, picker: Picker, keys: Keys | None, reading: Reading) -> Bulk:
    layout, data = picker.layout, messages.data.tobytes()
    places = {name: at for at, name in enumerate(layout.places)}
    marks = {mark or "." for mark in layout.decimals or "."}
    is_plain = {*layout.columns, *picker.labels} <= places.keys() and marks in ({"."}, {","})
    numbers: list[list[float]] = []
    owners, codes = [], []
    if is_plain:
        mark, delimiter = marks.pop().encode(), layout.delimiter.encode()
        wanted = [places[name] for name in layout.columns]
        take, allowed = itemgetter(*wanted, wanted[0]), _PLAIN_NUMBER + mark
        labels = [places[name] for name in picker.labels]
        known: dict[tuple[bytes, ...], int] = {}
        for at, (start, end) in enumerate(messages.spans[:, 1:3].tolist()):
            line = data[start:end]
            cells = line.split(delimiter)
            if len(cells) != len(places) or b'"' in line or len(line) > reading.max_record_bytes:
                continue
            if delimiter == b" " and (b"\t" in line or not all(cells)):
                continue
            texts = b"\n".join(take(cells)[:-1])
            if len(texts.translate(None, allowed)) != len(wanted) - 1:
                continue
            label = tuple([cells[place] for place in labels])
            if label not in known:
                known[label] = _code(label, picker, keys)
            if known[label] >= 0:
                try:
                    numbers.append(list(map(float, texts.replace(mark, b".").split(b"\n"))))
                except ValueError:
                    continue
                owners.append(at)
                codes.append(known[label])
    rows = np.array(numbers).reshape(len(numbers), len(layout.columns))
    is_good = (np.isfinite(rows) & ~np.isin(rows, picker.sentinels.numbers)).all(axis=1)
    with suppress(ValueError):  # a header of numbers may stand again, and is no row
        is_good &= (rows != [float(folded(name)) for name in layout.columns]).any(axis=1)
    read = np.array(owners, dtype=np.int64)[is_good]
    left = np.setdiff1d(np.arange(len(messages)), read, assume_unique=True).tolist()
    found = None if keys is None else np.array(codes, dtype=np.int64)[is_good]
    return Bulk(rows[is_good], read, found, left)


def _code(cells: tuple[bytes, ...], picker: Picker, keys: Keys | None) -> int:
    """Negative where the row gives none of the block's."""
    with suppress(Refused, UnicodeError):
        texts = (cell.decode().removeprefix("\ufeff").strip() for cell in cells)
        if (key := picker.key(dict(zip(picker.labels, texts, strict=True)))) is not None:
            return 0 if keys is None else keys.code(key)
    return -1
