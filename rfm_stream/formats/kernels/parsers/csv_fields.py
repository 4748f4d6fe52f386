"""The parser of a line of CSV, which also serves Graphite's `path value time`.

It follows `formats.csv.cells`: a quote counts only at the start of a cell, cells are trimmed, and a
space as the delimiter stands for any run of blanks. Every cell is a text, since only the reader of
the table knows which cells hold numbers, and with which decimal mark. A line has no skeleton.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import ArrayRecord, RecordArray, Syntax
from rfm_stream.formats.kernels.decimals import POINT, whole_decimal
from rfm_stream.formats.kernels.parsers.table import (
    MOST_FIELDS,
    ODD_TEXT,
    ROUND_FIELDS,
    TEXT,
    FieldTable,
    begin_message,
    plain_end,
    set_field,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    integer,
    is_utf8,
    peek,
    scanner,
    step,
    word_at,
)

TAB, LINE_FEED, RETURN, SPACE = b"\t\n\r "
QUOTE = integer(ord('"'))
_BYTE_ORDER_MARK = np.uint64(int.from_bytes("\ufeff".encode(), "little"))


@step
def _skip_padding(data: Bytes, at: int, end: int, delimiter: int) -> int:
    while at < end:
        byte = byte_at(data, at)
        is_padding = byte == SPACE or (byte == TAB and delimiter != TAB)
        if not is_padding:
            break
        at += 1
    return at


@step
def _scan_quoted(data: Bytes, start: int, end: int, cell: ArrayRecord) -> int:
    """Enter the cell whose opening quote is at `start`. Returns its end, or `DECLINED`."""
    kind = TEXT
    at = start + 1
    while True:
        at = plain_end(data, at, end, QUOTE)
        byte = peek(data, at, end)
        if at == end or byte == LINE_FEED:
            return DECLINED
        if byte == QUOTE:
            if peek(data, at + 1, end) != QUOTE:
                break
            at += 1  # two quotes stand for one
        kind = ODD_TEXT
        at += 1

    set_field(cell, kind, start, at + 1)
    cell.text_start = start + 1
    cell.text_end = at
    return at + 1


@step
def _scan_bare(data: Bytes, start: int, end: int, delimiter: int, cell: ArrayRecord) -> int:
    """Enter the cell without quotes that is at `start`. Returns its end, or `DECLINED`."""
    kind = TEXT
    at = start
    while True:
        at = plain_end(data, at, end, delimiter)
        byte = peek(data, at, end)
        if byte == delimiter or at == end or (byte == TAB and delimiter == SPACE):
            break
        if byte == LINE_FEED or byte == RETURN:
            return DECLINED
        kind = ODD_TEXT
        at += 1

    set_field(cell, kind, start, at)
    return at


@step
def _split_line(data: Bytes, line: ArrayRecord, syntax: Syntax, fields: RecordArray) -> int:
    """Enter a line's cells. Returns their count, or `DECLINED`."""
    delimiter = syntax.delimiter
    at = line.start
    end = line.end
    while end > at and (byte_at(data, end - 1) == LINE_FEED or byte_at(data, end - 1) == RETURN):
        end -= 1
    if word_at(data, at, end) & np.uint64(0xFFFFFF) == _BYTE_ORDER_MARK:
        return DECLINED

    cells = fields[line.first_field :]
    for place in range(MOST_FIELDS):
        cell = cells[place]
        at = _skip_padding(data, at, end, delimiter)
        if peek(data, at, end) == QUOTE:
            after = _scan_quoted(data, at, end, cell)
        else:
            after = _scan_bare(data, at, end, delimiter, cell)
        if after == DECLINED:
            break
        if cell.kind == ODD_TEXT and syntax.must_be_utf8 and not is_utf8(data, at, after):
            break
        while cell.text_end > cell.text_start and byte_at(data, cell.text_end - 1) == SPACE:
            cell.text_end -= 1

        if delimiter != SPACE and peek(data, after, end) == delimiter:  # the usual end of a cell
            at = after + 1
            continue
        at = _skip_padding(data, after, end, delimiter)
        if at == end:
            return place + 1
        if byte_at(data, at) == delimiter:
            at += 1
        elif delimiter != SPACE or at == after:  # text follows a closing quote
            break
    return DECLINED


@scanner
def split_lines(data: Bytes, spans: Ints, syntax: Syntax, table: FieldTable) -> int:
    """Split lines from the first on, until the table is full. Returns how many."""
    fields_used = integer(0)
    for index in range(len(spans)):
        if fields_used > ROUND_FIELDS:
            return index
        line = table.messages[index]
        if begin_message(line, spans, index, fields_used):
            line.field_count = _split_line(data, line, syntax, table.fields)
            fields_used += max(line.field_count, 0)
    return len(spans)


@scanner
def decline_unless_graphite(data: Bytes, count: int, table: FieldTable) -> None:
    """Decline those of the table's first lines that are good CSV, and yet no Graphite.

    Graphite has no quotes, and its value and time must be numbers even where they are not used.
    """
    for index in range(count):
        line = table.messages[index]
        for place in range(line.field_count):
            cell = table.fields[line.first_field + place]
            is_sound = cell.start == cell.text_start < cell.text_end
            if is_sound and place > 0:
                is_sound = not np.isnan(whole_decimal(data, cell.start, cell.end, POINT))
            if not is_sound:
                line.field_count = DECLINED
                break
