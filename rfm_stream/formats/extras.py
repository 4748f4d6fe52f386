"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from rfm_stream.errors import SettingsError


def optional(module: str, needed_for: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SettingsError(
            f"{needed_for} needs an extra: pip install 'rfm-stream[{extra}]'"
        ) from None
