"""What a schema gives: a reader of one record by its library, and the same for a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import RecordArray


class Program(NamedTuple):
    """Makes a kernel write a record as msgpack, whose own kernel then finds the columns."""

    run: Callable[..., int]
    steps: RecordArray
    text: Bytes  # the constant parts of the msgpack, such as names


class Wanted(NamedTuple):
    """The fields that a program must keep, of the records that it rewrites."""

    columns: Sequence[str]
    labels: Sequence[str]
    times: bool = False  # as the numbers that they were sent as


class SchemaReader(NamedTuple):
    """Reads one record of a schema, and makes the program that rewrites many."""

    read: Callable[[bytes], Any]
    program: Callable[[Wanted], Program | None] = lambda wanted: None  # None: only the library can


class SchemaGroup(NamedTuple):
    """Those of some messages that one schema wrote."""

    reader: SchemaReader
    chosen: Ints | None  # their indices; None for all
    spans: Ints  # of their records, without the frames; a program writes over them
