"""Leaves reference counts out of a kernel that only borrows its arrays.

numba counts a reference at each assignment of an array, and then has LLVM remove most of those
counts again. A kernel needs none if every array in it is a view of an argument or a constant, and
none leaves it: its caller holds them all. Whatever is not known to be so keeps its counts.
"""

from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler_machinery import AnalysisPass, register_pass

_VIEWS = frozenset({"build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first"})
_INDEXING = frozenset({"getitem", "static_getitem"})
_CONTAINERS = (types.BaseTuple, types.Array, types.ArrayIterator, types.EnumerateType, types.Pair)


@register_pass(mutates_CFG=False, analysis_only=True)
class Borrowing(AnalysisPass):
    _name = "borrowing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        if _only_borrows(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


def _only_borrows(state: Any) -> bool:
    kinds, models = state.typemap, state.targetctx.data_model_manager
    counted = {kind for kind in set(kinds.values()) if models[kind].contains_nrt_meminfo()}
    if state.return_type in counted or not all(isinstance(each, _CONTAINERS) for each in counted):
        return False
    for block in state.func_ir.blocks.values():
        for statement in block.body:
            if isinstance(statement, ir.Assign):
                if kinds[statement.target.name] in counted and not _is_view(statement.value, kinds):
                    return False
            elif isinstance(statement, ir.SetItem | ir.StaticSetItem):
                if kinds[statement.value.name] in counted:  # may be copied, in case it overlaps
                    return False
                if not _is_basic(state.calltypes[statement].args[1]):
                    return False
    return True


def _is_view(value: Any, kinds: Any) -> bool:
    if not isinstance(value, ir.Expr):
        return isinstance(value, ir.Arg | ir.Var | ir.Global | ir.FreeVar)
    if value.op == "getattr":
        return value.attr == "T" or isinstance(kinds[value.value.name], types.BaseNamedTuple)
    if value.op in _INDEXING:
        index = value.index if value.op == "getitem" else value.index_var
        return index is None or _is_basic(kinds[index.name])
    if value.op == "call":
        return getattr(kinds[value.func.name], "typing_key", None) is enumerate
    return value.op in _VIEWS


def _is_basic(index: Any) -> bool:
    """Indexing by an array makes a new one."""
    parts = getattr(index, "types", [index])  # of a tuple
    return all(isinstance(part, types.Integer | types.SliceType) for part in parts)
