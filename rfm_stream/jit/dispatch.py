"""A kernel as numba and Python see it. Each of its forms comes from the cache, or goes into it.

Code that was just compiled is loaded from the bytes that were stored, so a first run executes what
every later one does.
"""

import gc
import itertools
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache as remembered
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import compile_result
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from rfm_stream.jit import borrowing, cache, linking, progress
from rfm_stream.jit.digest import digest_of

# numba lets a callee inherit the last three from whichever caller is compiled first.
_DEFAULTS = {"error_model": "numpy", "fastmath": False, "forceinline": False, "_nrt": True}
_BODY_ONLY = dict.fromkeys(("nopython", "no_cpython_wrapper", "no_cfunc_wrapper"), True)
_Dispatcher: Any = CPUDispatcher  # its stubs leave out the private parts
# Read now, since an upgrade may replace the files before we compile.
_OWN_SOURCE = [Path(each).read_bytes() for each in (__file__, borrowing.__file__, linking.__file__)]


class _Cached(_Dispatcher):
    suffix: str

    def compile(self, sig: Any) -> Any:
        arguments = tuple(sigutils.normalize_signature(sig)[0])
        with global_compiler_lock, self._compiling_counter:
            if arguments not in self.overloads:
                rtsys.initialize(self.targetctx)  # the allocator, without the compiler's imports
                self._install(*pickle.loads(self._fetch(arguments)))
            return self.overloads[arguments].entry_point

    def _fetch(self, arguments: tuple[Any, ...]) -> bytes:
        digest = digest_of(_toolchain(self.targetctx.codegen()), self, arguments)
        name = f"{self.py_func.__name__}-{digest[:24]}.{self.suffix}"
        if (data := cache.read(name)) is not None:
            return data
        progress.note_missing()
        with cache.turn(name):
            if (data := cache.read(name)) is None:
                with _compiling():
                    parts, portable = self._build(arguments)
                data = serialize.dumps(parts)
                if portable:
                    cache.write(name, data)
                else:
                    progress.warn_not_portable(self.py_func.__qualname__)
        return data

    def _build(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], bool]:
        """The arguments of `_install`, and whether another process could use them."""
        raise NotImplementedError

    def _install(self, code: Any, function: Any, environment: Any, signature: Any) -> None:
        raise NotImplementedError

    def _result(self, **fields: Any) -> Any:
        contexts = {"typing_context": self.typingctx, "target_context": self.targetctx}
        return compile_result(objectmode=False, lifted=(), **contexts, **fields)


class _Body(_Cached):
    """What other kernels call."""

    suffix = "body"

    def _build(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], bool]:
        compiled = self._compiler.compile(arguments, None)
        bitcode, function = linking.optimise(compiled), compiled.fndesc
        function.typemap = function.calltypes = None
        progress.note_compiled()
        return (bitcode, function, compiled.environment, compiled.signature), bitcode.portable

    def _install(self, code: Any, function: Any, environment: Any, signature: Any) -> None:
        library = linking.BodyLibrary(code)  # also the key by which a caller finds it
        self.targetctx.insert_user_function(library, function, [library])
        self.overloads[tuple(signature.args)] = self._result(
            entry_point=library,
            library=library,
            fndesc=function,
            environment=environment,
            signature=signature,
        )


class Kernel(_Cached):
    """What Python calls."""

    suffix = "entry"

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=_DEFAULTS | options | _BODY_ONLY)

    @cached_property
    def _body(self) -> _Body:
        return _Body(self.py_func, {}, self.targetoptions, linking.BodyCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._body._numba_type_

    def _build(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], bool]:
        self._body.compile(arguments)
        body = self._body.overloads[arguments]
        self.targetctx.refresh()
        context = self.targetctx.subtarget(enable_nrt=self.targetoptions["_nrt"])
        parts = linking.entry_of(body, context), body.fndesc, body.environment, body.signature
        return parts, body.library.bitcode.portable

    def _install(self, code: Any, function: Any, environment: Any, signature: Any) -> None:
        library = self.targetctx.codegen().unserialize_library(code)
        entry = self.targetctx.get_executable(library, function, environment)
        self.add_overload(
            self._result(entry_point=entry, library=library, fndesc=function, signature=signature)
        )


@remembered
def _toolchain(codegen: Any) -> str:
    versions = [each.__version__ for each in (numba, llvmlite, np)]
    names = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
    settings = [repr(getattr(numba.config, name)) for name in names]
    return digest_of(_OWN_SOURCE, codegen.magic_tuple(), versions, settings, sys.version_info[:2])


@contextmanager
def _compiling() -> Iterator[None]:
    """The compiler makes millions of objects that last, and collecting them frees nothing."""
    # numba tells closures of one name apart by a counter, and we link code of many processes.
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(40))
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
