"""Cut text into records, each at its true line number.

LF, CRLF and CR all end a line. A quoted CSV cell may run over line ends, but only if the lines then
make a whole row: a stray quote spoils its own line and no other. How the text arrives in chunks
never changes the records.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.csv.cells import OpenQuote, split_cells
from rfm_stream.formats.framing.feed import Feed
from rfm_stream.reasons import Refused

LINE_FEED, RETURN, SPACE, QUOTE, END_OF_FILE = b'\n\r "\x1a'
MAX_RECORD_LINES = 100
_MAX_HELD_BLANKS = 100_000


class Quoting(NamedTuple):
    delimiter: str
    width: int | None  # None while it is not yet known


class Cut(NamedTuple):
    spans: Ints  # positions count lines from 0
    lines: int
    size: int


def cut_lines(text: bytearray, is_last: bool, quoting: Quoting | None = None) -> Cut:
    """The whole records at the start of `text`, and the lines and bytes that they take up."""
    data = np.frombuffer(text, dtype=np.uint8)
    breaks = ends = np.flatnonzero(data == LINE_FEED)
    if RETURN in text:
        breaks, ends = _breaks_with_returns(data, breaks, is_last)
    after_last = int(breaks[-1]) + 1 if len(breaks) else 0
    if is_last and text[after_last:].strip(bytes([END_OF_FILE])):
        breaks, ends = np.append(breaks, len(data)), np.append(ends, len(data))
    spans = np.full((len(breaks), 5), ABSENT, dtype=np.int64)
    spans[:, 0], spans[:, 2] = np.arange(len(breaks)), ends
    spans[:1, 1], spans[1:, 1] = 0, breaks[:-1] + 1
    lines = len(spans)
    if quoting is not None and lines and QUOTE in text:
        spans, lines = _join_quoted(data, spans, quoting, is_last)
    return Cut(spans, lines, int(breaks[lines - 1]) + 1 if lines else 0)


def _breaks_with_returns(data: Bytes, feeds: Ints, is_last: bool) -> tuple[Ints, Ints]:
    """Each line's last byte, and the end of its text. CR CR LF is one line end."""
    ends = feeds
    for _ in range(2):
        ends = ends - ((ends > 0) & (data[ends - 1] == RETURN))
    is_alone = data == RETURN
    is_alone[ends] = is_alone[np.maximum(feeds - 1, 0)] = False
    if not is_last and data[-1] == RETURN:
        is_alone[-2:] = False  # a line feed may be on its way
    if len(alone := np.flatnonzero(is_alone)):
        return np.union1d(feeds, alone), np.union1d(ends, alone)
    return feeds, ends


def _join_quoted(data: Bytes, spans: Ints, quoting: Quoting, is_last: bool) -> tuple[Ints, int]:
    quotes = np.diff(np.searchsorted(np.flatnonzero(data == QUOTE), spans[:, 2]), prepend=0)
    odd, lines = np.flatnonzero(quotes & 1).tolist(), len(spans)
    is_kept = np.ones(lines, dtype=np.bool_)
    for first, last in zip(odd, [*odd[1:], lines], strict=False):
        start = spans[first, 1]
        if not is_kept[first] or last - first >= MAX_RECORD_LINES:
            continue
        if _cells(data[start : spans[first, 2]], quoting) is not None:
            continue
        if last == lines:
            lines = lines if is_last else first
        elif cells := _cells(data[start : spans[last, 2]], quoting):
            width = quoting.width or len(cells)
            if len(cells) >= width and not any(cells[width:]):
                spans[first, 2], is_kept[first + 1 : last + 1] = spans[last, 2], False
    return spans[:lines][is_kept[:lines]], lines


def _cells(record: Bytes, quoting: Quoting) -> list[str] | None:
    """None while a quote is open; empty if the record is malformed."""
    try:
        return split_cells(record.tobytes().decode(errors="replace"), quoting.delimiter)
    except OpenQuote:
        return None
    except Refused:
        return []


def read_lines(
    feed: Feed, max_bytes: int, first_line: int = 1, quoting: Quoting | None = None
) -> Iterator[Messages]:
    """Every record from `first_line` on, the empty ones too."""
    line = 1
    while True:
        text = feed.ahead
        cut = cut_lines(text, feed.has_ended, quoting)
        if not cut.lines and len(text) > max_bytes + 2:
            cut = cut_lines(text, False)  # an open quote is given up, to bound the memory
        cut.spans[:, 0] += line
        line += cut.lines
        feed.drop(cut.size)
        spans = cut.spans[np.searchsorted(cut.spans[:, 0], first_line) :]
        yield Messages(np.frombuffer(text, dtype=np.uint8), spans)
        if feed.has_ended:
            return
        if not cut.lines and len(text) > max_bytes + 2:
            # Enough is kept of an endless line for it to be rejected as too large.
            del feed.ahead[max_bytes + 1 : -2]
        feed.look_further()


def without_blanks(chunks: Iterator[Messages]) -> Iterator[Messages]:
    for chunk in chunks:
        is_blank = _blanks(chunk)
        yield Messages(chunk.data, chunk.spans[~is_blank]) if is_blank.any() else chunk


def without_last_blanks(chunks: Iterator[Messages]) -> Iterator[Messages]:
    """In a single column a blank line is a missing value, unless only blank lines follow."""
    held = np.empty((0, 5), dtype=np.int64)
    for chunk in chunks:
        filled = np.flatnonzero(~_blanks(chunk))
        count = filled[-1] + 1 if len(filled) else 0
        if count or len(held) > _MAX_HELD_BLANKS:
            yield Messages(chunk.data, held)
            yield Messages(chunk.data, chunk.spans[:count])
            held = held[:0]
        held = np.concatenate([held, chunk.spans[count:]])
        held[:, 1:3] = 0


def _blanks(chunk: Messages) -> Flags:
    starts, ends = chunk.spans[:, 1], chunk.spans[:, 2]
    is_blank = starts == ends
    if is_blank.all():
        return is_blank
    is_padded = (chunk.data.take(ends - 1) <= SPACE) & ~is_blank
    if is_padded.any():
        is_printed = np.append(chunk.data > SPACE, False)
        has_print = np.logical_or.reduceat(is_printed, chunk.spans[is_padded, 1:3].ravel())[::2]
        is_blank[is_padded] = ~has_print
    return is_blank
