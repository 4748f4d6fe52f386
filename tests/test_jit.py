"""Kernels compute what their source says, whatever is in the cache."""

import ast
import errno
import importlib
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest
from filelock import FileLock
from numba.extending import overload

from rfm_stream.jit import BORROWS, cache, digest, kernel, subkernel

CONSTANTS = """
import numpy as np
from typing import NamedTuple
NAMED, DOTTED, TABLE = 1.0, 10.0, np.array([100.0])
class Pair(NamedTuple):
    left: float
    right: float
"""
CALLEE = """
import rfm_sample_constants
from rfm_sample_constants import NAMED, TABLE
from rfm_stream.jit import subkernel
@subkernel
def inner(pair):
    return NAMED + rfm_sample_constants.DOTTED + TABLE[0] + pair.left
"""
CALLER = """
from rfm_sample_callee import inner
from rfm_stream.jit import kernel
@kernel
def outer(pair):
    return inner(pair)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the three modules anew, after an edit, and calls the kernel."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def started(old="", new=""):
        for name, text in {"constants": CONSTANTS, "callee": CALLEE, "caller": CALLER}.items():
            (tmp_path / f"rfm_sample_{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(f"rfm_sample_{name}", None)
        importlib.invalidate_caches()
        digest.source_digest.cache_clear()
        digest._source_of.cache_clear()
        outer = importlib.import_module("rfm_sample_caller").outer
        return outer(sys.modules["rfm_sample_constants"].Pair(1000.0, 2000.0))

    return started


def files_in(folder):
    return {path: path.stat().st_ino for path in sorted(folder.rglob("*.nb[ic]"))}


@pytest.mark.parametrize(
    ("old", "new", "wanted"),
    [
        ("= 1.0", "= 2.0", 1112),
        ("10.0", "20.0", 1121),
        ("100.0", "200.0", 1211),
        ("left: float\n    right", "right: float\n    left", 2111),
        ("NAMED +", "-NAMED +", 1109),
    ],
)
def test_a_change_in_another_module_is_seen(start, old, new, wanted):
    assert start() == 1111
    assert start(old, new) == wanted


def test_a_second_start_compiles_nothing(start, folder):
    start()
    before = files_in(folder)
    assert start() == 1111
    assert files_in(folder) == before
    assert sys.modules["rfm_sample_caller"].outer.stats.cache_hits


def test_an_edit_leaves_alone_the_kernels_that_do_not_import_it(start, folder):
    start()
    before = files_in(folder)
    assert start("return inner(pair)", "return inner(pair) + 1") == 1112
    new_files = files_in(folder).items() - before.items()
    assert {path.parent.name for path, _ in new_files} == {"outer"}


@pytest.mark.parametrize(("options", "loaded"), [("", 0), ("(fastmath=True)", 1)])
def test_a_callee_that_may_round_otherwise_is_loaded_before_its_caller(start, options, loaded):
    for _ in ("compiles", "loads"):
        start("@subkernel", f"@subkernel{options}")
    inner = sys.modules["rfm_sample_callee"].inner.dispatcher
    assert len(inner.signatures) == len(inner.stats.cache_hits) == loaded


def test_the_programs_own_functions_keep_their_cache(start):
    start()
    assert not numba.config.CACHE_LOCATOR_CLASSES


@pytest.mark.parametrize("damage", ["zeros", "cut", "empty", "swapped"])
def test_a_damaged_file_is_compiled_again(start, folder, damage, caplog):
    start()
    contents = {path: path.read_bytes() for path in files_in(folder)}
    for path, content in contents.items():
        half = len(content) // 2
        damaged = {
            "zeros": content[:half] + bytes(512) + content[half + 512 :],
            "cut": content[:half],
            "empty": b"",
            "swapped": next(other for other in contents.values() if other != content),
        }
        path.write_bytes(damaged[damage])
    with caplog.at_level(logging.WARNING):
        assert start() == 1111
    assert caplog.text.count("is damaged") == 2  # the two kernels

    mended = files_in(folder)
    assert start() == 1111
    assert files_in(folder) == mended


def test_files_that_were_never_sealed_are_not_trusted(start, folder):
    start()
    for path in files_in(folder):
        path.write_bytes(b"cut")
        (path.parent / "checksum").unlink(missing_ok=True)
    assert start() == 1111


@pytest.fixture
def make_read_only(monkeypatch):
    """Permissions would not stop root, who runs the tests in CI."""

    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    def make():
        for method in ("mkdir", "unlink", "write_bytes"):
            monkeypatch.setattr(Path, method, refuse)

    return make


def test_a_read_only_folder_is_used(start, make_read_only):
    start()
    make_read_only()
    assert start() == 1111
    assert sys.modules["rfm_sample_caller"].outer.stats.cache_hits


def test_damage_in_a_read_only_folder_is_not_loaded(start, folder, make_read_only):
    start()
    for path in files_in(folder):
        path.write_bytes(path.read_bytes()[:40])
    make_read_only()
    assert start() == 1111


def test_a_folder_that_cannot_be_written(start, folder):
    folder.touch()
    assert start() == 1111


def test_a_folder_that_cannot_be_entered(start, folder, monkeypatch):
    stat = Path.stat

    def refuse_inside(path, **options):
        if folder in path.parents:
            raise PermissionError(errno.EACCES, "Permission denied")
        return stat(path, **options)

    monkeypatch.setattr(Path, "stat", refuse_inside)
    assert start() == 1111


def test_other_users_can_read_what_was_compiled(start, folder):
    usual = os.umask(0o077)
    try:
        start()
    finally:
        os.umask(usual)
    assert [path for path in folder.rglob("*") if not path.stat().st_mode & 0o004] == []


def test_processes_take_turns_and_a_dead_one_holds_up_nobody():
    hold = (
        "from rfm_stream.jit.cache import KernelFolder, why_not_writable\n"
        "with KernelFolder(why_not_writable).turn(): print(flush=True); input()"
    )
    held = cache.KernelFolder(cache.why_not_writable)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(TimeoutError):
            FileLock(held.path / "turn").acquire(timeout=0)
        holder.kill()
    with FileLock(held.path / "turn", timeout=0) as lock:
        assert lock.is_locked


def test_a_frozen_process_is_not_awaited_for_ever(start, folder, monkeypatch):
    start()
    monkeypatch.setattr(cache, "_PATIENCE_SECONDS", 0.01)
    (outer_folder,) = folder.glob("*/outer")
    with FileLock(outer_folder / "turn"):
        assert start() == 1111


def nodes_of_sources(containing):
    root = Path(__file__).parent.parent
    for path in [*root.glob("rfm_stream/**/*.py"), *root.glob("connectors/**/*.py")]:
        source = path.read_text()
        if containing in source:
            yield from ((path, node) for node in ast.walk(ast.parse(source)))


def test_nothing_imports_the_inside_of_numba():
    importers = set()
    for path, node in nodes_of_sources("numba"):
        is_import = isinstance(node, ast.ImportFrom | ast.Import)
        if is_import and "numba." in ast.unparse(node).replace("numba.extending", "numba"):
            importers.add(path.name)
    assert importers == set()


def test_no_kernel_with_fastmath_takes_a_power():
    """`estimators.numerics.squared` says why."""
    fast = []
    for _, node in nodes_of_sources("fastmath"):
        decorators = getattr(node, "decorator_list", [])
        if any("fastmath" in ast.unparse(decorator) for decorator in decorators):
            fast.append(node)
    assert fast
    for function in fast:
        assert not any(isinstance(node, ast.Pow) for node in ast.walk(function)), function.name


@kernel
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


@kernel
def total_of(values, start=0.0):
    whole = 0.0
    for value in values:
        whole += value
    return start + whole


@kernel
def twice(values):
    return 2 * total_of(values)


def stub(values):
    raise NotImplementedError


@overload(stub)
def _stub(values):
    return lambda values: twice(values)


def test_kernels_go_wherever_numba_functions_go():
    values = np.arange(4.0)
    assert factorial(5) == 120
    assert total_of(values) == 6
    assert total_of(values, start=1.0) == 7
    assert twice(values) == numba.njit(lambda x: twice(x))(values) == 12
    assert kernel(lambda x: stub(x))(values) == 12


def test_python_can_call_a_subkernel():
    @subkernel
    def halved(value):
        return value / 2

    assert halved(3) == 1.5


def test_an_error_comes_through_its_callers():
    @kernel
    def refuse(value):
        raise ValueError("refused")

    with pytest.raises(ValueError, match="refused"):
        kernel(lambda value: refuse(value))(1)


def test_a_kernel_keeps_its_own_arithmetic_whoever_calls_it():
    @kernel
    def plain(a, b):
        return (a + b) - b

    assert kernel(fastmath=True)(lambda a, b: plain(a, b))(1.0, 1e30) == 0.0


class Work(NamedTuple):
    rows: np.ndarray
    spare: np.ndarray


@subkernel(**BORROWS)
def borrows(work):
    total = 0.0
    for at, row in enumerate(work.rows[1:].T):
        work.spare[at] = row[0]
        total += row[-1]
    return total


@kernel
def gives_a_view(work):
    return work.rows[1]


@kernel
def owns(count):
    work = Work(np.ones((3, count)), np.empty(count))
    view = gives_a_view(work)
    view[1:] = view[:-1]
    return borrows(work) + work.spare[0], view


def test_memory_is_neither_lost_nor_freed_twice():
    script = (
        "from numba.core.runtime import rtsys; from tests.test_jit import owns\n"
        "total, view = owns(4); assert (total, view.tolist()) == (5, [1] * 4); del view\n"
        "print(*rtsys.get_allocation_stats())"
    )
    environment = os.environ | {"NUMBA_NRT_STATS": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    taken, freed, headers_taken, headers_freed = map(int, done.stdout.split())
    assert (taken, headers_taken) == (freed, headers_freed)
    assert taken >= 2
