"""Compiled decoders for the usual message.

A kernel never rejects. It gives the row that the library decoder would give, bit for bit, or it
declines the message. It reads only through `words`, whose loads obey NUMBA_BOUNDSCHECK.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class RowKernel(NamedTuple):
    """How a codec's kernel is called. This module loads no compiler."""

    read: Callable[..., None]  # takes a plan, data, spans, the arguments, rows, keys and outcomes
    arguments: tuple[Any, ...] = ()
    spellings: Callable[[str], list[str]] | None = None  # of a field's name, if records have names
    split_batches: Callable[..., int] | None = None
