"""CSV lines and raw doubles to rows: records that are one flat run of places."""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import scan_decimal, whole_decimal
from rfm_stream.formats.kernels.plan import (
    COLUMN,
    IGNORED,
    IS_KEY,
    LENGTH,
    MARK,
    NO_MARK,
    NONE,
    READ,
    ROOT,
    ScanPlan,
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
    """Its number, if that is wanted, and where it ends."""
    if peek(data, at, end) == QUOTE:
        after = _skip_quoted(data, at + 1, end)
        if after == DECLINED or not is_wanted:
            return 0.0, after
        value = whole_decimal(data, at + 1, after - 1, mark)
        return value, after if value == value else DECLINED
    if is_wanted:
        return scan_decimal(data, at, end, integer(NO_MARK) if mark == delimiter else mark)
    return 0.0, _skip_bare(data, at, end, delimiter)


@step
def _read_line(
    plan: ScanPlan,
    data: Bytes,
    at: int,
    end: int,
    delimiter: int,
    line: int,
    rows: Floats,
    keys: Ints,
) -> int:
    """How many places the line has, or `DECLINED`."""
    width = plan.nodes[ROOT, LENGTH]
    for place in range(width):
        node = plan.items[place]
        column, mark = plan.nodes[node, COLUMN], plan.nodes[node, MARK]
        start = _skip_padding(data, at, end, delimiter)
        value, after = _scan_cell(data, start, end, delimiter, column != NONE, mark)
        if after == DECLINED:
            return DECLINED
        if column != NONE:
            rows[line, column] = value
        if plan.nodes[node, IS_KEY]:
            keys[line, 0], keys[line, 1] = start, after
        at = _skip_padding(data, after, end, delimiter)
        if at == end:
            return place + 1
        if byte_at(data, at) == delimiter:
            at += 1
        elif delimiter != SPACE or at == after:
            return DECLINED
    while peek(data, at, end) == delimiter:  # empty cells past the last place
        at += 1
    return width if at == end else DECLINED


@scanner
def read_csv(
    plan: ScanPlan,
    data: Bytes,
    spans: Ints,
    delimiter: int,
    fewest: int,
    must_be_utf8: bool,
    rows: Floats,
    keys: Ints,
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
        if _read_line(plan, data, start, end, delimiter, line, rows, keys) >= fewest:
            outcomes[line] = READ


@scanner
def read_f64(
    plan: ScanPlan, data: Bytes, spans: Ints, rows: Floats, keys: Ints, outcomes: Bytes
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
                rows[message, plan.nodes[node, COLUMN]] = value
                filled += np.isfinite(value)
            if plan.nodes[node, IS_KEY]:
                keys[message, 0], keys[message, 1] = at, at + 8
        if filled == rows.shape[1]:
            outcomes[message] = READ
