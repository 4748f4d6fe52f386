"""Finding a record's fields by the names and patterns that a user or a shape gives.

A field's name is its path, with dots. A user may leave out the start of a path, and write it in
any case. `topic[1]` is one part of a text such as plant/kiln-a/temp, counted from 0, and
`topic[1:3]` is several.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from rfm_stream.reasons import MAX_KEY_LENGTH, TOO_LARGE, Refused

MAX_PATH_LENGTH = 1024
# pandas writes the id 7 as 7.0 once its column has held a gap.
WHOLE_AS_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)\.0")
# Bytes that decode to one of these are no text, and are shown in hexadecimal.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ufffd]")

_WITH_PARTS = re.compile(r"(?P<field>.+)\[(?P<parts>-?\d+|-?\d*:-?\d*)\]")
_IN_ENVELOPE = re.compile(r"^(?:payload\.|after\.)+(.+)")
_NO_MATCH = "(?!)"


class FieldParts(NamedTuple):
    """A field, and which parts of its text are meant. None means the whole text."""

    field: str
    parts: slice | None


def folded(name: str) -> str:
    """What is left of a name without its letter case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=256)
def matcher(patterns: tuple[str, ...]) -> re.Pattern[str]:
    """Matches what any of the patterns does. Only * and ? are special, since names hold brackets.

    >>> bool(matcher(("net.*", "disk[0]")).fullmatch("disk[0]"))
    True
    """
    choices = (re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".") for pattern in patterns)
    return re.compile("|".join(choices) or _NO_MATCH, re.DOTALL)


def _spellings(given: str) -> list[str]:
    """The patterns that a user may mean by a name, the closest first."""
    name = folded(given).removeprefix("__")
    # A producer's description may have taken the record out of its envelope.
    return [name, "*." + name, *_IN_ENVELOPE.findall(name)]


def find_fields(given: str, fields: Collection[str]) -> list[str]:
    """The fields that fit best: by their whole path, or else in any case, or else by its end.

    >>> find_fields("Host", ["name", "tags.host"])
    ['tags.host']
    """
    if given in fields:
        return [given]
    for spelling in _spellings(given):
        pattern = matcher((spelling,))
        fitting = [name for name in fields if pattern.fullmatch(folded(name).removeprefix("__"))]
        if fitting:
            return fitting
    return []


def fits_any(patterns: Iterable[str], *names: str) -> bool:
    """Whether a pattern fits one of the names, or the end of its path."""
    spellings = tuple(spelling for pattern in patterns for spelling in _spellings(pattern))
    return any(matcher(spellings).fullmatch(folded(name)) for name in names)


def split_parts(given: str) -> FieldParts:
    """
    >>> split_parts("topic[1]")
    FieldParts(field='topic', parts=slice(1, 2, None))
    """
    match = _WITH_PARTS.fullmatch(given)
    if match is None:
        return FieldParts(given, None)

    start, colon, stop = match["parts"].partition(":")
    if colon:
        parts = slice(int(start) if start else None, int(stop) if stop else None)
    elif int(start) == -1:
        parts = slice(-1, None)
    else:
        parts = slice(int(start), int(start) + 1)
    return FieldParts(match["field"], parts)


def separator_of(path: str) -> str:
    """The sign between the parts of a text such as plant/kiln-a/temp."""
    return next((sign for sign in "/\\.:" if sign in path), "_")


def label_text(value: object) -> str:
    """A key's or a name's value as text. Empty where it has none.

    >>> label_text(7.0), label_text("7.0"), label_text(None), label_text(b"\\0\\1")
    ('7', '7', '', '0x0001')
    """
    if isinstance(value, str):
        text = value[:-2] if WHOLE_AS_FLOAT.fullmatch(value) else str(value)
    elif isinstance(value, bytes):
        text = value.decode(errors="replace")
        if UNPRINTABLE.search(text):
            text = "0x" + value.hex()
    elif isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, float) and value.is_integer():
        text = str(int(value))
    elif value is None or (isinstance(value, float) and value != value):
        text = ""
    else:
        text = str(value)

    if len(text) > MAX_KEY_LENGTH:
        raise Refused(TOO_LARGE, f"a key or a name is over {MAX_KEY_LENGTH} characters long")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="backslashreplace").decode())
