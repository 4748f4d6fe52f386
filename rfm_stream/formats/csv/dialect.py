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
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import Refused, shown

log = logging.getLogger(__name__)

SINGLE_COLUMN = "\t"  # any delimiter that the lines lack would do
_STATED = re.compile(r'"?sep=(.)"?[,;]*\s*', re.IGNORECASE)
_NO_SECOND_INTEGER = re.compile(r"[, ]0\d|^-0,|\d\.\d{3},|\d \d{3},")
_LINES, _CHARACTERS = 120, 100_000


class _Fit(NamedTuple):
    delimiter: str
    lines: int
    fits_header: bool
    numeric_share: float


def cells_or_none(line: str, delimiter: str) -> list[str]:
    try:
        return split_cells(line, delimiter)
    except Refused:
        return []


def choose_delimiter(lines: Sequence[str], reading: Reading) -> str:
    candidates = delimiters_to_try(reading.delimiter)
    lines = [line.strip("\r\n") for line in lines if line.strip()]
    if len(candidates) == 1 or not lines:
        return candidates[0]
    if (stated := _STATED.fullmatch(lines[0])) and stated[1] in candidates:  # Excel's convention
        return stated[1]
    count = max(5, min(_LINES, _CHARACTERS // len(lines[-1])))
    lines = lines if len(lines) <= count else lines[: count // 2] + lines[-count // 2 :]
    fits = [_fit(lines, delimiter) for delimiter in candidates]
    most = max(fit.lines for fit in fits)
    single = [line.strip() for line in lines if is_numeric(line.strip().strip('"'))]
    fits = [fit for fit in fits if fit.lines >= 0.7 * most]
    best = max(
        fits,
        key=lambda fit: (fit.fits_header, 2 if fit.delimiter in "\t;|" else fit.numeric_share),
    )
    lone = sum(best.delimiter not in number for number in single)
    if most == 0 or lone > most or (lone == most and best.delimiter == " "):
        return SINGLE_COLUMN
    if best.delimiter in ", " and not best.fits_header and len(single) >= 0.95 * best.lines:
        return _single_or(best.delimiter, single, lines[0], reading)
    return best.delimiter


def _fit(lines: Sequence[str], delimiter: str) -> _Fit:
    rows = [cells_or_none(line, delimiter) for line in lines if delimiter in line]
    # A tab or space that follows another delimiter is padding.
    rows = [row for row in rows if len(row) > 1 and not row[0].endswith((",", ";", "|"))]
    numbers = [sum(map(is_numeric, row[:20] + row[20:][-20:])) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, numbers, strict=True) if count)
    if not widths:
        return _Fit(delimiter, 0, False, 0)
    width = widths.most_common(1)[0][0]
    usual = [count for row, count in zip(rows, numbers, strict=True) if len(row) == width]
    fits_header = usual[0] == 0 and delimiter != " "
    return _Fit(delimiter, widths.total(), fits_header, sum(usual) / len(usual) / min(width, 40))


def _single_or(delimiter: str, numbers: Sequence[str], first: str, reading: Reading) -> str:
    """Lines such as 1,5 are one number or two."""
    whole = sum(delimiter not in number for number in numbers)
    if reading.decimal == "comma" or whole >= max(2, len(numbers) / 20):
        return SINGLE_COLUMN
    if any(map(_NO_SECOND_INTEGER.search, numbers)):
        return SINGLE_COLUMN
    example = shown(next((number for number in numbers if delimiter in number), first))
    mend = "--decimal comma" if delimiter == "," else "--delimiter tab"
    if delimiter not in first and not is_numeric(first) and reading.header != "no":
        raise InputError(
            f"under {shown(first)}, {example} may be one number or two: set {mend} for one, "
            f"or --delimiter {delimiter!r} for two"
        )
    log.warning("%s is read as separate columns; if it is one number, set %s", example, mend)
    return delimiter
