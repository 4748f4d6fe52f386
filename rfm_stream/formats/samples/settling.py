"""Gives a layout its shape: prepares a sample for inference, and reports on what was inferred."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from rfm_stream.errors import SettingsError
from rfm_stream.formats.columns.roles import warn_of_left_out
from rfm_stream.formats.options import DECIMAL_MARKS, FULL_EVIDENCE, Layout, Reading
from rfm_stream.numerals import is_missing, is_numeric
from rfm_stream.reasons import Refused, listed
from rfm_stream.shaping.fields.lookup import fits_any
from rfm_stream.shaping.inference import Given, Sampled, infer_shape
from rfm_stream.shaping.options import NOTHING, Shape
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.records.shaper import Shaper

log = logging.getLogger(__name__)

_RECORDS_FOR_UNITS = 50


def settle_shape(
    records: Sequence[Any],
    layout: Layout,
    reading: Reading,
    timed: bool,
    keys: Sequence[bytes | None] | None = None,
    timestamps: Sequence[int | None] | None = None,
) -> Layout | None:
    """None when no record holds a measurement. Raises `SettingsError` where it is in doubt.

    `timed` says that the messages have Kafka timestamps. `keys` and `timestamps` are those of each
    record's message.
    """
    is_table = layout.format == "csv"
    if is_table and timed and not layout.places and reading.header != "no":
        header = _header(records)
        if header:
            layout = replace(layout, places=header)
            records = [dict(zip(header, record.values(), strict=False)) for record in records]

    if keys is None:
        keys = [None] * len(records)
    if timestamps is None:
        timestamps = [None] * len(records)
    sample = list(map(Sampled._make, zip(records, keys, timestamps, strict=True)))
    if is_table:  # a line of words would seem to be one more key and one more series
        sample = [sampled for sampled in sample if _has_number(sampled.record)]

    shape = infer_shape(sample, given_by(reading, layout, timed))
    if shape is None:
        return None

    _check_patterns(sample, shape, reading)
    warn_of_left_out(_texts_left_out(records[:_RECORDS_FOR_UNITS], shape))
    log.info("reading %s", described(shape))
    seen = min(len(sample), FULL_EVIDENCE)
    return replace(layout, columns=(), key=",".join(shape.key) or None, shape=shape, seen=seen)


def given_by(reading: Reading, layout: Layout, timed: bool) -> Given:
    return Given(
        shaping=reading.shaping,
        key=reading.key,
        columns=reading.columns,
        decimal=DECIMAL_MARKS.get(reading.decimal),
        delimiter=layout.delimiter if layout.format == "csv" else None,
        is_timed=timed,
    )


def _has_number(row: dict[str, Any]) -> bool:
    return any(map(is_numeric, row.values()))


def _header(rows: Sequence[dict[str, Any]]) -> tuple[str, ...]:
    """The one line of distinct words that is as wide as the rows, if there is just one.

    A file that is piped into several partitions has its header anywhere in a sample.
    """
    lines = {tuple(row.values()) for row in rows if not _has_number(row)}
    if not lines:
        return ()
    usual_width, _ = Counter(map(len, rows)).most_common(1)[0]

    headers = []
    for cells in lines:
        are_names = "" not in cells and len(set(cells)) == len(cells)
        if are_names and len(cells) == usual_width and usual_width > 1:
            headers.append(cells)
    return headers[0] if len(headers) == 1 else ()


def _texts_left_out(records: Sequence[Any], shape: Shape) -> dict[str, list[Any]]:
    """The values of each ignored field that holds only texts, which may be numbers with a unit."""
    objects = [record for record in records if isinstance(record, dict)]
    texts = {}
    for name in shape.ignored:
        values = [record[name] for record in objects if record.get(name)]
        are_texts = all(isinstance(value, str) and not is_numeric(value) for value in values)
        if are_texts and not all(map(is_missing, values)):
            texts[name] = values
    return texts


def _check_patterns(sample: Sequence[Sampled], shape: Shape, reading: Reading) -> None:
    """A pattern that fits nothing is likely a slip, though its column may yet come."""
    options = {
        "--columns": reading.columns or (),
        "--counters": reading.shaping.counters or (),
        "--angles": reading.shaping.angles or (),
    }
    if not any(options.values()):
        return

    columns = _columns_of(sample, shape, reading)
    without_labels = [column.partition("{")[0] for column in columns]
    spellings = [*columns, *without_labels, *shape.values]
    for flag, patterns in options.items():
        unfit = [
            pattern
            for pattern in patterns
            if pattern != NOTHING and not fits_any([pattern], *spellings)
        ]
        if unfit:
            doubt = f"{flag}: the first records have no {listed(unfit)}, only {listed(columns, 30)}"
            if flag == "--columns" and len(unfit) == len(patterns):
                raise SettingsError(doubt)
            log.warning("%s", doubt)


def _columns_of(sample: Sequence[Sampled], shape: Shape, reading: Reading) -> list[str]:
    """Every column that the sample gives, before --columns and --where choose among them."""
    shaper = Shaper(shape, replace(reading.shaping, where=None))
    for position, sampled in enumerate(sample):
        with suppress(Refused):
            shaper.samples(sampled.record, position, sampled.timestamp or 0, sampled.key)
    return list(dict.fromkeys(series.column for series in shaper.series))


def described(shape: Shape) -> str:
    time_fields = [name for time in shape.time for name in time.fields]
    return (
        f"{PRODUCERS[shape.producer].title}; time: {listed(time_fields) or 'none'}; "
        f"key: {listed(shape.key) or 'none'}; named by: {listed(shape.names) or 'none'}"
        + (f"; group: {listed(shape.group)}" if shape.group else "")
    )
