"""Where pickles of version 0.1 look for `Result` and `Scores`. Nothing imports this module."""

import sys
from typing import Any


def __getattr__(name: str) -> Any:
    if name not in ("Result", "Scores"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(sys.modules["rfm_stream"], name)
