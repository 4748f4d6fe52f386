"""Imports the libraries that only some formats need, or says which extra to install."""

from importlib import import_module
from types import ModuleType

from rfm_stream.errors import SettingsError


def optional(module: str, needed_for: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise SettingsError(
            f"{needed_for} needs an extra: pip install 'rfm-stream[{extra}]'"
        ) from None
