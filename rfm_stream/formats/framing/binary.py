"""Cuts a feed into records that are no lines: binary ones, and the items of a JSON document.

A format gives a `Splitter`, which finds the whole records at the start of a buffer. This module
reads on, numbers the records, and bounds the size of one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import (
    ABSENT,
    POSITION,
    SPAN_COLUMNS,
    VALUE_BOUNDS,
    Messages,
)
from rfm_stream.errors import InputError
from rfm_stream.formats.framing.feed import BLOCK_ROWS, Feed


class Split(NamedTuple):
    records: int
    size: int  # the bytes that they take up
    is_last: bool = False  # no record can follow


# Marks the whole records at a buffer's start in the spans, as many as those have room for.
Splitter = Callable[[Bytes, Ints], Split]


def split_records(feed: Feed, splitter: Splitter, limit: int) -> Iterator[Messages]:
    """Yield records until the splitter or the file ends. What is left stays in `feed.ahead`."""
    position = 1
    while True:
        data = np.frombuffer(feed.ahead, dtype=np.uint8)
        room = min(BLOCK_ROWS, len(data) + 1)
        spans = np.full((room, SPAN_COLUMNS), ABSENT, dtype=np.int64)
        split = splitter(data, spans)

        spans = spans[: split.records]
        spans[:, POSITION] = np.arange(position, position + split.records)
        position += split.records
        feed.drop(split.size)
        yield Messages(data, spans)

        if split.is_last:
            return
        if split.records == room:
            continue  # the buffer may hold more
        if feed.has_ended:
            return
        if len(feed.ahead) > limit:
            raise InputError(
                f"{feed.name}: record {position} does not end within {limit:,} bytes; "
                "the file is damaged there, or --max-record-bytes is too low"
            )
        feed.look_further()


def cut_short(feed: Feed) -> InputError:
    return InputError(f"{feed.name} ends inside a record: it is cut short or damaged")


def whole_records(feed: Feed, splitter: Splitter, limit: int) -> Iterator[Messages]:
    """Yield the records of a file that holds nothing else."""
    yield from split_records(feed, splitter, limit)
    if feed.ahead:
        raise cut_short(feed)


def sized_records(
    feed: Feed, size_at: Callable[[memoryview, int], tuple[int, int]], limit: int
) -> Iterator[Messages]:
    """Yield records that each follow their size.

    `size_at` returns a size and where it ends, or raises `ValueError` if it is cut short.
    """

    def split(data: Bytes, spans: Ints) -> Split:
        view = data.data
        bounds: list[tuple[int, int]] = []
        end = 0
        while len(bounds) < len(spans):
            try:
                size, start = size_at(view, end)
            except ValueError:
                break
            if start + size > len(view):
                break
            end = start + size
            bounds.append((start, end))
        spans[: len(bounds), VALUE_BOUNDS] = np.reshape(bounds, (-1, 2))
        return Split(len(bounds), end)

    feed.linger()
    return whole_records(feed, split, limit)
