"""Open a text file: CSV, JSON lines or one JSON document.

A file is judged by its first few hundred lines. A live stream is judged by what it has sent after a
short wait, and by more only while that holds no numbers.
"""

import logging
import re
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from rfm_stream.blocks import Messages
from rfm_stream.errors import InputError
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.columns.sampling import MOST_RECORDS, SAMPLE_ROWS, SHAPE_RECORDS
from rfm_stream.formats.csv.dialect import choose_delimiter
from rfm_stream.formats.csv.header import Table, find_table
from rfm_stream.formats.files.reader import NoNumbers, NoRecords, Opening, RowReader
from rfm_stream.formats.framing.annotated import annotated_records, annotated_start
from rfm_stream.formats.framing.feed import LINGER_SECONDS, Feed
from rfm_stream.formats.framing.json_shape import json_shape
from rfm_stream.formats.framing.lines import (
    Quoting,
    cut_lines,
    read_lines,
    without_blanks,
    without_last_blanks,
)
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import place_names
from rfm_stream.formats.text import decode_leniently
from rfm_stream.reasons import shown

log = logging.getLogger(__name__)

_LINES = SAMPLE_ROWS + 100
_FEWEST_LINES, _SAMPLE_BYTES = 8, 2**19
_THIRD_LINE_SECONDS = 1.5  # the first may be a header, and the second broken
_TOTAL = re.compile(
    rb'(?i)[\s",;|]*(grand )?(totals?|totale|sum|summe|gesamt|mean|average):?"?\s*[,;|\t]'
)
_LITERAL = re.compile(r"(\[[^]]*+]|\((?=.*, )[^)]*+\)|\{.*}),?")
_EMPTY_ROW = re.compile(rb'[\s",;|]*')


def open_text(opening: Opening) -> RowReader:
    feed, limit = opening.feed, opening.reading.max_record_bytes
    # A shape, or the records that --where keeps, take a longer look.
    count = MOST_RECORDS if opening.is_shaped or opening.reading.shaping.where else _LINES
    _gather(feed, count, limit)
    while True:
        try:
            return _open(opening, count)
        except NoNumbers:
            if opening.is_spent:
                raise
            if not _has_enough(feed, count, limit):
                feed.look_further()
            elif count < MOST_RECORDS:
                count = MOST_RECORDS
            else:
                feed.check()
                raise


def _count_lines(feed: Feed) -> int:
    return max(feed.ahead.count(b"\n"), feed.ahead.count(b"\r"))


def _has_enough(feed: Feed, count: int, limit: int) -> bool:
    size, lines = len(feed.ahead), _count_lines(feed)
    is_large = size > limit + _SAMPLE_BYTES or (size > _SAMPLE_BYTES and lines > _FEWEST_LINES)
    return feed.has_ended or feed.is_damaged or is_large or lines > count


def _gather(feed: Feed, count: int, limit: int) -> None:
    start = time.monotonic()
    while not _has_enough(feed, count, limit):
        lines = _count_lines(feed)
        wait = LINGER_SECONDS if lines >= 3 else _THIRD_LINE_SECONDS
        if lines and not feed.is_ready(start + wait - time.monotonic()):
            return
        feed.look_further(min(max(2**17, len(feed.ahead)), 2**21))


def _head(feed: Feed, count: int, quoting: Quoting | None = None) -> Messages:
    text = feed.ahead[:]
    spans = cut_lines(text, feed.has_ended, quoting).spans[:count]
    spans = spans[: max(_FEWEST_LINES, int(np.searchsorted(spans[:, 2], _SAMPLE_BYTES)))]
    return Messages(np.frombuffer(text, dtype=np.uint8), spans)


def _texts(head: Messages, opening: Opening) -> list[str]:
    """A line that is too long to be read says nothing."""
    limit, name = opening.reading.max_record_bytes, opening.feed.name
    raws = (head.value(at) or b"" for at in range(len(head)))
    return [decode_leniently(raw, name) if len(raw) <= limit else "" for raw in raws]


def _open(opening: Opening, count: int) -> RowReader:
    feed, reading = opening.feed, opening.reading
    head = _head(feed, count)
    lines = _texts(head, opening)
    is_whole = _has_enough(feed, count, reading.max_record_bytes)
    format = reading.format
    shape = json_shape(feed.ahead, lines, is_whole) if format in ("auto", "json") else None
    if shape == "document":
        from rfm_stream.formats.framing.documents import json_records

        return opening.read_records(json_records(opening), "json")
    opening.position_word = "line"
    if format in ("auto", "csv") and (start := annotated_start(lines)) and not _was_csv(opening):
        feed.linger()
        first_line, delimiter = start
        chunks = read_lines(feed, reading.max_record_bytes, first_line, Quoting(delimiter, None))
        records = annotated_records(chunks, feed.name, delimiter, keeps_all=opening.is_shaped)
        return opening.read_records(records, "json")
    if format == "auto":
        format = "json" if shape else _line_format(opening, lines)
    if format == "csv":
        return _open_csv(opening, lines, count)
    layout = opening.fit_records(next(without_blanks(iter([head]))), format, are_lines=True)
    return opening.decode(layout, without_blanks(read_lines(feed, reading.max_record_bytes)))


