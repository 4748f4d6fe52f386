"""Why a record gives no row, and the limits past which it is not read.

A reason labels a metric, so the list is short and fixed. Whatever a user wrote enters a message
through `shown`, which keeps it short and on one line.
"""

from collections.abc import Sequence

from rfm_stream.errors import RfmError

UNREADABLE = "unreadable"
TOO_LARGE = "too_large"
MISSING_FIELD = "missing_field"
WRONG_LENGTH = "wrong_length"
NULL = "null"
NOT_FINITE = "not_finite"
NOT_A_NUMBER = "not_a_number"
UNREADABLE_TIME = "unreadable_time"
REASONS = (
    UNREADABLE,
    TOO_LARGE,
    MISSING_FIELD,
    WRONG_LENGTH,
    NULL,
    NOT_FINITE,
    NOT_A_NUMBER,
    UNREADABLE_TIME,
)

MAX_NESTING = 64
MAX_VALUES = 200_000  # in one row
MAX_MESSAGE_VALUES = 2**20  # in all its rows; only a message of more bytes can pass it
MAX_KEY_LENGTH = 1024
_LONGEST_NAME = 1024


class Refused(Exception):
    """One record or row cannot be used. It becomes a `Rejection` and never leaves this package."""

    def __init__(self, reason: str, detail: str) -> None:
        self.reason, self.detail = reason, detail


def check_message_values(count: int) -> None:
    if count > MAX_MESSAGE_VALUES:
        raise Refused(TOO_LARGE, f"the record has over {MAX_MESSAGE_VALUES:,} values")


class Unavailable(RfmError):
    """The schema registry gave no answer. Nothing was consumed: call again later."""


def shown(value: object, limit: int = 60) -> str:
    r"""
    >>> print(shown("a\nb"), shown("x" * 9, limit=3))
    'a\nb' 'xxx'...
    """
    if isinstance(value, str | bytes):
        return repr(value[:limit]) + ("..." if len(value) > limit else "")
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    return repr(value)[:limit]


def named(name: str) -> str:
    """A field's name. Long ones often differ at their ends alone, so one is cut only when huge."""
    return shown(name, _LONGEST_NAME)


def listed(names: Sequence[str], limit: int = 12) -> str:
    """
    >>> listed(["a", "b", "c", "d"], limit=3)
    "'a', 'b', ... 'd' (4 in all)"
    """
    if len(names) <= limit:
        return ", ".join(map(named, names))
    return f"{listed(names[: limit - 1], limit)}, ... {named(names[-1])} ({len(names)} in all)"
