"""Compiled decoders for the usual message.

A kernel never rejects. It gives the row that the library decoder would give, bit for bit, or it
declines the message. It reads only through `words`, whose loads obey NUMBA_BOUNDSCHECK.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import Messages


class Part(NamedTuple):
    """Some of the messages, as a kernel can read them."""

    chosen: Ints | None  # their indices; None for all
    data: Bytes
    spans: Ints
    scales: tuple[tuple[str, int], ...] = ()  # of the columns that are decimals in base64


class RowKernel(NamedTuple):
    """How a codec's kernel is called. This module loads no compiler."""

    read: Callable[..., None]  # takes a plan, data, spans, the arguments, rows, labels and outcomes
    arguments: tuple[Any, ...] = ()
    spellings: Callable[[str], list[str]] | None = None  # of a field's name, if records have names
    split_batches: Callable[..., int] | None = None
    prepare: Callable[[Messages], list[Part]] | None = None  # a message in no part is declined
    format: str | None = None  # of the prepared messages, if it is another
    # Tells by their starts and ends some messages that `parse` would refuse, and its words for it.
    unreadable: tuple[Callable[[Bytes, Ints, Ints], Flags], str] | None = None
