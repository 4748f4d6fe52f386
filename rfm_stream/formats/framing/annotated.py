"""InfluxDB's annotated CSV: several tables in one file, each under a header of its own.

A row means nothing without its table's header, so it passes on as a JSON object of texts, which is
also what its dead letter holds. A line that does not fit its header passes on as it stands.
"""

import re
from collections.abc import Iterator, Sequence

import msgspec

from rfm_stream.blocks import (
    POSITION,
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.formats.csv.dialect import cells_or_none
from rfm_stream.formats.text import decode_leniently

_START = re.compile(
    r'"?(?:#(?:group|datatype|default)"?(?P<after_annotation>[,;\t])'
    r'|"?(?P<in_header>[,;\t])"?result"?(?P=in_header)"?table"?(?P=in_header))',
    re.IGNORECASE,
)
_MOST_TITLE_LINES = 20
_BOOKKEEPING = ("result", "table")


def annotated_start(lines: Sequence[str]) -> tuple[int, str] | None:
    """Return the line where the first table starts, below any title, and its delimiter."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        if start := _START.match(line):
            return number, start["after_annotation"] or start["in_header"]
    return None


def annotated_records(
    chunks: Iterator[Messages], name: str, delimiter: str, *, keeps_all: bool
) -> Iterator[Messages]:
    """Yield each row as JSON. Only `keeps_all` keeps its table's number: it is no measurement."""
    header: list[str] = []
    defaults: list[str] = []
    for chunk in chunks:
        records: list[tuple[int, bytes | None, None]] = []
        data = chunk.data.tobytes()
        for line, start, end in chunk.spans[:, [POSITION, VALUE_START, VALUE_END]].tolist():
            text = decode_leniently(data[start:end], name)
            cells = cells_or_none(text, delimiter)
            if not text.strip(" \t,;"):
                continue

            is_annotation = bool(cells) and cells[0].startswith("#")
            if header and (is_annotation or tuple(cells[1:3]) == _BOOKKEEPING):
                # Another table begins.
                header = []
                defaults = []

            if is_annotation:
                if cells[0].lower() == "#default":
                    defaults = cells
            elif not header:
                header = cells
                defaults = defaults + [""] * len(cells)
            elif len(cells) < len(header) or any(cells[len(header) :]):
                records.append((line, data[start:end], None))
            else:
                record = {
                    field: cell or default
                    for field, cell, default in zip(header, cells, defaults, strict=False)
                    if field and (keeps_all or field.lower() not in _BOOKKEEPING)
                }
                records.append((line, msgspec.json.encode(record), None))
        yield Messages.of(records)
