"""Cuts a JSON document into its records.

A position is a record's number. The items of an outer array are the records, and the array is never
held whole. Where the framing is lost no later record can be found, so that is an error, raised
after the records before it.
"""

import logging
import re
from collections.abc import Iterator

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import (
    SPAN_COLUMNS,
    VALUE_BOUNDS,
    VALUE_START,
    Messages,
)
from rfm_stream.errors import InputError
from rfm_stream.formats.framing.binary import Split, cut_short, split_records, whole_records
from rfm_stream.formats.framing.feed import CHUNK_BYTES, Feed, OpenFile
from rfm_stream.formats.framing.json_shape import skip_remarks
from rfm_stream.formats.kernels.splitting import split_json
from rfm_stream.formats.records import folded
from rfm_stream.reasons import shown

log = logging.getLogger(__name__)

# An object's member: its name, the bracket that opens its value, and that of the first item in it.
_MEMBER = re.compile(
    rb'\s*"(?P<name>(?:[^"\\]|\\.)*+)"\s*:\s*(?:(?P<bracket>[\[{])\s*(?P<inner>[\[{])?)?'
)
_MOST_MEMBERS = 10_000


def json_records(file: OpenFile) -> Iterator[Messages]:
    """Return the items of the document's array of records, or else its outermost values."""
    feed = file.feed
    limit = file.reading.max_record_bytes
    feed.drop(skip_remarks(feed.ahead))
    feed.linger()

    start = _start_of_items(file, feed.ahead[:])
    if start is None:
        return whole_records(feed, _split_values, limit)
    feed.drop(start)
    return _array_items(feed, limit, is_wrapped=start > 1)


def _start_of_items(file: OpenFile, head: bytearray) -> int | None:
    """Return where the items of the array of records start, or None if there is no such array."""
    first_value, size = _bounds(head, 0, is_inside=False, most=1)
    has_second_value = head[size:].lstrip(b", \t\r\n")[:1] in (b"[", b"{")
    if first_value and has_second_value:
        return None
    if head.startswith(b"{"):
        return _wrapped_array(file, head)
    holds_records = head[1:].lstrip()[:1] in b"[{"
    return 1 if holds_records or file.may_be_series else None


def _bounds(head: bytearray, at: int, is_inside: bool, most: int) -> tuple[list[list[int]], int]:
    """Return the start and end of each whole value from `at` on, and where the last one ends."""
    data = np.frombuffer(head, dtype=np.uint8)
    spans = np.empty((most, SPAN_COLUMNS), dtype=np.int64)
    count, size = split_json(data, at, len(data), int(is_inside), spans, 0)
    return spans[:count, VALUE_BOUNDS].tolist(), size


def _wrapped_array(file: OpenFile, head: bytearray) -> int | None:
    """Return where the rows start in a document such as {"data": [{...}, {...}]}.

    They are in its longest member, which may be the one that runs on past the head.
    """
    members, size = _bounds(head, 1, is_inside=True, most=_MOST_MEMBERS)
    lengths = {start: end - start for start, end in [*members, [size, len(head)]]}
    longest = _MEMBER.match(head, max(lengths, key=lengths.__getitem__))
    if longest is None or longest["bracket"] is None:
        return None

    name = longest["name"].decode(errors="replace")
    if any(folded(column).startswith(folded(name) + ".") for column in file.wanted):
        return None  # the user names its parts as columns, so the whole is one record
    if longest["bracket"] == b"[" and longest["inner"]:
        log.info("%s: the records are the items of %s", file.feed.name, shown(name))
        return longest.end("bracket")

    matches = (_MEMBER.match(head, start) for start, _ in members)
    is_by_column = all(member and member["bracket"] == longest["bracket"] for member in matches)
    if is_by_column and file.stored is None:
        raise InputError(
            f"{file.feed.name} is one object that holds whole columns: write a record for each "
            "row, as pandas does with orient='records'"
        )
    return None


def _split_values(data: Bytes, spans: Ints) -> Split:
    count, size = split_json(data, 0, len(data), is_inside=0, spans=spans, count=0)
    return Split(count, size)


def _array_items(feed: Feed, limit: int, is_wrapped: bool) -> Iterator[Messages]:
    """Yield the items of an array whose opening bracket has been dropped."""
    is_closed = False

    def split(data: Bytes, spans: Ints) -> Split:
        nonlocal is_closed
        count, size = split_json(data, 0, len(data), is_inside=1, spans=spans, count=0)
        is_closed = count > 0 and data[size - 1] != ord(",")
        if is_closed:
            last_item = data[spans[count - 1, VALUE_START] : size - 1].tobytes()
            if not last_item.strip():
                count -= 1  # an empty array, or a comma after the last item
        return Split(count, size, is_closed)

    yield from split_records(feed, split, limit)
    if not is_closed:
        raise cut_short(feed)
    while rest := feed.read(CHUNK_BYTES):
        if not is_wrapped and rest.strip(b" \t\r\n\x1a`"):
            raise InputError(f"{feed.name}: {shown(rest.strip())} follows the end of the array")
