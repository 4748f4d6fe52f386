"""Where numba keeps compiled code: a folder that may be shared, read-only, damaged or deleted.

Each kernel has a folder of its own, named by a digest of its source. numba writes an index and a
file for each form there. We add a list of the forms, and a checksum of it all, since numba trusts
what it reads.
"""

import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from rfm_stream.jit.digest import source_digest

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 60  # for another process's turn, since that process may be frozen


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


@cache
def warn_not_cached() -> None:
    log.warning("cannot write to %s, so every run compiles: set NUMBA_CACHE_DIR", cache_directory())


class KernelFolder:
    """The files of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # The digest is taken at import, since an upgrade may replace the source before we compile.
        module = function.__module__
        self._name = f"{module}-{source_digest(module)}/{function.__name__}"

    @property
    def path(self) -> Path:
        return cache_directory() / self._name

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait while another process compiles this kernel. One that dies gives up its turn."""
        with ExitStack() as held:
            with suppress(OSError):  # the folder is read-only, or our patience has run out
                self.path.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(self.path / "turn", timeout=_PATIENCE_SECONDS))
            yield

    def is_empty(self) -> bool:
        return not self._contents()

    def make_sound(self) -> bool:
        """Delete the files if they do not match their checksum. Says whether numba may read on."""
        seal = self.path / "checksum"
        try:
            if self.is_empty():
                return self.path.is_dir()
            # Without a seal, their writer was only ended a moment too early.
            if seal.exists():
                if seal.read_bytes() == self._checksum():
                    return True
                log.warning("%s is damaged, so that kernel is compiled again", self.path)
            for file in self._contents():
                file.unlink()
        except OSError:
            return False
        return True

    def forms(self) -> list[Any]:
        """The signatures for which the kernel was compiled. Call `make_sound` first."""
        listing = self.path / "forms.pickle"
        if not listing.exists():
            return []
        return list(pickle.loads(listing.read_bytes()))

    def seal(self, new_form: Any) -> None:
        """Vouch for the files, after numba has added those of a new form."""
        forms = {*self.forms(), new_form}
        (self.path / "forms.pickle").write_bytes(pickle.dumps(forms))
        (self.path / "checksum").write_bytes(self._checksum())

        # Whatever the umask, since root may compile for the daemon's user.
        with suppress(PermissionError):  # another user made this folder, and has done so
            for file in self.path.iterdir():
                file.chmod(0o644)
            self.path.chmod(0o755)
            self.path.parent.chmod(0o755)

    def serve(self, dispatcher: Any) -> None:
        """Have numba cache the kernel here. The program's other functions keep their own place."""
        settings: Any = numba.config
        usual_locators = settings.CACHE_LOCATOR_CLASSES
        settings.CACHE_LOCATOR_CLASSES = f"{__name__}.KernelLocator"
        dispatcher.py_func.cache_path = self.path
        try:
            dispatcher.enable_caching()
        finally:
            settings.CACHE_LOCATOR_CLASSES = usual_locators

    def _contents(self) -> list[Path]:
        return sorted([*self.path.glob("*.nb[ic]"), *self.path.glob("forms.pickle")])

    def _checksum(self) -> bytes:
        checksum = hashlib.sha256(self._name.encode())
        for file in self._contents():
            checksum.update(file.name.encode())
            checksum.update(file.read_bytes())
        return checksum.digest()


class KernelLocator:
    """Tells numba a kernel's folder, in the form that NUMBA_CACHE_LOCATOR_CLASSES asks for.

    numba's own locators refuse a folder that is read-only, and tie it to the source's path.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    @classmethod
    def from_function(cls, function: Any, source_file: str) -> "KernelLocator":
        return cls(function.cache_path)

    def get_cache_path(self) -> str:
        return str(self._path)

    def ensure_cache_path(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)

    # The folder's name tells kernels and their versions apart, so these two need not.

    def get_source_stamp(self) -> str:
        return ""

    def get_disambiguator(self) -> str:
        return "0"