def _was_csv(opening: Opening) -> bool:
    """A job that took such lines for CSV goes on so, or its columns would be gone."""
    return opening.stored is not None and opening.stored.format == "csv" and not opening.is_shaped


def _line_format(opening: Opening, lines: Sequence[str]) -> str:
    """The format that most lines point to, of text that is not JSON. Failing that, CSV."""
    name, filled = opening.feed.name, [line.strip() for line in lines if line.strip()]
    records = [line.encode() for line in filled if not line.startswith("#")][:_LINES]
    has_header = bool(records) and not re.search(rb"\d", records[0])
    for format, codec in Payloads(opening.reading, name).codecs.items():
        is_rival = codec.is_text and format != "json" and not (has_header or _was_csv(opening))
        if is_rival and 2 * sum(map(codec.announces, records)) > len(records):
            return format
    # Read as CSV, a printed list or dict would lose its first and last values.
    literals = [line for line in filled if _LITERAL.fullmatch(line)]
    if 2 * len(literals) > len(filled):
        raise InputError(
            f"{name} has lines such as {shown(literals[0])}, which are not JSON: "
            "write them as JSON, or set --format csv"
        )
    return "csv"


def _open_csv(opening: Opening, lines: list[str], count: int) -> RowReader:
    feed, reading = opening.feed, opening.reading
    delimiter = choose_delimiter(lines, reading)
    head = _head(feed, count, Quoting(delimiter, None))
    lines = _texts(head, opening)
    known = [*opening.wanted, *filter(None, (reading.key or "").split(","))]
    table = find_table(lines, delimiter, reading, known)
    if table is None:
        filled = [line for line in lines if line.strip()]
        raise (NoNumbers if len(filled) > 1 else NoRecords)(_why_no_table(feed.name, filled))
    places = table.names or place_names(table.width)
    cut = Layout(
        columns=(),
        format="csv",
        places=places,
        delimiter=delimiter,
        optional_places=table.optional_places,
    )
    longer = partial(opening.long_sample, head.take(slice(table.start, None)), cut, True)
    if opening.is_shaped:
        layout = opening.fit_shape(longer(SHAPE_RECORDS), cut)
    else:
        rows = opening.sample(lambda: table.rows, table.names or None)
        layout = opening.fit(rows, cut, partial(longer, 0), table.names)
    first_line = int(head.spans[table.start, 0]) + 1
    if sum(bool(line.strip(" \t,;|")) for line in lines[: table.start]) > bool(table.names):
        log.info("%s: the data starts at line %d", feed.name, first_line)
    quoting = Quoting(delimiter, table.width)
    chunks = read_lines(feed, reading.max_record_bytes, first_line, quoting)
    chunks = _drop_blanks(chunks, table, lines)
    if (
        table.width > 1
        and sum(bool(_TOTAL.match(line.encode())) for line in lines[table.start :]) <= 2
    ):
        chunks = _without_total(chunks, feed.name)
    return opening.decode(layout, chunks)


def _without_total(chunks: Iterator[Messages], name: str) -> Iterator[Messages]:
    """A row that is labelled as a total waits, and is left out if no row follows it."""
    held: list[tuple[int, bytes | None, None]] = []
    for chunk in chunks:
        last = len(chunk) - 1
        while last >= 0 and _EMPTY_ROW.fullmatch(chunk.value(last) or b""):
            last -= 1
        if last >= 0 and held:
            yield Messages.of([held.pop()])
        if last >= 0 and _TOTAL.match(chunk.value(last) or b""):
            held.append((int(chunk.spans[last, 0]), chunk.value(last), None))
            chunk = Messages(chunk.data, chunk.spans[:last])
        yield chunk
    for line, raw, _ in held:
        text = shown((raw or b"").decode(errors="replace"))
        log.warning("%s: the last row, %s at line %d, is left out as a total", name, text, line)


def _drop_blanks(chunks: Iterator[Messages], table: Table, lines: list[str]) -> Iterator[Messages]:
    filled = [at for at, line in enumerate(lines) if line.strip()]
    is_double_spaced = len(filled) > 3 and bool((np.diff(filled) > 1).all())
    if table.width > 1 or is_double_spaced:
        return without_blanks(chunks)
    return without_last_blanks(chunks)


def _why_no_table(name: str, lines: Sequence[str]) -> str:
    if not lines:
        return f"{name} is empty, or has no line within --max-record-bytes"
    if len(lines) == 1:
        return f"{name} has no rows of numbers, only {shown(lines[0])}"
    return (
        f"{name} has no numeric column in lines such as {shown(lines[1])}: "
        "if it has, set --delimiter, --encoding or --format"
    )
