"""Open a text file: CSV, JSON lines or one JSON document.

A file is judged by its first few hundred lines. A live stream is judged by what it has sent after a
short wait, and by more only while that holds no numbers.
"""

import json
import logging
import re
import time
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Messages
from rfm_stream.formats.dialect import choose_delimiter
from rfm_stream.formats.feed import Feed
from rfm_stream.formats.header import Table, find_table
from rfm_stream.formats.lines import (
    Quoting,
    cut_lines,
    read_lines,
    without_blanks,
    without_last_blanks,
)
from rfm_stream.formats.reader import NoNumbers, Opening, RowReader
from rfm_stream.formats.reasons import shown
from rfm_stream.formats.sampling import SAMPLE_ROWS, sample_rows
from rfm_stream.formats.text import decode_leniently

log = logging.getLogger(__name__)

_LINES, _MOST_LINES = SAMPLE_ROWS + 100, 25 * SAMPLE_ROWS
_FEWEST_LINES, _SAMPLE_BYTES = 8, 2**19
_SHORT_WAIT, _LONG_WAIT = 0.2, 1.5  # seconds; the long one is for a second and third line
_JSON_START = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d"\[\]{ntfNI]|$))')


def open_text(opening: Opening) -> RowReader:
    feed, limit = opening.feed, opening.reading.max_record_bytes
    _gather(feed, _LINES, limit)
    for count in (_LINES, _MOST_LINES):
        while True:
            try:
                return _open(opening, count)
            except NoNumbers:
                if _has_enough(feed, count, limit):
                    if count == _MOST_LINES:
                        raise
                    break
                feed.look_further()
    raise AssertionError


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
        wait = _SHORT_WAIT if lines >= 3 else _LONG_WAIT
        if lines and not feed.is_ready(start + wait - time.monotonic()):
            return
        feed.look_further(max(2**17, len(feed.ahead)))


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
    filled = [line for line in lines if line.strip()]
    start = feed.ahead[:4096].decode(errors="replace").lstrip()
    format = reading.format
    if format != "csv":
        whole = sum(map(_is_json_record, filled[:40]))
        is_lone = len(filled) == 1 and feed.has_ended
        starts_as_json = bool(_JSON_START.match(start))
        is_open = starts_as_json and _is_open_document(filled)
        if is_open or (
            starts_as_json
            and (is_lone or not filled)
            and _has_enough(feed, count, reading.max_record_bytes)
        ):
            from rfm_stream.formats.documents import open_json_document

            return open_json_document(opening)
        if format == "json" or 2 * whole >= len(filled[:40]) > 0 or start.startswith('{"'):
            layout = opening.fit_records(next(without_blanks(iter([head]))), "json")
            return opening.decode(
                layout, without_blanks(read_lines(feed, reading.max_record_bytes))
            )
    return _open_csv(opening, lines, count)


def _is_json_record(line: str) -> bool:
    if not _JSON_START.match(line) or line.rstrip()[-1:] not in "]}":
        return False
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _is_open_document(lines: Sequence[str]) -> bool:
    """Whether a value runs over several lines. A first record that was cut short does not."""
    if len(lines) < 2 or _is_json_record(lines[0]):
        return False
    later = lines[1:40]
    if lines[0].strip() in ("[", "{") and (
        later[0].rstrip().endswith(",") or lines[-1].strip() == "]"
    ):
        return True
    goes_on = sum(
        line.rstrip().endswith((",", "[", "{")) or line.lstrip()[0] in ",]}" for line in later
    )
    whole = sum(map(_is_json_record, later))
    return goes_on >= whole and (goes_on > 0 or lines[0].rstrip().endswith(","))


def _open_csv(opening: Opening, lines: list[str], count: int) -> RowReader:
    feed, reading = opening.feed, opening.reading
    delimiter = choose_delimiter(lines, reading)
    head = _head(feed, count, Quoting(delimiter, None))
    lines = _texts(head, opening)
    known = [*opening.wanted, *([reading.key] if reading.key else [])]
    table = find_table(lines, delimiter, reading, known)
    if table is None:
        raise NoNumbers(_why_no_table(feed.name, [line for line in lines if line.strip()]))
    rows = sample_rows(table.rows, table.names or None)
    layout = opening.fit(rows, "csv", table.names, delimiter)
    layout = replace(layout, optional_places=table.optional_places)
    first_line = int(head.spans[table.start, 0]) + 1
    if sum(bool(line.strip(" \t,;|")) for line in lines[: table.start]) > bool(table.names):
        log.info("%s: the data starts at line %d", feed.name, first_line)
    quoting = Quoting(delimiter, table.width)
    chunks = read_lines(feed, reading.max_record_bytes, first_line, quoting)
    return opening.decode(layout, _drop_blanks(chunks, table, lines))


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
