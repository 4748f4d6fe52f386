"""Every use of kafka-python's private parts. The version bound in pyproject.toml is for these.

A part that we use only for speed is checked first. If it is gone, we warn and take the public way.
"""

import logging
from functools import cache

__all__: list[str] = []

log = logging.getLogger(__name__)


@cache
def warn_gone(ability: str) -> None:
    """Warn, once for each ability, that this kafka-python lacks it."""
    log.warning("this kafka-python does not let us %s: going on, more slowly", ability)
