import json
import os
import subprocess
import sys

import pytest

from rfm_stream.jit import cache_directory
from tests.support.cli import error_of

# A kernel counts as built if compile loaded it, or loaded one that names it.
_LEFT_OUT = """
import importlib, json, pkgutil
from numba.extending import is_jitted
import rfm_connectors, rfm_stream
from rfm_stream.cli import logs
from rfm_stream.cli.compile import compile
from rfm_stream.jit.loading import Subkernel

logs.configure()
compile()

def kernels_among(values):
    unwrapped = [value.dispatcher if isinstance(value, Subkernel) else value for value in values]
    return set(filter(is_jitted, unwrapped))

everything = []
for package in (rfm_stream, rfm_connectors):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not module.name.endswith("__main__"):
            everything += vars(importlib.import_module(module.name)).values()
kernels = kernels_among(everything)

built = set()
pending = [kernel for kernel in kernels if kernel.signatures]
while pending:
    function = pending[-1].py_func
    built.add(pending.pop())
    pending += kernels_among(map(function.__globals__.get, function.__code__.co_names)) - built

left = sorted(f"{kernel.py_func.__module__}.{kernel.__name__}" for kernel in kernels - built)
entered = [value for value in everything if isinstance(value, Subkernel) and "entry" in vars(value)]
print(json.dumps([len(built), left, [value.dispatcher.__name__ for value in entered]]))
"""


@pytest.mark.timeout(1800)  # on a cold cache, it compiles everything
def test_no_kernel_is_left_out():
    done = subprocess.run([sys.executable, "-c", _LEFT_OUT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"every kernel is in {cache_directory()}\n" in done.stderr
    built, left, subkernels_called_by_python = json.loads(done.stdout)
    assert built > 100
    assert not left, " ".join(left)
    assert not subkernels_called_by_python


def test_a_cache_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file/cache")}
    assert "Set NUMBA_CACHE_DIR" in error_of("compile", code=1, env=environment)
