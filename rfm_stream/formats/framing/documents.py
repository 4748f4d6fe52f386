"""The records of a JSON document.

A position is a record's number. The items of an outer array are the records, and the array is never
held whole. Where the framing is lost no later record can be found, so that is an error, raised
after the records before it.
"""

import logging
import re
from collections.abc import Iterator

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import Messages
from rfm_stream.errors import InputError
from rfm_stream.formats.framing.feed import (
    CHUNK_BYTES,
    Feed,
    OpenFile,
    cut_short,
    split_records,
    whole_records,
)
from rfm_stream.formats.framing.json_shape import skip_remarks
from rfm_stream.formats.kernels.splitting import split_json
from rfm_stream.formats.records import folded
from rfm_stream.reasons import shown

log = logging.getLogger(__name__)

_MEMBER = re.compile(rb'\s*"((?:[^"\\]|\\.)*+)"\s*:\s*(?:([\[{])\s*([\[{])?)?')


def _items(data: Bytes, at: int, is_inside: bool, room: int) -> tuple[Ints, int]:
    spans = np.empty((room, 5), dtype=np.int64)
    count, size = split_json(data, at, len(data), int(is_inside), spans, 0)
    return spans[:count, 1:3], size


def json_records(file: OpenFile) -> Iterator[Messages]:
    feed, limit = file.feed, file.reading.max_record_bytes
    feed.drop(skip_remarks(feed.ahead))
    feed.linger()
    head = feed.ahead[:]
    first, size = _items(np.frombuffer(head, dtype=np.uint8), 0, False, 1)
    is_alone = not len(first) or head[size:].lstrip(b", \t\r\n")[:1] not in (b"[", b"{")
    start = None
    if is_alone and head.startswith(b"{"):
        start = _wrapped_array(file, head)
    elif is_alone and (head[1:].lstrip()[:1] in b"[{" or file.may_be_series):
        start = 1
    if start is None:

        def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
            count, size = split_json(data, 0, len(data), is_inside=0, spans=spans, count=0)
            return count, size, False

        return whole_records(feed, split, limit)
    feed.drop(start)
    return _array_items(feed, limit, is_wrapped=start > 1)


def _wrapped_array(file: OpenFile, head: bytearray) -> int | None:
    """Where the rows start in a document such as {"data": [{...}, {...}]}."""
    members, size = _items(np.frombuffer(head, dtype=np.uint8), 1, True, 10_000)
    longest_first = sorted([*members.tolist(), [size, len(head)]], key=lambda at: at[0] - at[1])
    member = _MEMBER.match(head, longest_first[0][0])
    if member is None or member[2] is None:
        return None
    name = member[1].decode(errors="replace")
    if any(folded(column).startswith(folded(name) + ".") for column in file.wanted):
        return None
    if member[2] == b"[" and member[3]:
        log.info("%s: the records are the items of %s", file.feed.name, shown(name))
        return member.end(2)
    is_by_column = all(
        (other := _MEMBER.match(head, start)) and other[2] == member[2] for start, _ in members
    )
    if is_by_column and file.stored is None:
        raise InputError(
            f"{file.feed.name} is one object that holds whole columns: write a record for each "
            "row, as pandas does with orient='records'"
        )
    return None


def _array_items(feed: Feed, limit: int, is_wrapped: bool) -> Iterator[Messages]:
    is_closed = False

    def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
        nonlocal is_closed
        count, size = split_json(data, 0, len(data), is_inside=1, spans=spans, count=0)
        is_closed = count > 0 and data[size - 1] != ord(",")
        if is_closed and not data[spans[count - 1, 1] : size - 1].tobytes().strip():
            count -= 1  # an empty array, or a comma after the last item
        return count, size, is_closed

    yield from split_records(feed, split, limit)
    if not is_closed:
        raise cut_short(feed)
    while rest := feed.read(CHUNK_BYTES):
        if not is_wrapped and rest.strip(b" \t\r\n\x1a`"):
            raise InputError(f"{feed.name}: {shown(rest.strip())} follows the end of the array")
