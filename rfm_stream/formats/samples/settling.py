"""Give a layout its shape."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from rfm_stream.errors import SettingsError
from rfm_stream.formats.columns.roles import warn_of_left_out
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.numerals import is_missing, is_numeric
from rfm_stream.reasons import Refused, listed
from rfm_stream.shaping.fields.lookup import fits_any
from rfm_stream.shaping.inference import Given, Sampled, infer_shape
from rfm_stream.shaping.options import Shape
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.records.shaper import Shaper

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ","}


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
    may_have_header = is_table and timed and not layout.places and reading.header != "no"
    if may_have_header and (header := _header(records)):
        layout = replace(layout, places=header)
        records = [dict(zip(header, each.values(), strict=False)) for each in records]
    absent = [None] * len(records)
    beside = (absent if each is None else each for each in (keys, timestamps))
    sample = [Sampled(*each) for each in zip(records, *beside, strict=True)]
    if is_table:  # a line of words would seem to be one more key and one more series
        sample = [each for each in sample if _has_number(each.record)]
    delimiter = layout.delimiter if is_table else None
    mark = DECIMAL_MARKS.get(reading.decimal)
    shape = infer_shape(
        sample, Given(reading.shaping, reading.key, reading.columns, mark, delimiter, timed)
    )
    if shape is None:
        return None
    _check_patterns(sample, shape, reading)
    warn_of_left_out(_texts_left_out(records[:50], shape))
    log.info(
        "reading %s; time: %s; key: %s; named by: %s",
        PRODUCERS[shape.producer].title,
        *(
            listed(fields) or "none"
            for fields in ([x for each in shape.time for x in each.fields], shape.key, shape.names)
        ),
    )
    return replace(layout, columns=(), key=",".join(shape.key) or None, shape=shape)


def _has_number(row: dict[str, Any]) -> bool:
    return any(map(is_numeric, row.values()))


def _header(rows: Sequence[dict[str, Any]]) -> tuple[str, ...]:
    """A file that is piped into several partitions has its header anywhere in a sample."""
    lines = {tuple(each.values()) for each in rows if not _has_number(each)}
    usual = Counter(map(len, rows)).most_common(1)
    fitting = [cells for cells in lines if len({*cells} - {""}) == len(cells) == usual[0][0] > 1]
    return fitting[0] if len(fitting) == 1 else ()


def _texts_left_out(records: Sequence[Any], shape: Shape) -> dict[str, list[Any]]:
    """They may be numbers with a unit."""
    named = [each for each in records if isinstance(each, dict)]
    cells = {name: [each[name] for each in named if each.get(name)] for name in shape.ignored}
    return {
        name: own
        for name, own in cells.items()
        if own and all(isinstance(each, str) and not is_numeric(each) for each in own)
        if not all(map(is_missing, own))
    }


def _check_patterns(sample: Sequence[Sampled], shape: Shape, reading: Reading) -> None:
    """A pattern that fits nothing is likely a slip, though its column may yet come."""
    given = reading.shaping
    options = {"--columns": reading.columns, "--counters": given.counters, "--angles": given.angles}
    if not any(options.values()):
        return
    shaper = Shaper(shape, replace(given, where=None))
    for position, (record, key, timestamp) in enumerate(sample):
        with suppress(Refused):
            shaper.samples(record, position, timestamp or 0, key)
    columns = list(dict.fromkeys(each.column for each in shaper.series))
    spellings = [*columns, *(each.partition("{")[0] for each in columns), *shape.values]
    for flag, patterns in options.items():
        unfit = [x for x in patterns or () if x != "none" and not fits_any([x], *spellings)]
        if unfit:
            doubt = f"{flag}: the first records have no {listed(unfit)}, only {listed(columns, 30)}"
            if flag == "--columns" and len(unfit) == len(patterns or ()):
                raise SettingsError(doubt)
            log.warning("%s", doubt)
