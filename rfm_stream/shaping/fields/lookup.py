"""Finding a record's fields by the names and patterns that a user or a shape gives.

A field's name is its path, with dots. A user may leave out the start of a path, and write it in
any case. `topic[1]` is one part of a text such as plant/kiln-a/temp, counted from 0, and
`topic[1:3]` is several.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from rfm_stream.reasons import MAX_KEY_LENGTH, TOO_LARGE, Refused

_PARTS = re.compile(r"(.+)\[(-?\d+|-?\d*:-?\d*)\]")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)\.0")
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ufffd]")


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=256)
def matcher(patterns: tuple[str, ...]) -> re.Pattern[str]:
    """Matches what any of them does. Only * and ? are special, since names hold brackets.

    >>> bool(matcher(("net.*", "disk[0]")).fullmatch("disk[0]"))
    True
    """
    spelt = (re.escape(each).replace(r"\*", ".*").replace(r"\?", ".") for each in patterns)
    return re.compile("|".join(spelt) or "(?!)", re.DOTALL)


def _spellings(given: str) -> list[str]:
    """The closest first. A description may have taken the record out of its envelope."""
    name = _fold(given).removeprefix("__")
    return [name, "*." + name, *re.findall(r"^(?:payload\.|after\.)+(.+)", name)]


def find_fields(given: str, fields: Collection[str]) -> list[str]:
    """The fields that fit best: by their whole path, or else in any case, or else by its end.

    >>> find_fields("Host", ["name", "tags.host"])
    ['tags.host']
    """
    if given in fields:
        return [given]
    for pattern in _spellings(given):
        fits = matcher((pattern,)).fullmatch
        if found := [name for name in fields if fits(_fold(name).removeprefix("__"))]:
            return found
    return []


def fits_any(patterns: Iterable[str], *names: str) -> bool:
    """Whether a pattern fits one of the names, or the end of its path."""
    folded = tuple(spelling for each in patterns for spelling in _spellings(each))
    return any(matcher(folded).fullmatch(_fold(name)) for name in names)


def split_parts(given: str) -> tuple[str, slice | None]:
    """
    >>> split_parts("topic[1]"), split_parts("topic")
    (('topic', slice(1, 2, None)), ('topic', None))
    """
    match = _PARTS.fullmatch(given)
    if match is None:
        return given, None
    start, colon, stop = match[2].partition(":")
    if not colon:
        return match[1], slice(int(start), int(start) + 1 or None)
    return match[1], slice(int(start) if start else None, int(stop) if stop else None)


def separator_of(path: str) -> str:
    return next((sign for sign in "/\\.:" if sign in path), "_")


def label_text(value: object) -> str:
    """A key's or a name's value as text. Empty where it has none.

    >>> label_text(7.0), label_text("7.0"), label_text(None), label_text(b"\\0\\1")
    ('7', '7', '', '0x0001')
    """
    if isinstance(value, str):
        # pandas writes the id 7 as 7.0 once its column has held a gap.
        text = value[:-2] if _WHOLE.fullmatch(value) else str(value)
    elif isinstance(value, bytes):
        text = value.decode(errors="replace")
        text = "0x" + value.hex() if _CONTROL.search(text) else text
    elif isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, float):
        text = "" if value != value else str(int(value) if value.is_integer() else value)
    else:
        text = "" if value is None else str(value)
    if len(text) > MAX_KEY_LENGTH:
        raise Refused(TOO_LARGE, f"a key or a name is over {MAX_KEY_LENGTH} characters long")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="backslashreplace").decode())
