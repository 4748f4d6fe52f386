"""What a schema gives: a reader of one record by its library, and the same for a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rfm_stream.arrays import Bytes, Ints


class Program(NamedTuple):
    """Makes a kernel write a record as msgpack, whose own kernel then finds the columns."""

    run: Callable[..., int]
    steps: Ints
    text: Bytes  # the constant parts of the msgpack, such as names


class Wanted(NamedTuple):
    """Of the records that a program rewrites."""

    columns: Sequence[str]
    labels: Sequence[str]
    times: bool = False  # as the numbers that they were sent as


class SchemaReader(NamedTuple):
    read: Callable[[bytes], Any]
    program: Callable[[Wanted], Program | None] = lambda wanted: None  # None: only the library can
