"""Splits one CSV record into its cells.

A quote counts only at the start of a cell, where it may follow padding. Cells are trimmed. A
space as the delimiter stands for any run of blanks.
"""

import re
from functools import cache

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import MAX_VALUES, TOO_LARGE, UNREADABLE, Refused

DELIMITERS = ("\t", ";", ",", "|", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class OpenQuote(Refused):
    """The record may go on in the next line."""


def delimiters_to_try(setting: str | None) -> tuple[str, ...]:
    """Return the one that --delimiter names, or else all the usual ones."""
    if setting is None:
        return DELIMITERS
    delimiter = _NAMED.get(setting.lower(), setting)
    if len(delimiter) != 1 or not delimiter.isascii() or re.match(r'[\w".+\r\n-]', delimiter):
        raise SettingsError(
            f"--delimiter {setting!r} cannot separate numbers: give tab, space or a sign such as ;"
        )
    return (delimiter,)


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Match one cell. The groups are its quoted text, closing quote, bare text, and end."""
    ends = r" \t" if delimiter == " " else re.escape(delimiter)
    padding = " *+" if delimiter == "\t" else r"[ \t]*+"
    after = "" if delimiter == " " else padding
    return re.compile(rf'{padding}(?:"((?:[^"]++|"")*+)("?){after}|([^{ends}]*+))([{ends}]|\Z)?')


def split_cells(text: str, delimiter: str) -> list[str]:
    """Raises `Refused` for a malformed record, and `OpenQuote` if a quote is never closed.

    >>> split_cells('1; "a;b" ;', ";"), split_cells(" 1   2", " ")
    (['1', 'a;b', ''], ['1', '2'])
    """
    if delimiter == " ":
        text = text.strip(" \t")
    if '"' in text:
        cells = _split_quoted(text, delimiter)
    elif delimiter == " ":
        cells = re.split(r"[ \t]+", text, maxsplit=MAX_VALUES)
    else:
        cells = text.split(delimiter, MAX_VALUES)
    if len(cells) > MAX_VALUES:
        raise Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")
    return [cell.strip() for cell in cells]


def _split_quoted(text: str, delimiter: str) -> list[str]:
    cells: list[str] = []
    for match in _cell_pattern(delimiter).finditer(text):
        quoted, closing, bare, end = match.groups()
        if closing == "":
            raise OpenQuote(UNREADABLE, "a quote is never closed")
        if end is None:
            raise Refused(UNREADABLE, "text follows a closing quote")
        cells.append(bare if quoted is None else quoted.replace('""', '"'))
        if not end or len(cells) > MAX_VALUES:
            break
    return cells
