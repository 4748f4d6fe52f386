"""Compiled decoders for the usual message.

Decoding has two halves. The parser of a format, in `parsers`, splits messages into a table of
fields. Then `rows` takes the wanted columns from that table, or `formats.samples.kernels` takes
samples from it. Avro and Protobuf are first rewritten as msgpack, by a program that is compiled
from each schema, and a Kafka Connect envelope's schema is skipped while its bytes stay the same.

A kernel never rejects a message. It either gives what the format's library would give, bit for
bit, or it declines the message, which then goes to that library. Every kernel that reads bytes
from outside is a `scanner` or a `step` of `words`, so that its reads are checked against bounds.

This module holds only the types that codecs need, and does not load the compiler.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import Messages

# A NumPy array of a structured type, and one of its items. In a kernel, an item is a view whose
# fields are attributes: `fields[at].start = 0` writes into the array.
RecordArray = NDArray[Any]
ArrayRecord = Any

# The formats that kernels read. Rows come from the first four, and samples from all but F64.
F64, JSON, MSGPACK, CSV, GRAPHITE, OTLP, LINE_PROTOCOL = range(7)


def record_type(**fields: type[np.generic]) -> np.dtype[Any]:
    """The type of a `RecordArray` with these fields, each aligned for the CPU."""
    return np.dtype(list(fields.items()), align=True)


class Syntax(NamedTuple):
    """All that a parser is told about the messages that it splits."""

    format: int
    delimiter: int = ord(",")  # the byte between the cells of CSV
    must_be_utf8: bool = False  # a line of CSV that is not UTF-8 is declined
    for_samples: bool = False  # see `parsers.documents` for what this changes


class Part(NamedTuple):
    """Some of a block's messages, in the form in which a kernel can read them."""

    chosen: Ints | None  # their indices in the block; None for all
    data: Bytes
    spans: Ints
    scales: tuple[tuple[str, int], ...] = ()  # of the columns that are decimals in base64


class Unreadable(NamedTuple):
    """A quick test for messages that the library would surely refuse, so that it is not asked."""

    test: Callable[[Bytes, Ints, Ints], Flags]  # takes the data, and the messages' starts and ends
    detail: str  # the words with which the library's path refuses them


class RowKernel(NamedTuple):
    """How kernels read a codec's messages as rows."""

    syntax: Syntax
    # The ways in which a field's name may be written. None where records have no names.
    spellings: Callable[[str], list[str]] | None = None
    # Finds the records inside what wraps them. A message that is in no part is declined.
    prepare: Callable[[Messages], list[Part]] | None = None
    format: str | None = None  # of the prepared messages, if it is not the codec's own
    unreadable: Unreadable | None = None
