"""The `kernel` decorator: numba, without the GIL, with a cache that is safe to share.

This package holds every use of numba's private parts, and pyproject.toml bounds its version.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload

import numba

from rfm_stream.jit.cache import cache_directory
from rfm_stream.jit.dispatch import Kernel

__all__ = ["REORDER_SUMS", "cache_directory", "kernel"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets sums use the vector units. NaN and infinity keep their meaning.
REORDER_SUMS = {"reassoc", "contract", "nsz"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first call. `options` are those of `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return Kernel(function, options)
