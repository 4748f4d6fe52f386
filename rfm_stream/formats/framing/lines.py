"""Cut text into records, each at its true line number.

LF, CRLF and CR all end a line. A quoted CSV cell may run over line ends, but only if the lines then
make a whole row: a stray quote spoils its own line and no other. How the text arrives in chunks
never changes the records.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import (
    ABSENT,
    POSITION,
    SPAN_COLUMNS,
    VALUE_BOUNDS,
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.formats.csv.cells import OpenQuote, split_cells
from rfm_stream.formats.framing.feed import Feed
from rfm_stream.reasons import Refused

LINE_FEED = ord("\n")
RETURN = ord("\r")
SPACE = ord(" ")
QUOTE = ord('"')
_END_OF_FILE = b"\x1a"  # as DOS marks it
MAX_RECORD_LINES = 400  # NumPy prints up to 1,000 values, at worst three to a line
_MAX_HELD_BLANKS = 100_000


class Quoting(NamedTuple):
    """What must be known of CSV to join the lines of a quoted cell."""

    delimiter: str
    width: int | None  # None while it is not yet known


class Cut(NamedTuple):
    """Whole records, and the lines and bytes that they take up."""

    spans: Ints  # positions count lines from 0
    lines: int
    size: int


def cut_lines(text: bytearray, is_last: bool, quoting: Quoting | None = None) -> Cut:
    """Find the whole records at the start of `text`. `is_last` says that no more text follows."""
    data = np.frombuffer(text, dtype=np.uint8)
    # For each line: the last byte of its line end, and where its text ends.
    breaks = np.flatnonzero(data == LINE_FEED)
    ends = breaks
    if RETURN in text:
        breaks, ends = _breaks_with_returns(data, breaks, is_last)

    after_last = int(breaks[-1]) + 1 if len(breaks) else 0
    if is_last and text[after_last:].strip(_END_OF_FILE):  # the last line has no line end
        breaks = np.append(breaks, len(data))
        ends = np.append(ends, len(data))

    lines = len(breaks)
    spans = np.full((lines, SPAN_COLUMNS), ABSENT, dtype=np.int64)
    spans[:, POSITION] = np.arange(lines)
    spans[:1, VALUE_START] = 0
    spans[1:, VALUE_START] = breaks[:-1] + 1
    spans[:, VALUE_END] = ends

    if quoting is not None and lines and QUOTE in text:
        spans, lines = _join_quoted(data, spans, quoting, is_last)
    size = int(breaks[lines - 1]) + 1 if lines else 0
    return Cut(spans, lines, size)


def _breaks_with_returns(data: Bytes, feeds: Ints, is_last: bool) -> tuple[Ints, Ints]:
    """Return each line's last byte, and the end of its text. CR CR LF is one line end."""
    ends = feeds
    for _ in range(2):
        follows_return = (ends > 0) & (data[ends - 1] == RETURN)
        ends = np.where(follows_return, ends - 1, ends)

    # A return that belongs to no line feed ends a line by itself.
    is_alone = data == RETURN
    is_alone[ends] = False
    is_alone[np.maximum(feeds - 1, 0)] = False
    if not is_last and data[-1] == RETURN:
        is_alone[-2:] = False  # a line feed may be on its way

    alone = np.flatnonzero(is_alone)
    if len(alone):
        return np.union1d(feeds, alone), np.union1d(ends, alone)
    return feeds, ends


