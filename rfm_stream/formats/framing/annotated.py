"""InfluxDB's annotated CSV: several tables in one file, each under a header of its own.

A row means nothing without its table's header, so it passes on as a JSON object of texts, which is
also what its dead letter holds. A line that does not fit its header passes on as it stands.
"""

import re
from collections.abc import Iterator, Sequence

import msgspec

from rfm_stream.blocks import Messages
from rfm_stream.formats.csv.dialect import cells_or_none
from rfm_stream.formats.text import decode_leniently

_START = re.compile(
    r'"?(?:#(?:group|datatype|default)"?([,;\t])|"?([,;\t])"?result"?\2"?table"?\2)', re.IGNORECASE
)
_MOST_TITLE_LINES = 20
_BOOKKEEPING = ("result", "table")


def annotated_start(lines: Sequence[str]) -> tuple[int, str] | None:
    """The line where the first table starts, below any title, and its delimiter. Else None."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        if start := _START.match(line):
            return number, start[1] or start[2]
    return None


def annotated_records(
    chunks: Iterator[Messages], name: str, delimiter: str, *, keeps_all: bool
) -> Iterator[Messages]:
    """Without `keeps_all`, the number of a row's table is left out: it is no measurement."""
    header: list[str] = []
    defaults: list[str] = []
    for chunk in chunks:
        records: list[tuple[int, bytes | None, None]] = []
        data = chunk.data.tobytes()
        for line, start, end in chunk.spans[:, :3].tolist():
            text = decode_leniently(data[start:end], name)
            cells = cells_or_none(text, delimiter)
            if not text.strip(" \t,;"):
                continue
            if cells and cells[0].startswith("#"):
                defaults = cells if cells[0].lower() == "#default" else [] if header else defaults
                header = []
            elif not header or tuple(cells[1:3]) == _BOOKKEEPING:
                header, defaults = cells, ([] if header else defaults) + [""] * len(cells)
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
