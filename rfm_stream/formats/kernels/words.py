"""Machine operations that numba does not offer: unaligned loads, copies and bit counts.

A word is eight bytes as a uint64, the first byte lowest. Indices are never negative, so a load
skips the wrap-around of Python's indexing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rfm_stream.arrays import Bytes
from rfm_stream.jit import kernel

# A byte's place in its buffer. A scan that fails returns `DECLINED` for it.
DECLINED = -1

# These kernels allocate nothing, so they do without reference counts.
scanner = kernel(_nrt=False)
step = kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

# numba compiles a kernel anew for each constant that it is called with, unless that is cast.
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]

_built_in: Callable[[Any], Callable[..., Any]] = intrinsic
_RUN = 32  # bytes that are compared at once
_WORD = ir.IntType(64)
_DEFINED_AT_ZERO = ir.IntType(1)(0)


def _loader(size: int) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, at = (
            context.make_array(signature.args[0])(context, builder, arguments[0]),
            arguments[1],
        )
        if context.enable_boundscheck:
            for index in (at, builder.add(at, _WORD(size - 1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
        address = builder.bitcast(builder.gep(array.data, [at]), ir.IntType(8 * size).as_pointer())
        return builder.zext(builder.load(address, align=1), _WORD)

    return generate


def _operation(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


@_built_in
def byte_at(typing: Any, data: Any, at: Any) -> Any:
    return types.int64(data, types.int64), _loader(1)


@_built_in
def whole_word_at(typing: Any, data: Any, at: Any) -> Any:
    return types.uint64(data, types.int64), _loader(8)


@_built_in
def put_word(typing: Any, data: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        if context.enable_boundscheck:
            for index in (arguments[1], builder.add(arguments[1], _WORD(7))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), _WORD.as_pointer())
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.none(data, types.int64, types.uint64), generate


@_built_in
def copy_bytes(typing: Any, source: Any, start: Any, end: Any, target: Any, at: Any) -> Any:
    """Copies `source[start:end]` to `target[at:]`, and returns where the copy ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size, addresses = builder.sub(arguments[2], arguments[1]), []
        for place in (3, 0):
            array = context.make_array(signature.args[place])(context, builder, arguments[place])
            first = arguments[place + 1]
            if context.enable_boundscheck:
                for edge in (size, first, builder.add(first, size)):
                    cgutils.do_boundscheck(
                        context, builder, edge, builder.add(array.nitems, _WORD(1))
                    )
            addresses.append(builder.gep(array.data, [first]))
        cgutils.raw_memcpy(builder, addresses[0], addresses[1], size, 1)
        return builder.add(arguments[4], size)

    return types.int64(source, types.int64, types.int64, target, types.int64), generate


@_built_in
def expect_read(typing: Any, data: Any, at: Any) -> Any:
    """Asks the CPU to load the bytes there into its cache. `at` may lie outside `data`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address, flag = builder.gep(array.data, [arguments[1]]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(data, types.int64), generate


@_built_in
def _differences(typing: Any, data: Any, at: Any, other: Any) -> Any:
    """A bit for each of the `_RUN` bytes from two places that differ, the first one lowest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, runs = context.make_array(data)(context, builder, arguments[0]), []
        for start in arguments[1:]:
            if context.enable_boundscheck:
                for index in (start, builder.add(start, _WORD(_RUN - 1))):
                    cgutils.do_boundscheck(context, builder, index, array.nitems)
            pointer = ir.VectorType(ir.IntType(8), _RUN).as_pointer()
            runs.append(
                builder.load(builder.bitcast(builder.gep(array.data, [start]), pointer), align=1)
            )
        bits = builder.bitcast(builder.icmp_unsigned("!=", *runs), ir.IntType(_RUN))
        return builder.zext(bits, _WORD)

    return types.uint64(data, types.int64, types.int64), generate


@_built_in
def leading_zeros(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), _operation(lambda b, x: b.ctlz(x, _DEFINED_AT_ZERO))


@_built_in
def trailing_zeros(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), _operation(lambda b, x: b.cttz(x, _DEFINED_AT_ZERO))


@_built_in
def reverse_bytes(typing: Any, word: Any) -> Any:
    return types.uint64(types.uint64), _operation(lambda b, x: b.bswap(x))


@_built_in
def double_of_bits(typing: Any, word: Any) -> Any:
    return types.float64(types.uint64), _operation(lambda b, x: b.bitcast(x, ir.DoubleType()))


@_built_in
def bits_of_double(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), _operation(lambda b, x: b.bitcast(x, _WORD))


@_built_in
def single_of_bits(typing: Any, word: Any) -> Any:
    return types.float32(types.uint32), _operation(lambda b, x: b.bitcast(x, ir.FloatType()))


@_built_in
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of a 128-bit product."""

    def emit(builder: Any, *factors: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in factors))
        return builder.trunc(builder.lshr(product, wide(64)), _WORD)

    return types.uint64(types.uint64, types.uint64), _operation(emit)


@step
def word_at(data: Bytes, at: int, end: int) -> np.uint64:
    """The bytes from `at`, with zeros for those from `end` on."""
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
    while size > 0 and max(at, other) + _RUN <= len(data):
        if trailing_zeros(_differences(data, at, other)) < min(size, _RUN):
            return False
        at, other, size = at + _RUN, other + _RUN, size - _RUN
    while size > 0 and byte_at(data, at) == byte_at(data, other):
        at, other, size = at + 1, other + 1, size - 1
    return size <= 0


@step
def peek(data: Bytes, at: int, end: int) -> int:
    """The byte at `at`, or -1 from `end` on."""
    return byte_at(data, at) if at < end else -1


@step
def first_marked(marks: np.uint64) -> int:
    """The index of a word's first byte that is not zero, or 8."""
    return trailing_zeros(marks) >> 3


@scanner
def skip_character(data: Bytes, at: int, end: int) -> int:
    """Past one valid UTF-8 character of two to four bytes."""
    lead = byte_at(data, at)
    size = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if lead < 0xC2 or lead > 0xF4 or at + size > end:
        return DECLINED
    code = lead & (0x7F >> size)
    for follower in range(at + 1, at + size):
        byte = byte_at(data, follower)
        if byte & 0xC0 != 0x80:
            return DECLINED
        code = code << 6 | byte & 0x3F
    overlong = (size == 3 and code < 0x800) or (size == 4 and code < 0x10000)
    return DECLINED if overlong or 0xD800 <= code <= 0xDFFF or code > 0x10FFFF else at + size


@scanner
def is_utf8(data: Bytes, at: int, end: int) -> bool:
    while 0 <= at < end:
        high_bits = word_at(data, at, end) & np.uint64(0x8080808080808080)
        at = skip_character(data, at + first_marked(high_bits), end) if high_bits else at + 8
    return at >= 0
