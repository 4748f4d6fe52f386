"""A digest of all that the machine code of a module's kernels depends on.

numba freezes into a kernel every constant and function that it names, whichever module they came
from. So the digest covers the module's source, and that of each of our modules that it imports at
its top, directly or not. An edit elsewhere compiles nothing. numba tells CPUs apart by itself.
"""

import hashlib
import re
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
import numpy as np

_OUR_PREFIX = "rfm_"
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")

# A pattern, since to parse the modules would slow every start. ruff forbids relative imports.
_IMPORT = re.compile(r"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


class _Source(NamedTuple):
    digest: bytes
    imports: list[str]  # of our own modules


@cache
def source_digest(module: str) -> str:
    digest = hashlib.sha256(_toolchain().encode())
    for name in sorted(_modules_reached_from(module)):
        digest.update(_source_of(name).digest)
    return digest.hexdigest()[:16]


def _toolchain() -> str:
    versions = [library.__version__ for library in (numba, llvmlite, np)]
    settings = [getattr(numba.config, name) for name in _SETTINGS]
    return repr([versions, settings, sys.version_info[:2]])


def _modules_reached_from(module: str) -> set[str]:
    reached = set()
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in reached:
            reached.add(name)
            pending += _source_of(name).imports
    return reached


@cache
def _source_of(module: str) -> _Source:
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")

    imported = []
    for home, members in _IMPORT.findall(source):
        imported.append(home)
        # In `from package import name`, the name may be a module too.
        imported += [f"{home}.{member}" for member in re.findall(r"\w+", members)]

    ours = [name for name in imported if name.startswith(_OUR_PREFIX) and name in sys.modules]
    return _Source(hashlib.sha256(source.encode()).digest(), ours)
