"""Run the parser of a format over a block's messages, a tableful at a time."""

import threading
from collections.abc import Iterator
from typing import NamedTuple

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import CSV, GRAPHITE, JSON, MSGPACK, OTLP, Syntax
from rfm_stream.formats.kernels.parsers.csv_fields import decline_unless_graphite, split_lines
from rfm_stream.formats.kernels.parsers.documents import split_documents
from rfm_stream.formats.kernels.parsers.otlp_fields import split_requests
from rfm_stream.formats.kernels.parsers.table import FieldTable, new_table

_PARSERS = {
    JSON: split_documents,
    MSGPACK: split_documents,
    CSV: split_lines,
    GRAPHITE: split_lines,
    OTLP: split_requests,
}


class _PerThread(threading.local):
    """A table is read as soon as it is filled, so all the decoders of a thread can share one."""

    def __init__(self) -> None:
        self.table = new_table()


_per_thread = _PerThread()


class ParsedRound(NamedTuple):
    chosen: slice  # the rows of the spans that were split
    table: FieldTable  # its first messages are those


def parsed_rounds(data: Bytes, spans: Ints, syntax: Syntax) -> Iterator[ParsedRound]:
    """Split all the messages. Each round's table is good until this thread parses again."""
    parse = _PARSERS[syntax.format]
    table = _per_thread.table
    first = 0
    while first < len(spans):
        count = parse(data, spans[first : first + len(table.messages)], syntax, table)
        if syntax.format == GRAPHITE:
            decline_unless_graphite(data, count, table)
        yield ParsedRound(slice(first, first + count), table)
        first += count
