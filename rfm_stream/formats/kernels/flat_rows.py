"""CSV lines and raw doubles to rows: records that are one flat run of places."""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import scan_decimal, whole_decimal
from rfm_stream.formats.kernels.plan import (
    COLUMN,
    IGNORED,
    LENGTH,
    MARK,
    NO_MARK,
    NONE,
    PARTIAL,
    READ,
    ROOT,
    UNREAD,
    ScanPlan,
    note_label,
    put_cell,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    double_of_bits,
    integer,
    is_utf8,
    peek,
    scanner,
    step,
    word_at,
)

TAB, LINE_FEED, RETURN, SPACE, QUOTE = b'\t\n\r "'
_BYTE_ORDER_MARK = 0xEF  # its first byte


@step
def _skip_padding(data: Bytes, at: int, end: int, delimiter: int) -> int:
    while at < end:
        byte = byte_at(data, at)
        if byte > SPACE or not (byte == SPACE or (byte == TAB and delimiter != TAB)):
            break
        at += 1
    return at


@step
def _skip_quoted(data: Bytes, at: int, end: int) -> int:
    """From after the opening quote to after the closing one."""
    while at < end and byte_at(data, at) != LINE_FEED:
        at += 1
        if byte_at(data, at - 1) == QUOTE:
            if peek(data, at, end) != QUOTE:
                return at
            at += 1
    return DECLINED


@step
def _skip_bare(data: Bytes, at: int, end: int, delimiter: int) -> int:
    while at < end:
        byte = byte_at(data, at)
        if byte == delimiter or (byte == TAB and delimiter == SPACE):
            break
        if byte == LINE_FEED or byte == RETURN:
            return DECLINED
        at += 1
    return at


@step
def _scan_cell(
    data: Bytes, at: int, end: int, delimiter: int, is_wanted: bool, mark: int
) -> tuple[float, int]:
    """Its number, or NaN, and where it ends."""
    if peek(data, at, end) == QUOTE:
        after = _skip_quoted(data, at + 1, end)
        if after == DECLINED or not is_wanted:
            return np.nan, after
        return whole_decimal(data, at + 1, after - 1, mark), after
    if is_wanted:
        value, after = scan_decimal(data, at, end, integer(NO_MARK) if mark == delimiter else mark)
        if after == end or (after != DECLINED and byte_at(data, after) == delimiter):
            return value, after
        if after != DECLINED:
            padded = _skip_padding(data, after, end, delimiter)
            if (
                padded == end
                or byte_at(data, padded) == delimiter
                or (delimiter == SPACE and padded > after)
            ):
                return value, after
    return np.nan, _skip_bare(data, at, end, delimiter)


@step
def _read_line(
    plan: ScanPlan,
    data: Bytes,
    at: int,
    end: int,
    delimiter: int,
    fewest: int,
    line: int,
    rows: Floats,
    labels: Ints,
) -> int:
    """How many columns held numbers, or `DECLINED`."""
    width, filled = plan.nodes[ROOT, LENGTH], 0
    for place in range(width):
        node = plan.items[place]
        column, mark = plan.nodes[node, COLUMN], plan.nodes[node, MARK]
        start = _skip_padding(data, at, end, delimiter)
        value, after = _scan_cell(data, start, end, delimiter, column != NONE, mark)
        if after == DECLINED:
            return DECLINED
        if column != NONE:
            filled += put_cell(value, start, after, line, column, rows)
        note_label(plan, node, start, after, line, labels)
        at = _skip_padding(data, after, end, delimiter)
        if at == end:
            return filled if place + 1 >= fewest else DECLINED
        if byte_at(data, at) == delimiter:
            at += 1
        elif delimiter != SPACE or at == after:
            return DECLINED
    while peek(data, at, end) == delimiter:  # empty cells past the last place
        at += 1
    return filled if at == end else DECLINED


@scanner
def read_csv(
    plan: ScanPlan,
    data: Bytes,
    spans: Ints,
    delimiter: int,
    fewest: int,
    must_be_utf8: bool,
    rows: Floats,
    labels: Ints,
    outcomes: Bytes,
) -> None:
    """A line has at least `fewest` places, and all that are wanted."""
    for place in range(fewest, plan.nodes[ROOT, LENGTH]):
        fewest = fewest if plan.items[place] == IGNORED else place + 1
    for line in range(len(spans)):
        start, end = spans[line, 1], spans[line, 2]
        if start < 0 or peek(data, start, end) == _BYTE_ORDER_MARK:
            continue
        while end > start and (
            byte_at(data, end - 1) == LINE_FEED or byte_at(data, end - 1) == RETURN
        ):
            end -= 1
        if must_be_utf8 and not is_utf8(data, start, end):
            continue
        filled = _read_line(plan, data, start, end, delimiter, fewest, line, rows, labels)
        # A line with no number may be a blank row, or the header again.
        outcomes[line] = READ if filled == rows.shape[1] else PARTIAL if filled > 0 else UNREAD


@scanner
def read_f64(
    plan: ScanPlan, data: Bytes, spans: Ints, rows: Floats, labels: Ints, outcomes: Bytes
) -> None:
    width = plan.nodes[ROOT, LENGTH]
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        if start < 0 or end - start != 8 * width:
            continue
        filled = 0
        for place in range(width):
            node, at = plan.items[place], start + 8 * place
            if plan.nodes[node, COLUMN] != NONE:
                value = double_of_bits(word_at(data, at, end))
                filled += put_cell(value, at, at + 8, message, plan.nodes[node, COLUMN], rows)
            note_label(plan, node, at, at + 8, message, labels)
        outcomes[message] = READ if filled == rows.shape[1] else PARTIAL
