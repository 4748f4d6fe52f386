"""Every use of kafka-python's private parts. The version bound in pyproject.toml is for these.

Those that are there for speed are checked before use, and where one is gone the public way is
taken, with a warning.
"""

import logging
from functools import cache

__all__: list[str] = []

log = logging.getLogger(__name__)


@cache
def warn_gone(what: str) -> None:
    log.warning("this kafka-python does not let us %s: going on, more slowly", what)
