"""Machine instructions that numba does not offer: unaligned loads, copies and bit counts.

Each is written in LLVM's language, through numba's `intrinsic`. Those that take an address check
nothing, so only `words` calls them, after it has checked the bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

RUN_BYTES = 32  # so many are compared at once

_instruction: Callable[[Any], Callable[..., Any]] = intrinsic
_BIT = ir.IntType(1)
_BYTE = ir.IntType(8)
_HALF_WORD = ir.IntType(32)
_WORD = ir.IntType(64)
_DOUBLE_WORD = ir.IntType(128)
_DEFINED_AT_ZERO = _BIT(0)


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function of LLVM's builder and the arguments to the form that numba calls."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    return generate


def _load(builder: Any, address: Any, value_type: Any) -> Any:
    return builder.load(builder.inttoptr(address, value_type.as_pointer()), align=1)


@_instruction
def load_word(typing: Any, address: Any) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        return _load(builder, address, _WORD)

    return types.uint64(types.int64), _emitting(emit)


@_instruction
def store_word(typing: Any, address: Any, word: Any) -> Any:
    def emit(builder: Any, address: Any, word: Any) -> None:
        builder.store(word, builder.inttoptr(address, _WORD.as_pointer()), align=1)

    return types.void(types.int64, types.uint64), _emitting(emit)


@_instruction
def copy_memory(typing: Any, target: Any, source: Any, size: Any) -> Any:
    def emit(builder: Any, target: Any, source: Any, size: Any) -> None:
        pointer = _BYTE.as_pointer()
        memcpy = builder.module.declare_intrinsic("llvm.memcpy", [pointer, pointer, _WORD])
        places = [builder.inttoptr(target, pointer), builder.inttoptr(source, pointer)]
        is_volatile = _BIT(0)
        builder.call(memcpy, [*places, size, is_volatile])

    return types.void(types.int64, types.int64, types.int64), _emitting(emit)


@_instruction
def prefetch(typing: Any, address: Any) -> Any:
    """Ask the CPU to load the bytes there into its cache. Any address is safe."""

    def emit(builder: Any, address: Any) -> None:
        pointer = _BYTE.as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, _HALF_WORD, _HALF_WORD, _HALF_WORD])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        for_reading = _HALF_WORD(0)
        kept_long = _HALF_WORD(3)
        as_data = _HALF_WORD(1)
        builder.call(
            function, [builder.inttoptr(address, pointer), for_reading, kept_long, as_data]
        )

    return types.void(types.int64), _emitting(emit)


@_instruction
def differing_bytes(typing: Any, address: Any, other: Any) -> Any:
    """A bit for each of the `RUN_BYTES` at two addresses that differ, the first one lowest."""

    def emit(builder: Any, address: Any, other: Any) -> Any:
        run = ir.VectorType(_BYTE, RUN_BYTES)
        left = _load(builder, address, run)
        right = _load(builder, other, run)
        flags = builder.icmp_unsigned("!=", left, right)
        return builder.zext(builder.bitcast(flags, ir.IntType(RUN_BYTES)), _WORD)

    return types.uint64(types.int64, types.int64), _emitting(emit)


@_instruction
def leading_zeros(typing: Any, word: Any) -> Any:
    emit = _emitting(lambda builder, word: builder.ctlz(word, _DEFINED_AT_ZERO))
    return types.int64(types.uint64), emit


@_instruction
def trailing_zeros(typing: Any, word: Any) -> Any:
    emit = _emitting(lambda builder, word: builder.cttz(word, _DEFINED_AT_ZERO))
    return types.int64(types.uint64), emit


@_instruction
def reverse_bytes(typing: Any, word: Any) -> Any:
    emit = _emitting(lambda builder, word: builder.bswap(word))
    return types.uint64(types.uint64), emit


@_instruction
def double_of_bits(typing: Any, word: Any) -> Any:
    emit = _emitting(lambda builder, word: builder.bitcast(word, ir.DoubleType()))
    return types.float64(types.uint64), emit


@_instruction
def bits_of_double(typing: Any, value: Any) -> Any:
    emit = _emitting(lambda builder, value: builder.bitcast(value, _WORD))
    return types.int64(types.float64), emit


@_instruction
def single_of_bits(typing: Any, word: Any) -> Any:
    emit = _emitting(lambda builder, word: builder.bitcast(word, ir.FloatType()))
    return types.float32(types.uint32), emit


@_instruction
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of a 128-bit product."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        product = builder.mul(builder.zext(left, _DOUBLE_WORD), builder.zext(right, _DOUBLE_WORD))
        return builder.trunc(builder.lshr(product, _DOUBLE_WORD(64)), _WORD)

    return types.uint64(types.uint64, types.uint64), _emitting(emit)
