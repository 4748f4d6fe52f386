"""Compiled code on disk, in a folder that may be shared, read-only, damaged or deleted.

A file is named by a digest of all that went into it, so it is never stale. It is written whole or
not at all, and its checksum is tested before any of it is used. Processes that want one missing
file take turns, so only the first compiles it.
"""

import hashlib
import logging
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

try:
    import fcntl
except ImportError:  # on Windows, each process compiles for itself
    fcntl = None  # type: ignore[assignment]

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = 32
_PATIENCE_SECONDS = 60  # for another's turn: that process may be frozen
_POLL_SECONDS = 0.02


def cache_directory() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "rfm-stream")


def why_not_writable() -> str | None:
    try:
        cache_directory().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_directory()).close()
    except OSError as error:
        return error.strerror
    return None


def read(name: str) -> bytes | None:
    path = cache_directory() / name
    try:
        content = path.read_bytes()
    except OSError:
        return None
    data = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] == _checksum(name, data):
        return data
    _warn_damaged(path)
    return None


def write(name: str, data: bytes) -> None:
    folder = cache_directory()
    draft = folder / f"{uuid.uuid4().hex}.draft"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(name, data) + data)
        draft.chmod(0o644)
        draft.replace(folder / name)
    except OSError:
        if not (folder / name).exists():  # Windows replaces no file that another has open
            _warn_not_cached()
        with suppress(OSError):
            draft.unlink()


@contextmanager
def turn(name: str) -> Iterator[None]:
    """Wait while another process works on this file. A process that dies gives up its turn."""
    descriptor = _lock_file(cache_directory())
    if descriptor is None:
        yield
        return
    place = int.from_bytes(_checksum(name, b"")[:4]) >> 1  # each name locks one byte
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, place)
        except (BlockingIOError, PermissionError):
            time.sleep(_POLL_SECONDS)
            continue
        except OSError:
            pass  # this file system has no locks
        break
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.lockf(descriptor, fcntl.LOCK_UN, 1, place)


@cache
def _lock_file(folder: Path) -> int | None:
    """Kept open, since closing it would release every lock of this process."""
    if fcntl is None:
        return None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return os.open(folder / "turns.lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        return None


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


@cache
def _warn_damaged(path: Path) -> None:
    log.warning("%s is damaged, so that kernel is compiled again", path)


@cache
def _warn_not_cached() -> None:
    log.warning("cannot write to %s, so every run compiles: set NUMBA_CACHE_DIR", cache_directory())
