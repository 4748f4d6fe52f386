"""What a schema gives: a reader of one record by its library, and the same for a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rfm_stream.arrays import Bytes, Ints


class Program(NamedTuple):
    """Makes a kernel write a record as msgpack, whose own kernel then finds the columns."""

    run: Callable[..., int]
    steps: Ints
    text: Bytes  # the constant parts of the msgpack, such as names


class SchemaReader(NamedTuple):
    read: Callable[[bytes], Any]
    # Takes the columns and the labels. None where the library must read every record.
    program: Callable[[Sequence[str], Sequence[str]], Program | None] = lambda columns, labels: None
