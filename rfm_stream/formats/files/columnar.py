"""Read files that hold typed columns: Parquet and .npy.

Columns are taken in bulk, with NaN for whatever is no number. Only a row that then has a value that
is not finite is looked at alone, to say why. Its dead letter is the row as JSON.
"""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import Block, Samples
from rfm_stream.formats.assembly import Assembly, Bulk, Keys
from rfm_stream.formats.codecs.base import Batch
from rfm_stream.formats.columns.sampling import MOST_RECORDS, SHAPE_RECORDS
from rfm_stream.formats.files.reader import NoRecords, Opening, RowReader
from rfm_stream.formats.options import Layout
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.record_reader import named_record
from rfm_stream.formats.samples import SampleDecoder
from rfm_stream.reasons import Refused

_ALONE, _SKIPPED = -1, -2  # in place of a key's code


def open_batches(opening: Opening, batches: Iterator[Batch], format: str) -> RowReader:
    first = next(batches, None)
    if first is None:
        raise NoRecords(f"{opening.feed.name} has no rows")
    batches = chain([first], batches)
    cut = Layout(columns=(), format=format)

    def longer(count: int) -> list[dict[str, Any]]:
        chosen = [*range(min(len(first), count)), *range(count, len(first), 1 + len(first) // 400)]
        return [named_record(first.record(at), cut) for at in chosen]

    if opening.is_shaped:
        layout = opening.fit_shape(longer(SHAPE_RECORDS), cut)
        return opening.reader(layout, _samples(batches, layout, opening))
    rows = opening.sample(lambda: map(first.record, range(min(len(first), MOST_RECORDS))))
    layout = opening.fit(rows, cut, lambda: longer(0))
    return opening.reader(layout, _blocks(batches, Picker(layout, opening.reading)))


def _samples(batches: Iterator[Batch], layout: Layout, opening: Opening) -> Iterator[Samples]:
    decoder, position = SampleDecoder(opening.reading, layout, opening.feed.name, False), 1
    is_utc = opening.reading.shaping.timezone.upper() == "UTC"
    for batch in batches:
        yield decoder.decode_columns(batch.columns(is_utc), position)
        position += len(batch)


def _blocks(batches: Iterator[Batch], picker: Picker) -> Iterator[Block]:
    position = 1
    for batch in batches:
        rows, keys = batch.matrix(picker.layout), Keys() if picker.key_fields else None
        codes = _codes(batch, picker, keys)
        is_usable = np.isfinite(rows)
        if picker.sentinels:
            is_usable &= ~np.isin(rows, picker.sentinels.numbers)
        if picker.keeps_missing:
            rows[~is_usable] = np.nan
        is_good = (np.any if picker.keeps_missing else np.all)(is_usable, axis=1) & (codes >= 0)
        is_skipped = codes == _SKIPPED
        assembly = Assembly(picker, keys, np.arange(position, position + len(batch)))
        for index in np.flatnonzero(~(is_good | is_skipped)).tolist():
            record = batch.record(index)
            assembly.add(index, [record], json.dumps(record, default=str).encode())
        good = np.flatnonzero(is_good)
        rows = rows if len(good) == len(rows) else rows.take(good, 0)
        found = None if keys is None else codes[good]
        yield assembly.finish(Bulk(rows, good, found, skipped=int(is_skipped.sum())))
        position += len(batch)


def _codes(batch: Batch, picker: Picker, keys: Keys | None) -> Ints:
    """Each row's key, judged once for each distinct set of labels."""
    if not picker.reads_in_bulk or not picker.labels:
        return np.full(len(batch), 0 if picker.reads_in_bulk else _ALONE)
    labels = {name: batch.keys(picker.layout, name) for name in picker.labels}
    together = np.zeros(len(batch), dtype=np.int64)
    for values, indices in labels.values():
        paired = together * len(values) + indices
        _, firsts, together = np.unique(paired, return_index=True, return_inverse=True)
    codes = []
    for row in firsts.tolist():
        try:
            key = picker.key({name: values[at[row]] for name, (values, at) in labels.items()})
            codes.append(_SKIPPED if key is None else 0 if keys is None else keys.code(key))
        except Refused:
            codes.append(_ALONE)
    return np.array(codes, dtype=np.int64)[together]
