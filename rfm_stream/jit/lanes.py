"""Eight floats as one value in a kernel, for loops that LLVM will not vectorise by itself.

Each lane rounds as a single float does, on any CPU. Arithmetic and comparisons take a float for
either side, and a comparison gives flags for `where`, `any_of` and `&`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8
Lanes: TypeAlias = Any

_built_in: Callable[[Any], Callable[..., Any]] = intrinsic
_FLOATS, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_INDEX, _WORD = ir.IntType(32), ir.IntType(64)


class _LanesOf(types.Type):
    pass


_floats, _flags = _LanesOf("lanes of floats"), _LanesOf("lanes of flags")


@register_model(_LanesOf)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesOf) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _floats else _FLAGS)


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(
        builder, *(_spread(builder, each) for each in arguments)
    )


def _operand(kind: Any) -> Any:
    return kind if isinstance(kind, _LanesOf) else types.float64


def _define(symbol: Any, result: _LanesOf, emit: Callable[..., Any], of: Any = _floats) -> None:
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(*map(_operand, arguments)) if of in arguments else None

    infer_global(symbol)(Typing)
    for pair in ((of, of), (of, types.float64), (types.float64, of)):
        lower_builtin(symbol, *pair)(_on_lanes(emit))


def _compare(symbol: str, builder: Any, left: Any, right: Any) -> Any:
    return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, left, right)


def _define_operators() -> None:
    for name, method in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        _define(getattr(operator, name), _floats, getattr(ir.IRBuilder, method))
    for name, symbol in (("lt", "<"), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")):
        _define(getattr(operator, name), _flags, partial(_compare, symbol))
    _define(operator.and_, _flags, ir.IRBuilder.and_, of=_flags)


_define_operators()


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, count: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, builder.sub(count, _WORD(1)))):
            cgutils.do_boundscheck(context, builder, index, parts.nitems)
    return builder.bitcast(builder.gep(parts.data, [at]), _FLOATS.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    places = ir.VectorType(_WORD, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", places, _spread(builder, count))


@_built_in
def load(typing: Any, work: Any, row: Any) -> Any:
    """Of a flat array that is taken as rows of `LANES`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = builder.mul(arguments[1], _WORD(LANES))
        return builder.load(
            _address(context, builder, work, arguments[0], at, _WORD(LANES)), align=8
        )

    return _floats(work, types.int64), generate


@_built_in
def store(typing: Any, work: Any, row: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = builder.mul(arguments[1], _WORD(LANES))
        address = _address(context, builder, work, arguments[0], at, _WORD(LANES))
        builder.store(_spread(builder, arguments[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(work, types.int64, _operand(values)), generate


@_built_in
def load_some(typing: Any, array: Any, at: Any, count: Any) -> Any:
    """`count` floats from a place in a C-contiguous array. The other lanes are NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, rest = _address(context, builder, array, *arguments), _FLOATS(float("nan"))
        wanted = _first(builder, arguments[2])
        return _call(
            builder, "llvm.masked.load.v8f64.p0", _FLOATS, address, _INDEX(8), wanted, rest
        )

    return _floats(array, types.int64, types.int64), generate


@_built_in
def store_some(typing: Any, array: Any, at: Any, count: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:3])
        parts = arguments[3], address, _INDEX(8), _first(builder, arguments[2])
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *parts)
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64, _floats), generate


@_built_in
def first_aligned(typing: Any, work: Any) -> Any:
    """The first place in a flat array at which lanes lie within one line of the CPU's cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(work)(context, builder, arguments[0]).data
        floats = builder.lshr(builder.ptrtoint(data, _WORD), _WORD(3))
        return builder.and_(builder.neg(floats), _WORD(LANES - 1))

    return types.int64(work), generate


@_built_in
def lanes_of(typing: Any, value: Any) -> Any:
    return _floats(types.float64), _on_lanes(lambda _, spread: spread)


@_built_in
def where(typing: Any, flags: Any, chosen: Any, other: Any) -> Any:
    return _floats(_flags, _operand(chosen), _operand(other)), _on_lanes(ir.IRBuilder.select)


@_built_in
def high(typing: Any, a: Any, b: Any) -> Any:
    """b where either is NaN."""
    pick = _on_lanes(lambda builder, a, b: builder.select(_compare(">", builder, a, b), a, b))
    return _floats(_operand(a), _operand(b)), pick


@_built_in
def low(typing: Any, a: Any, b: Any) -> Any:
    """b where either is NaN."""
    pick = _on_lanes(lambda builder, a, b: builder.select(_compare("<", builder, a, b), a, b))
    return _floats(_operand(a), _operand(b)), pick


@_built_in
def absolute(typing: Any, values: Any) -> Any:
    return _floats(_floats), _on_lanes(lambda b, x: _call(b, "llvm.fabs.v8f64", _FLOATS, x))


@_built_in
def any_of(typing: Any, flags: Any) -> Any:
    name = "llvm.vector.reduce.or.v8i1"
    return types.boolean(_flags), _on_lanes(lambda b, x: _call(b, name, ir.IntType(1), x))


@_built_in
def highest_of(typing: Any, values: Any) -> Any:
    """None is NaN."""

    def emit(builder: Any, values: Any) -> Any:
        for apart in (4, 2, 1):
            order = ir.VectorType(_INDEX, LANES)([lane ^ apart for lane in range(LANES)])
            other = builder.shuffle_vector(values, values, order)
            values = builder.select(_compare(">", builder, values, other), values, other)
        return builder.extract_element(values, _INDEX(0))

    return types.float64(_floats), _on_lanes(emit)
