"""Open a file whose records are not lines: a JSON document, msgpack, raw doubles or Avro.

A position is a record's number. The items of an outer array are the records, and the array is never
held whole. Where the framing is lost no later record can be found, so that is an error, raised
after the records before it.
"""

import logging
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import msgpack
import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codecs.payloads import MSGPACK_CONTAINERS
from rfm_stream.formats.files.feed import CHUNK_BYTES, Feed
from rfm_stream.formats.files.json_shape import skip_remarks
from rfm_stream.formats.files.reader import BLOCK_ROWS, Opening, RowReader
from rfm_stream.formats.kernels.splitting import split_json, split_msgpack
from rfm_stream.formats.records import folded
from rfm_stream.reasons import shown

log = logging.getLogger(__name__)

# Fills spans from a buffer's start; returns their count, the bytes used and whether that was all.
Splitter = Callable[[Bytes, Ints], tuple[int, int, bool]]
_MEMBER = re.compile(rb'\s*"((?:[^"\\]|\\.)*+)"\s*:\s*(?:([\[{])\s*([\[{])?)?')
_MSGPACK_ARRAY_HEADS = dict.fromkeys(range(0x91, 0xA0), 1) | {0xDC: 3, 0xDD: 5}


def _records(feed: Feed, split: Splitter, limit: int) -> Iterator[Messages]:
    """Ends with the splitter or the file. What is not a whole record stays in `feed.ahead`."""
    position = 1
    while True:
        data = np.frombuffer(feed.ahead, dtype=np.uint8)
        spans = np.full((min(BLOCK_ROWS, len(data) + 1), 5), ABSENT, dtype=np.int64)
        count, size, is_done = split(data, spans)
        spans[:count, 0] = np.arange(position, position + count)
        position += count
        feed.drop(size)
        yield Messages(data, spans[:count])
        if is_done or (feed.has_ended and count < len(spans)):
            return
        if count < len(spans):
            if len(feed.ahead) > limit:
                raise InputError(
                    f"{feed.name}: record {position} does not end within {limit:,} bytes; "
                    "the file is damaged there, or --max-record-bytes is too low"
                )
            feed.look_further()


def _cut_short(feed: Feed) -> InputError:
    return InputError(f"{feed.name} ends inside a record: it is cut short or damaged")


def _whole_records(feed: Feed, split: Splitter, limit: int) -> Iterator[Messages]:
    yield from _records(feed, split, limit)
    if feed.ahead:
        raise _cut_short(feed)


def _items(data: Bytes, at: int, is_inside: bool, room: int) -> tuple[Ints, int]:
    spans = np.empty((room, 5), dtype=np.int64)
    count, size = split_json(data, at, len(data), int(is_inside), spans, 0)
    return spans[:count, 1:3], size


def open_json_document(opening: Opening) -> RowReader:
    feed, limit = opening.feed, opening.reading.max_record_bytes
    feed.drop(skip_remarks(feed.ahead))
    feed.linger()
    head = feed.ahead[:]
    first, size = _items(np.frombuffer(head, dtype=np.uint8), 0, False, 1)
    is_alone = not len(first) or head[size:].lstrip(b", \t\r\n")[:1] not in (b"[", b"{")
    start = None
    if is_alone and head.startswith(b"{"):
        start = _wrapped_array(opening, head)
    elif is_alone and (head[1:].lstrip()[:1] in b"[{" or opening.may_be_series):
        start = 1
    if start is None:

        def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
            count, size = split_json(data, 0, len(data), is_inside=0, spans=spans, count=0)
            return count, size, False

        return opening.read_records(_whole_records(feed, split, limit), "json")
    feed.drop(start)
    return opening.read_records(_array_items(feed, limit, is_wrapped=start > 1), "json")


def _wrapped_array(opening: Opening, head: bytearray) -> int | None:
    """Where the rows start in a document such as {"data": [{...}, {...}]}."""
    members, size = _items(np.frombuffer(head, dtype=np.uint8), 1, True, 10_000)
    longest_first = sorted([*members.tolist(), [size, len(head)]], key=lambda at: at[0] - at[1])
    member = _MEMBER.match(head, longest_first[0][0])
    if member is None or member[2] is None:
        return None
    name = member[1].decode(errors="replace")
    if any(folded(column).startswith(folded(name) + ".") for column in opening.wanted):
        return None
    if member[2] == b"[" and member[3]:
        log.info("%s: the records are the items of %s", opening.feed.name, shown(name))
        return member.end(2)
    is_by_column = all(
        (other := _MEMBER.match(head, start)) and other[2] == member[2] for start, _ in members
    )
    if is_by_column and opening.stored is None:
        raise InputError(
            f"{opening.feed.name} is one object that holds whole columns: write a record for each "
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

    yield from _records(feed, split, limit)
    if not is_closed:
        raise _cut_short(feed)
    while rest := feed.read(CHUNK_BYTES):
        if not is_wrapped and rest.strip(b" \t\r\n\x1a`"):
            raise InputError(f"{feed.name}: {shown(rest.strip())} follows the end of the array")


def open_msgpack(opening: Opening) -> RowReader:
    """Records one after another, or one array of them."""
    feed = opening.feed
    feed.linger()
    head_size = _MSGPACK_ARRAY_HEADS.get(feed.ahead[0], 0)
    head, promised = feed.peek(head_size + 1), 0
    if len(head) > head_size > 0 and (head[head_size] in MSGPACK_CONTAINERS or _is_series(opening)):
        promised = int.from_bytes(head[1:head_size]) if head_size > 1 else head[0] & 0x0F
        feed.drop(head_size)

    def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
        nonlocal promised
        count, size = split_msgpack(data, 0, len(data), spans, 0)
        promised -= count
        return count, size, False

    def chunks() -> Iterator[Messages]:
        yield from _whole_records(feed, split, opening.reading.max_record_bytes)
        if promised > 0:
            raise _cut_short(feed)

    return opening.read_records(chunks(), "msgpack")


def _is_series(opening: Opening) -> bool:
    """Whether the first msgpack value is all that there is, as far as can be seen."""
    feed = opening.feed
    data = np.frombuffer(feed.ahead[:], dtype=np.uint8)
    count, size = split_msgpack(data, 0, len(data), np.empty((1, 5), dtype=np.int64), 0)
    is_alone = (feed.has_ended and size == len(data)) or (count == 0 and len(data) >= CHUNK_BYTES)
    return is_alone and opening.may_be_series


def open_doubles(opening: Opening) -> RowReader:
    stored = opening.stored
    size = 8 * len(stored.places if stored and stored.format == "f64" else opening.wanted)
    if not size:
        raise SettingsError("a file of f64 does not show its width: name every column in --columns")

    def split(data: Bytes, spans: Ints) -> tuple[int, int, bool]:
        count = min(len(spans), len(data) // size)
        spans[:count, 1] = size * np.arange(count)
        spans[:count, 2] = spans[:count, 1] + size
        return count, count * size, False

    opening.feed.linger()
    return opening.read_records(_whole_records(opening.feed, split, size), "f64")


def open_avro_container(opening: Opening) -> RowReader:
    """Its records pass on as msgpack, which is also what a dead letter holds."""
    from rfm_stream.formats.codecs.avro import container_records

    def packed(record: Any) -> bytes:
        return msgpack.packb(record, default=str)

    feed = opening.feed
    records = enumerate(map(packed, container_records(feed, feed.name)), 1)
    chunks = iter(lambda: [(at, raw, None) for at, raw in islice(records, 4096)], [])
    return opening.read_records(map(Messages.of, chunks), "msgpack")
