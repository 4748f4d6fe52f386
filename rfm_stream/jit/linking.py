"""Compiles each kernel's code once, where numba would compile it again for each of its callers.

numba gives every function two wrappers and machine code, and links all of it into each caller to
be optimised anew. Here a kernel's *body* is optimised once and stays LLVM bitcode. A caller takes
in only the bodies that are small enough to be inlined. Machine code and a wrapper are made for an
*entry* alone: a kernel that Python calls.
"""

from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.core.typed_passes import IRLegalization

from rfm_stream.jit.borrowing import Borrowing

# LLVM inlines about 50 instructions, or more if the arguments let it drop some.
_MOST_LINES_INLINED = 150

_BUILT_IN: Any = types.Function
_typed_calls: dict[str, dict[Any, Any]] = {}  # for each set of the compiler's flags


class Bitcode(NamedTuple):
    """A kernel's optimised body."""

    own: bytes
    apart: dict[bytes, None]  # the bodies that it calls and has not taken in, callees first
    inlinable: bool
    portable: bool  # it holds no address of this process


class BodyLibrary:
    """Stands for a body among the libraries that numba links into a caller."""

    _reload_init: frozenset[Any] = frozenset()

    def __init__(self, bitcode: Bitcode) -> None:
        self.bitcode = bitcode

    @cached_property
    def module(self) -> Any:
        return llvm.parse_bitcode(self.bitcode.own)

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """Whole, for an entry or for a function that numba compiles in its own way."""
        whole = self.module.clone()
        for bitcode in reversed(self.bitcode.apart):  # the linker takes only what is called so far
            whole.link_in(llvm.parse_bitcode(bitcode))
        return whole


class _Draft(JITCodeLibrary):
    """Takes what numba lowers, and makes no machine code of it."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class BodyCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Draft(target.codegen(), "kernel"), *others)
        self.state.flags.no_compile = True
        self.state.typingctx = copy(typing)
        known = _typed_calls.setdefault(self.state.flags.get_mangle_string(), {})
        self.state.typingctx.resolve_function_type = partial(_type_call, typing, known)

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(Borrowing, IRLegalization)
        passes.finalize()
        return [passes]


def _type_call(typing: Any, known: Any, function: Any, arguments: Any, keywords: Any) -> Any:
    """Remembers arithmetic. numba tries dozens of templates each time that it meets `a * b`."""
    is_plain = all(isinstance(each, types.Number | types.Boolean) for each in arguments)
    if keywords or not is_plain or type(function) is not _BUILT_IN:
        return typing.resolve_function_type(function, arguments, keywords)
    if (call := (function, *arguments)) not in known:
        if (signature := typing.resolve_function_type(function, arguments, keywords)) is None:
            return None
        known[call] = signature, function._impl_keys.get(signature.args)
    signature, implementation = known[call]
    if implementation is not None:
        function._impl_keys[signature.args] = implementation
    return signature


def optimise(compiled: Any) -> Bitcode:
    """Of what a `BodyCompiler` gave."""
    draft, function = compiled.library, compiled.fndesc
    apart: dict[bytes, None] = {}
    portable = True
    libraries, draft._linking_libraries = dict.fromkeys(draft._linking_libraries), []
    for library in libraries:
        if not isinstance(library, BodyLibrary):
            draft._linking_libraries.append(library)
            continue
        apart |= library.bitcode.apart
        portable &= library.bitcode.portable
        if library.bitcode.inlinable:
            draft._final_module.link_in(library.module, preserve=True)
        else:
            apart[library.bitcode.own] = None
    draft.finalize()
    lines = str(draft.get_function(function.llvm_func_name)).count("\n")
    return Bitcode(
        draft._get_module_for_linking().as_bitcode(),
        apart,
        inlinable=function.inline or lines <= _MOST_LINES_INLINED,
        portable=portable and not draft.has_dynamic_globals,
    )


def entry_of(body: Any, context: Any) -> tuple[str, str, tuple[bytes, bytes]]:
    """Machine code for a call from Python, in the form in which numba stores a library."""
    function, codegen = body.fndesc, context.codegen()
    draft = _Draft(codegen, function.qualname)
    with context.push_code_library(draft):
        context.create_cpython_wrapper(draft, function, body.environment, None, release_gil=True)
    module = draft._final_module
    exported = module.as_bitcode()
    for library in dict.fromkeys([body.library, *draft._linking_libraries, rtsys.library]):
        module.link_in(library._get_module_for_linking(), preserve=True)
    module.verify()
    return draft.name, "object", (codegen._tm.emit_object(module), exported)
