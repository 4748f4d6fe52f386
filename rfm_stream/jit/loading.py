"""Gets a kernel ready when numba first meets a call to it: from the cache, or by compiling it."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numba
from numba.extending import is_jitted, typeof_impl

from rfm_stream.jit import progress
from rfm_stream.jit.cache import KernelFolder, warn_not_cached

# numba compiles on one thread at a time. Our work on a kernel's folder must do so too.
_one_thread = threading.RLock()


class Loader:
    """Stands in for the `compile` method of a kernel's dispatcher, and guards numba's own."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._compile_by_numba = dispatcher.compile
        self._folder = KernelFolder(dispatcher.py_func)

    def __call__(self, form: Any) -> Any:
        """`form` is the types of the arguments."""
        with _one_thread, _collector_paused():
            if form in self._dispatcher.signatures:
                return self._compile_by_numba(form)

            with self._folder.turn():
                if not self._folder.make_sound():
                    warn_not_cached()
                    return self._load_or_compile(form)

                self._folder.serve(self._dispatcher)
                if self._folder.is_empty():
                    progress.note_missing()
                self._load_callees()
                return self._load_or_compile(form)

    def _load_or_compile(self, form: Any) -> Any:
        try:
            entry_point = self._compile_by_numba(form)
            stats = self._dispatcher.stats
            if stats.cache_misses[form]:
                progress.note_compiled()
                if stats.cache_path:
                    self._folder.seal(form)
        except OSError:
            # Only the saving failed, so numba has the code and will not compile it again.
            warn_not_cached()
            entry_point = self._compile_by_numba(form)
        return entry_point

    def _load_callees(self) -> None:
        """Make a later run round as the first one did.

        A caller's machine code holds a copy of each callee, which was optimised once more, and
        under `fastmath` that may add in another order. A process runs whichever copy it loads
        first. In the run that compiles, that is the callee's own, so every run loads that first.
        """
        for callee in self._callees:
            if callee._reaches_fastmath and not callee._dispatcher.signatures:
                callee._load_callees()  # one that numba inlines has no forms of its own
                for form in callee._cached_forms():
                    callee(form)

    def _cached_forms(self) -> list[Any]:
        with self._folder.turn():
            return self._folder.forms() if self._folder.make_sound() else []

    @cached_property
    def _reaches_fastmath(self) -> bool:
        if self._dispatcher.targetoptions["fastmath"]:
            return True
        return any(callee._reaches_fastmath for callee in self._callees)

    @cached_property
    def _callees(self) -> list["Loader"]:
        """The loaders of the other kernels that this one names."""
        function = self._dispatcher.py_func
        callees: list[Any] = []
        for name in function.__code__.co_names:
            value: Any = function.__globals__.get(name)
            if isinstance(value, Subkernel):
                value = value.dispatcher
            if is_jitted(value) and value is not self._dispatcher:
                callees.append(value.compile)
        return callees


class Subkernel:
    """Stands for a kernel with no entry, since to call that from Python would crash the process."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def __call__(self, *arguments: Any) -> Any:
        """For tests and debugging. It is slow, as each process compiles an entry of its own."""
        return self.entry(*arguments)

    @cached_property
    def entry(self) -> Any:
        dispatcher = self.dispatcher
        return numba.njit(lambda *arguments: dispatcher(*arguments))


@typeof_impl.register(Subkernel)
def _type_of_subkernel(value: Subkernel, context: Any) -> Any:
    return numba.typeof(value.dispatcher)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects that last, and collecting them frees nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
