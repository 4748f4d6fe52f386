"""Reading and writing bytes in a kernel, one or eight at a time, within bounds.

A word is eight bytes as a uint64, the first byte lowest. A place outside its array raises
IndexError, and so does a negative one: there is no wrap-around as in Python's indexing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.instructions import (
    RUN_BYTES,
    copy_memory,
    differing_bytes,
    load_word,
    prefetch,
    store_word,
    trailing_zeros,
)
from rfm_stream.jit import BORROWS, kernel, subkernel

# A scan returns the place at which it ended, or this if it failed.
DECLINED = -1

# The decorators of kernels that touch bytes from outside. Only a `scanner` can be called from
# Python, and a `step` is inlined into its callers.
scanner = kernel(boundscheck=True, **BORROWS)
subscanner = subkernel(boundscheck=True, **BORROWS)
step = subkernel(boundscheck=True, forceinline=True, **BORROWS)

# numba compiles a kernel anew for each constant that it is called with, unless that is cast.
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]

_HIGH_BITS = np.uint64(0x8080808080808080)


@step
def _address(data: Bytes, at: int, size: int) -> int:
    """The address of `data[at]`, if so many bytes from there lie inside `data`."""
    if at < 0 or size < 0 or size > len(data) - at:
        raise IndexError("index is out of bounds")
    return integer(data.ctypes.data) + at


@step
def byte_at(data: Bytes, at: int) -> int:
    return integer(data[np.uint64(at)])


@step
def whole_word_at(data: Bytes, at: int) -> np.uint64:
    return load_word(_address(data, at, integer(8)))


@step
def put_word(data: Bytes, at: int, word: np.uint64) -> None:
    store_word(_address(data, at, integer(8)), word)


@step
def copy_bytes(source: Bytes, start: int, end: int, target: Bytes, at: int) -> int:
    """Copy `source[start:end]` to `target[at:]`, and return where the copy ends."""
    size = end - start
    copy_memory(_address(target, at, size), _address(source, start, size), size)
    return at + size


@step
def expect_read(data: Bytes, at: int) -> None:
    """Ask the CPU to load the bytes there into its cache. `at` may lie outside `data`."""
    prefetch(integer(data.ctypes.data) + at)


@step
def word_at(data: Bytes, at: int, end: int) -> np.uint64:
    """The word at `at`, with zeros for the bytes from `end` on."""
    if at + 8 <= end:
        return whole_word_at(data, at)
    if at >= end:
        return np.uint64(0)
    if end >= 8:
        return whole_word_at(data, end - 8) >> np.uint64(8 * (at + 8 - end))

    word = 0
    for back in range(end - at):
        word = word << 8 | byte_at(data, end - 1 - back)
    return np.uint64(word)


@step
def is_repeat(data: Bytes, at: int, other: int, size: int) -> bool:
    """Whether so many bytes from two places are the same."""
    run = integer(RUN_BYTES)
    while size > 0 and max(at, other) + run <= len(data):
        differing = differing_bytes(_address(data, at, run), _address(data, other, run))
        if trailing_zeros(differing) < min(size, run):
            return False
        at += run
        other += run
        size -= run

    # Too near the end of `data` for a whole run.
    while size > 0 and byte_at(data, at) == byte_at(data, other):
        at += 1
        other += 1
        size -= 1
    return size <= 0


@step
def peek(data: Bytes, at: int, end: int) -> int:
    """The byte at `at`, or -1 from `end` on."""
    return byte_at(data, at) if at < end else -1


@step
def first_marked(marks: np.uint64) -> int:
    """The index of a word's first byte that is not zero, or 8."""
    return trailing_zeros(marks) >> 3


@subscanner
def skip_character(data: Bytes, at: int, end: int) -> int:
    """The place after one valid UTF-8 character of two to four bytes, or DECLINED."""
    lead = byte_at(data, at)
    if lead < 0xC2 or lead > 0xF4:
        return DECLINED
    if lead < 0xE0:
        size = 2
    elif lead < 0xF0:
        size = 3
    else:
        size = 4
    if at + size > end:
        return DECLINED

    code = lead & (0x7F >> size)
    for follower in range(at + 1, at + size):
        byte = byte_at(data, follower)
        if byte & 0xC0 != 0x80:
            return DECLINED
        code = code << 6 | byte & 0x3F

    is_overlong = (size == 3 and code < 0x800) or (size == 4 and code < 0x10000)
    is_surrogate = 0xD800 <= code <= 0xDFFF
    if is_overlong or is_surrogate or code > 0x10FFFF:
        return DECLINED
    return at + size


@scanner
def is_utf8(data: Bytes, at: int, end: int) -> bool:
    while 0 <= at < end:
        beyond_ascii = word_at(data, at, end) & _HIGH_BITS
        if beyond_ascii:
            at = skip_character(data, at + first_marked(beyond_ascii), end)
        else:
            at += 8
    return at != DECLINED
