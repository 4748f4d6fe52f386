"""Read files that hold typed columns: Parquet and .npy.

Columns are taken in bulk, with NaN for whatever is no number. Only a row that then has a value that
is not finite is looked at alone, to say why. Its dead letter is the row as JSON.
"""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from rfm_stream.blocks import Block
from rfm_stream.errors import InputError
from rfm_stream.formats.assembly import Assembly, Keys
from rfm_stream.formats.codecs.base import Batch
from rfm_stream.formats.columns.sampling import MOST_RECORDS, sample_rows
from rfm_stream.formats.files.reader import Opening, RowReader
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import Picker, key_text
from rfm_stream.reasons import Refused


def open_batches(opening: Opening, batches: Iterator[Batch], format: str) -> RowReader:
    first = next(batches, None)
    if first is None:
        raise InputError(f"{opening.feed.name} has no rows")
    records = (first.record(index) for index in range(min(len(first), MOST_RECORDS)))
    layout = opening.fit(sample_rows(records), format)
    return opening.reader(layout, _blocks(chain([first], batches), layout, opening.reading.key))


def _blocks(batches: Iterator[Batch], layout: Layout, key: str | None) -> Iterator[Block]:
    picker, position = Picker(layout, key), 1
    for batch in batches:
        rows, keys, codes = batch.matrix(layout), None, None
        is_good = np.isfinite(rows).all(axis=1)
        if picker.key_field is not None:
            keys = Keys()
            values, indices = batch.keys(layout, picker.key_field)
            codes = np.array([_code(keys, value) for value in values], dtype=np.int64)[indices]
            is_good &= codes >= 0
        assembly = Assembly(layout, picker, keys, np.arange(position, position + len(batch)))
        for index in np.flatnonzero(~is_good).tolist():
            record = batch.record(index)
            assembly.add(index, [record], json.dumps(record, default=str).encode())
        good = np.flatnonzero(is_good)
        rows = rows if len(good) == len(rows) else rows.take(good, 0)
        yield assembly.finish(rows, good, None if codes is None else codes[good])
        position += len(batch)


def _code(keys: Keys, value: Any) -> int:
    try:
        return keys.code(key_text(value))
    except Refused:
        return -1
