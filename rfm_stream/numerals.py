"""Reads one value as a finite float, exactly as Python's `float` would give it.

Text may have a decimal comma and grouped thousands. `mark` is the decimal mark: "." or ",".
Where nothing has shown it, it is "", and 1,234 is refused; or `EITHER`, and so is 1.234.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from rfm_stream.reasons import NOT_A_NUMBER, NOT_FINITE, NULL, Refused, shown

EITHER = "?"
_ENOUGH_VOTES = 25
_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "\\n", "-", "--", "?", ".", "\u2014"}
)
_NO_VALUE = re.compile(r"[+-]?(nan|inf|infinity|\u221e)|#[a-z/0]+[!?]|##+")  # with Excel's errors
# Accounts write a negative number as (12) or as 12-.
_DEBIT = re.compile(r"\((?P<bracketed>.+)\)|(?P<before_minus>.+)-")
# Typeset signs, digits and spaces become plain ones, and invisible marks go.
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
    | {chr(0xFEE0 + code): chr(code) for code in b"+,-.0123456789"}  # full width
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)


def _spelling(mark: str, groups: str) -> re.Pattern[str]:
    """Make the pattern of a number with this decimal mark, and any of these marks of groups."""
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{groups}])\d{{3}}((?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""  # as in India: 12,34,567
    return re.compile(rf"[+-]?({plain}|({thousands}{lakhs})([{mark}]\d*)?)")


_SPELLINGS = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def to_number(value: object, mark: str = "") -> float:
    """Return the number that a value holds, or raise `Refused` with the reason.

    >>> to_number("1.234,5"), to_number(" 7 "), to_number("1,234", ".")
    (1234.5, 7.0, 1234.0)
    """
    if isinstance(value, str):
        number = _from_text(value, mark)
    elif isinstance(value, float | int | Decimal) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    elif value is None:
        raise Refused(NULL, "is null")
    else:
        raise Refused(NOT_A_NUMBER, f"holds {shown(value)}, not a number")
    if not math.isfinite(number):
        raise Refused(NOT_FINITE, f"is {number}")
    return number


def _from_text(text: str, mark: str) -> float:
    # `float` is the fast way, but it takes 1_000 for a number, and any point for a decimal one.
    if "_" not in text and (mark in ("", ".") or "." not in text):
        try:
            return float(text)
        except ValueError:
            pass

    readings = _readings(text)
    if mark in readings:
        return readings[mark]
    values = set(readings.values())
    if mark in ("", EITHER) and len(values) == 1:
        return values.pop()

    if readings:
        raise Refused(NOT_A_NUMBER, f"holds {shown(text)}, whose mark is in doubt: set --decimal")
    if is_missing(text):
        raise Refused(NULL, f"is {shown(text)}" if text.strip() else "is empty")
    raise Refused(NOT_A_NUMBER, f"holds {shown(text)}, not a number")


def _readings(text: str) -> dict[str, float]:
    """Return the value under each decimal mark that fits the text."""
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    text = text.strip()
    if text.endswith(("-", ")")):
        debit = _DEBIT.fullmatch(text)
        if debit:
            text = "-" + (debit["bracketed"] or debit["before_minus"])
    return {
        mark: float(text.translate(_TO_PLAIN[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def is_missing(value: object) -> bool:
    """Whether the value stands for no value, and so says nothing of its column's type."""
    if isinstance(value, str):
        text = value.strip().lower()
        return text in _MISSING or bool(_NO_VALUE.fullmatch(text))
    return value is None


def is_numeric(value: object) -> bool:
    """Whether the value is a number under either decimal mark."""
    if isinstance(value, str):
        return bool(_SPELLINGS["."].fullmatch(value) or _readings(value))
    return isinstance(value, float | int | Decimal) and not isinstance(value, bool)


def mark_votes(values: Iterable[object]) -> tuple[Counter[str], str | None]:
    """Count the values that prove each decimal mark, and find one whose value depends on it."""
    votes: Counter[str] = Counter()
    doubtful = None
    for value in values:
        if isinstance(value, str) and ("." in value or "," in value):
            readings = _readings(value)
            if len(readings) == 1:
                votes.update(readings.keys())
                if votes.total() == _ENOUGH_VOTES:
                    break
            elif readings and doubtful is None:
                doubtful = value
    return votes, doubtful
