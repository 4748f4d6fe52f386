"""The `kernel` decorator: numba, without the GIL, with a cache that is safe to share.

numba's own cache misses a change in a kernel that another file calls, and refuses a read-only
directory. This one names each file by a digest of all the source that went into it.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, overload

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])

# Lets sums use the vector units. NaN and infinity keep their meaning.
REORDER_SUMS = {"reassoc", "contract", "nsz"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first call. `options` go to `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache = _DigestCache(function)
    return compiled


def cache_directory() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "rfm-stream")


@cache
def _source(module_name: str) -> bytes:
    return Path(sys.modules[module_name].__file__ or "").read_bytes()


@cache
def _source_digest(module_name: str) -> str:
    """Covers the module and, in turn, each of ours from which it imports a kernel or a module."""
    seen, pending = {__name__, module_name}, [module_name]
    while pending:
        for value in list(vars(sys.modules[pending.pop()]).values()):
            if isinstance(value, ModuleType):
                name = value.__name__
            elif type(value).__module__.startswith("numba"):
                name = getattr(value, "__module__", "")
            else:
                continue
            if name.startswith("rfm_") and name not in seen:
                seen.add(name)
                pending.append(name)
    digest = hashlib.sha256()
    for name in sorted(seen):
        digest.update(_source(name))
    return digest.hexdigest()


@cache
def _announce_compiling() -> None:
    log.info(
        "compiling kernels for this CPU; they are kept in %s for later runs", cache_directory()
    )


@cache
def _warn_not_cached() -> None:
    log.warning("cannot write to %s, so every run compiles: set NUMBA_CACHE_DIR", cache_directory())


class _DigestCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        _source(function.__module__)  # now, since an upgrade may replace the file before we compile

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        identity = (
            _source_digest(function.__module__),
            function.__module__,
            str(signature),
            codegen.magic_tuple(),
            numba.__version__,
            numba.config.BOUNDSCHECK,  # type: ignore[attr-defined]
            sys.version_info[:2],
        )
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
        return cache_directory() / f"{function.__qualname__}-{digest}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Loading needs numba's allocator, but not the slow imports of its compiler.
        rtsys.initialize(target_context)
        try:
            payload = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            _announce_compiling()
            return None
        return CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            log.warning("%s holds a pointer and cannot be cached", self._function.__qualname__)
            return
        path, draft = self._path(sig, cres.codegen), None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                draft = Path(file.name)
                file.write(serialize.dumps(cres._reduce()))
            draft.chmod(0o644)
            draft.replace(path)
        except OSError:
            _warn_not_cached()
            if draft is not None:
                with suppress(OSError):
                    draft.unlink()
