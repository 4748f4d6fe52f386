"""A digest of all that a kernel's machine code depends on.

numba freezes every global that a kernel reads into its code. So the digest covers the kernel's
bytecode and options, the value of each constant that it names, whichever module that came from,
and in turn each function that it reaches. Comments, docstrings and line numbers are left out.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

# The versions of these stand for their contents.
_LIBRARIES = frozenset({"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names})
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, Enum, np.dtype, type(None))


def digest_of(*values: Any) -> str:
    """Of kernels, numba types and plain values, with every function that they reach."""
    found: list[Any] = []
    parts = [_describe(values, found)]
    parts += sorted(_summary(function)[0] for function in reached_from(*found))
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def reached_from(*functions: Any) -> set[Any]:
    """These kernels, and the kernels and plain functions that they name, directly or not."""
    reached, pending = set(), list(functions)
    while pending:
        if (function := pending.pop()) not in reached:
            reached.add(function)
            pending += _summary(function)[1]
    return reached


@cache
def _summary(function: Any) -> tuple[str, list[Any]]:
    """The digest of one function, and the others that it names."""
    named: list[Any] = []
    if is_jitted(function):
        function, options = function.py_func, function.targetoptions
    else:
        # numba finds the implementation of a plain function elsewhere: in an @overload beside it.
        options = {}
        named += [
            each
            for each in function.__globals__.values()
            if isinstance(each, FunctionType) and each.__module__ == function.__module__
        ]
    codes = list(_codes_in(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    content = (
        function.__module__,
        function.__qualname__,
        options,
        function.__defaults__,
        [cell.cell_contents for cell in function.__closure__ or ()],
        [_essence(code, function.__doc__) for code in codes],
        list(_globals(function.__globals__, names, set())),
    )
    return hashlib.sha256(_describe(content, named).encode()).hexdigest(), named


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _essence(code: CodeType, docstring: str | None) -> tuple[Any, ...]:
    constants = [None if each is docstring else each for each in code.co_consts]
    return code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants


def _globals(scope: dict[str, Any], names: list[str], seen: set[str]) -> Iterator[tuple[str, Any]]:
    """`names` holds globals and attributes alike, so each is looked for in each module too."""
    for name in names:
        if name in scope:
            yield name, (value := scope[name])
            if isinstance(value, ModuleType) and _is_ours(value.__name__) and name not in seen:
                yield from _globals(vars(value), names, seen | {name})


def _is_ours(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] not in _LIBRARIES


def _describe(value: Any, functions: list[Any]) -> str:
    """The same text in every process. A function of ours is named, and added to `functions`."""
    value = getattr(value, "_defn", value)  # of an intrinsic
    match value:
        case np.ndarray() | np.generic():
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        case _ if isinstance(value, _PLAIN):
            return repr(value)
        case tuple() | list():
            parts = ", ".join(_describe(each, functions) for each in value)
            return f"{_describe(type(value), functions)}({parts})"
        case set() | frozenset():
            return repr(sorted(_describe(each, functions) for each in value))
        case dict():
            return _describe([*value.items()], functions)
        case types.BaseTuple():  # its own text leaves out the names of its fields
            members = value.types  # type: ignore[attr-defined]
            return _describe((getattr(value, "instance_class", None), *members), functions)
        case types.Dispatcher():
            return _describe(value.dispatcher, functions)
        case types.Type():
            return str(value)
        case ModuleType():
            return value.__name__
        case type() if issubclass(value, Enum):
            return _describe([*value], functions)
        case type():
            fields = getattr(value, "_fields", ()), getattr(value, "_field_defaults", None)
            return f"{value.__module__}.{value.__qualname__}{fields}"
    if is_jitted(value) or (isinstance(value, FunctionType) and _is_ours(value.__module__)):
        functions.append(value)
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    return f"{getattr(value, '__module__', None)}.{name or type(value).__qualname__}"