def _join_quoted(data: Bytes, spans: Ints, quoting: Quoting, is_last: bool) -> tuple[Ints, int]:
    """Join the lines over which a quoted cell runs. Returns the records and the lines used.

    Such a cell opens in a line with an odd number of quotes, and closes in the next such line.
    """
    quotes_so_far = np.searchsorted(np.flatnonzero(data == QUOTE), spans[:, VALUE_END])
    quotes_in_line = np.diff(quotes_so_far, prepend=0)
    odd_lines = np.flatnonzero(quotes_in_line & 1).tolist()

    lines = len(spans)
    is_kept = np.ones(lines, dtype=np.bool_)
    for first, last in pairwise([*odd_lines, lines]):
        if not is_kept[first] or last - first >= MAX_RECORD_LINES:
            continue
        start = spans[first, VALUE_START]
        if _cells(data[start : spans[first, VALUE_END]], quoting) is not None:
            continue  # its odd quote opens no cell
        if last == lines:
            if not is_last:
                lines = first  # the closing quote may be on its way
            break

        end = spans[last, VALUE_END]
        cells = _cells(data[start:end], quoting)
        if cells and _is_whole_row(cells, quoting.width or len(cells)):
            spans[first, VALUE_END] = end
            is_kept[first + 1 : last + 1] = False
    return spans[:lines][is_kept[:lines]], lines


def _is_whole_row(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def _cells(record: Bytes, quoting: Quoting) -> list[str] | None:
    """Return None while a quote is open, and no cells if the record is malformed."""
    try:
        return split_cells(record.tobytes().decode(errors="replace"), quoting.delimiter)
    except OpenQuote:
        return None
    except Refused:
        return []


def read_lines(
    feed: Feed, max_bytes: int, first_line: int = 1, quoting: Quoting | None = None
) -> Iterator[Messages]:
    """Yield every record from `first_line` on, the empty ones too."""
    line = 1
    while True:
        text = feed.ahead
        is_long = len(text) > max_bytes + 2  # with room for a line end
        cut = cut_lines(text, feed.has_ended, quoting)
        if is_long and not cut.lines:
            cut = cut_lines(text, False)  # an open quote is given up, to bound the memory

        cut.spans[:, POSITION] += line
        line += cut.lines
        feed.drop(cut.size)
        first_wanted = np.searchsorted(cut.spans[:, POSITION], first_line)
        yield Messages(np.frombuffer(text, dtype=np.uint8), cut.spans[first_wanted:])

        if feed.has_ended:
            return
        if is_long and not cut.lines:
            # Enough is kept of an endless line for it to be rejected as too large.
            del feed.ahead[max_bytes + 1 : -2]
        feed.look_further()


def without_blanks(chunks: Iterator[Messages]) -> Iterator[Messages]:
    for chunk in chunks:
        is_blank = _blanks(chunk)
        yield Messages(chunk.data, chunk.spans[~is_blank]) if is_blank.any() else chunk


def without_last_blanks(chunks: Iterator[Messages]) -> Iterator[Messages]:
    """In a single column a blank line is a missing value, unless only blank lines follow."""
    held = np.empty((0, SPAN_COLUMNS), dtype=np.int64)
    for chunk in chunks:
        filled = np.flatnonzero(~_blanks(chunk))
        count = filled[-1] + 1 if len(filled) else 0
        if count or len(held) > _MAX_HELD_BLANKS:
            yield Messages(chunk.data, held)
            yield Messages(chunk.data, chunk.spans[:count])
            held = held[:0]
        held = np.concatenate([held, chunk.spans[count:]])
        held[:, VALUE_BOUNDS] = 0  # empty, so that they fit any later chunk's data


def _blanks(chunk: Messages) -> Flags:
    """Tell which records hold nothing but white space."""
    starts = chunk.spans[:, VALUE_START]
    ends = chunk.spans[:, VALUE_END]
    is_blank = starts == ends
    if is_blank.all():
        return is_blank

    # Only a record that ends in white space needs a closer look.
    is_padded = (chunk.data.take(ends - 1) <= SPACE) & ~is_blank
    if is_padded.any():
        is_printed = np.append(chunk.data > SPACE, False)
        edges = chunk.spans[is_padded, VALUE_BOUNDS].ravel()
        has_print = np.logical_or.reduceat(is_printed, edges)[::2]  # the others are the gaps
        is_blank[is_padded] = ~has_print
    return is_blank
