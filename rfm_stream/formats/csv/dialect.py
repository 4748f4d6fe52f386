"""Tell which delimiter separates the cells of some lines.

A delimiter fits when it cuts most lines into the same number of cells, with numbers among them.
Tabs, semicolons and bars go before commas and spaces, which also occur inside numbers and dates,
unless only another delimiter fits the header.
"""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rfm_stream.errors import InputError
from rfm_stream.formats.csv.cells import delimiters_to_try, split_cells
from rfm_stream.formats.options import Reading
from rfm_stream.formats.vectors import with_vectors_as_numbers
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import Refused, shown

log = logging.getLogger(__name__)

SINGLE_COLUMN = "\t"  # any delimiter that the lines lack would do
_STATED = re.compile(r'"?sep=(.)"?[,;]*\s*', re.IGNORECASE)
# Spellings that one number may have, but two integers would not.
_NO_SECOND_INTEGER = re.compile(r"[, ]0\d|^-0,|\d\.\d{3},|\d \d{3},")
_NEVER_IN_A_NUMBER = "\t;|"
_MOST_LINES = 120
_MOST_CHARACTERS = 100_000
_EDGE_CELLS = 20  # of a wide row, so many are judged at each end


class _Fit(NamedTuple):
    """How well a delimiter cuts the lines."""

    delimiter: str
    lines: int  # that it cuts into cells with a number among them
    fits_header: bool  # the first line of the usual width has no number
    numeric_share: float  # of the cells

    def rank(self) -> tuple[bool, float]:
        above_any_share = 2
        is_safe = self.delimiter in _NEVER_IN_A_NUMBER
        return self.fits_header, above_any_share if is_safe else self.numeric_share


def cells_or_none(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, of which a malformed one has none."""
    try:
        return split_cells(line, delimiter)
    except Refused:
        return []


def choose_delimiter(lines: Sequence[str], reading: Reading) -> str:
    candidates = delimiters_to_try(reading.delimiter)
    lines = with_vectors_as_numbers(lines)  # whose commas and spaces would pass for delimiters
    lines = [line.strip("\r\n") for line in lines if line.strip()]
    if len(candidates) == 1 or not lines:
        return candidates[0]
    stated = _STATED.fullmatch(lines[0])  # Excel's convention
    if stated and stated[1] in candidates:
        return stated[1]

    lines = _first_and_last(lines)
    fits = [_fit(lines, delimiter) for delimiter in candidates]
    most_lines = max(fit.lines for fit in fits)
    best = max((fit for fit in fits if fit.lines >= 0.7 * most_lines), key=_Fit.rank)

    # The lines may also be one column, whose numbers may even hold the delimiter.
    numbers = [line.strip() for line in lines if is_numeric(line.strip().strip('"'))]
    uncut = sum(best.delimiter not in number for number in numbers)
    if most_lines == 0 or uncut > most_lines or (uncut == most_lines and best.delimiter == " "):
        return SINGLE_COLUMN
    if best.delimiter in ", " and not best.fits_header and len(numbers) >= 0.95 * best.lines:
        return _single_or(best.delimiter, numbers, lines[0], reading)
    return best.delimiter


def _first_and_last(lines: list[str]) -> list[str]:
    """Return as many lines as can be judged quickly, from both ends."""
    count = max(5, min(_MOST_LINES, _MOST_CHARACTERS // len(lines[-1])))
    if len(lines) <= count:
        return lines
    from_start = count // 2
    from_end = count - from_start
    return lines[:from_start] + lines[-from_end:]


def _fit(lines: Sequence[str], delimiter: str) -> _Fit:
    rows = [cells_or_none(line, delimiter) for line in lines if delimiter in line]
    # A tab or space that follows another delimiter is padding.
    rows = [row for row in rows if len(row) > 1 and not row[0].endswith((",", ";", "|"))]
    counts = [_count_numbers(row) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, counts, strict=True) if count)
    if not widths:
        return _Fit(delimiter, 0, False, 0)

    width = max(widths, key=widths.__getitem__)
    usual_counts = [count for row, count in zip(rows, counts, strict=True) if len(row) == width]
    fits_header = usual_counts[0] == 0 and delimiter != " "
    numeric_share = sum(usual_counts) / len(usual_counts) / min(width, 2 * _EDGE_CELLS)
    return _Fit(delimiter, widths.total(), fits_header, numeric_share)


def _count_numbers(row: list[str]) -> int:
    if len(row) > 2 * _EDGE_CELLS:
        row = row[:_EDGE_CELLS] + row[-_EDGE_CELLS:]
    return sum(map(is_numeric, row))


def _single_or(delimiter: str, numbers: Sequence[str], first: str, reading: Reading) -> str:
    """Settle whether lines such as 1,5 are one number or two. `first` is the first line."""
    whole = sum(delimiter not in number for number in numbers)
    if reading.decimal == "comma" or whole >= max(2, len(numbers) / 20):
        return SINGLE_COLUMN
    if any(map(_NO_SECOND_INTEGER.search, numbers)):
        return SINGLE_COLUMN

    example = shown(next((number for number in numbers if delimiter in number), first))
    mend = "--decimal comma" if delimiter == "," else "--delimiter tab"
    has_one_name = delimiter not in first and not is_numeric(first) and reading.header != "no"
    if has_one_name:
        raise InputError(
            f"under {shown(first)}, {example} may be one number or two: set {mend} for one, "
            f"or --delimiter {delimiter!r} for two"
        )
    log.warning("%s is read as separate columns; if it is one number, set %s", example, mend)
    return delimiter
