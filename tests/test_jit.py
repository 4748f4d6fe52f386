"""Kernels compute what their source says, whatever is in the cache."""

import importlib
import logging
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.extending import overload

from rfm_stream.jit import cache, kernel, linking

CONSTANTS = """
import numpy as np
from typing import NamedTuple
NAMED, DOTTED, TABLE = 1.0, 10.0, np.array([100.0])
class Pair(NamedTuple):
    left: float
    right: float
"""
CALLEE = """
import sample_constants
from sample_constants import NAMED, TABLE
from rfm_stream.jit import kernel
@kernel
def inner(pair):
    return NAMED + sample_constants.DOTTED + TABLE[0] + pair.left
"""
CALLER = """
from sample_callee import inner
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
            (tmp_path / f"sample_{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(f"sample_{name}", None)
        importlib.invalidate_caches()
        outer = importlib.import_module("sample_caller").outer
        return outer(sys.modules["sample_constants"].Pair(1000.0, 2000.0))

    return started


def files_in(folder):
    return {path: path.stat().st_ino for path in folder.iterdir() if path.suffix != ".lock"}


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


def test_a_comment_compiles_nothing(start, folder):
    start()
    before = files_in(folder)
    assert start("def inner(pair):", 'def inner(pair):\n    """Adds."""\n    # up') == 1111
    assert files_in(folder) == before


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
    assert caplog.text.count("is damaged") == len(contents) == 3
    assert all(cache.read(path.name) for path in contents)


def test_a_folder_that_cannot_be_written(start, folder):
    folder.touch()
    assert start() == 1111


def test_processes_take_turns_and_a_dead_one_holds_up_nobody(monkeypatch):
    hold = "from rfm_stream.jit.cache import turn\nwith turn('a'): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        waits = []
        monkeypatch.setattr(cache.time, "sleep", lambda _: waits.append(holder.kill()))
        with cache.turn("b"):
            assert not waits
        with cache.turn("a"):
            assert waits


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


def test_kernels_go_wherever_numba_functions_go(monkeypatch):
    monkeypatch.setattr(linking, "_MOST_LINES_INLINED", 0)  # as if each were long
    values = np.arange(4.0)
    assert factorial(5) == 120
    assert total_of(values) == 6
    assert total_of(values, start=1.0) == 7
    assert twice(values) == numba.njit(lambda x: twice(x))(values) == 12
    assert kernel(lambda x: stub(x))(values) == 12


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


@kernel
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
