"""Find a table among the first rows of a CSV file: its header, and the row where data starts.

A header has words above the columns that hold numbers. What stands above it is a title, and a row
of units may follow it. Nothing that could be data is skipped: it is read, or rejected by name.
"""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from rfm_stream.errors import InputError
from rfm_stream.formats.csv.dialect import cells_or_none
from rfm_stream.formats.options import Reading
from rfm_stream.formats.records import folded, place_names
from rfm_stream.numerals import is_missing, is_numeric, to_number
from rfm_stream.reasons import Refused, shown

log = logging.getLogger(__name__)

_COMMENT = re.compile(r"(#++|//|%(?= ))(?![,;|\t]|N/A|[A-Z/0]+[!?]|$)\s*")
_LETTER = re.compile(r"[^\W\d_]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|units?|sec|min|bar|psi|rpm|ppm|degc?|[kmµ]?(pa|hz|[gmsvw])|m[al]|c|-"
)
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_FRACTION = re.compile(r"\d[.,]\d")
_DIGIT_FIRST = re.compile(r"[(+-]?\d(?!/)")
_MAX_PREAMBLE = 100


class Table(NamedTuple):
    names: tuple[str, ...]  # empty without a header
    width: int
    optional_places: int
    start: int  # index of the first line of data
    rows: list[list[str]]  # the sample's rows that have the table's width


class _Body:
    """What the rows that hold numbers have in common."""

    def __init__(self, rows: Sequence[list[str]]) -> None:
        numeric = [row for row in rows if any(map(is_numeric, row))]
        widths = Counter(map(len, numeric))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.rows = [row for row in numeric if len(row) == self.width][-40:]
        self.places = [
            place
            for place, cells in enumerate(zip(*self.rows, strict=True))
            if (count := sum(map(is_numeric, cells)))
            and 2 * count >= len(cells) - sum(map(is_missing, cells))
        ]

    def over_numbers(self, row: list[str]) -> list[str]:
        return [row[place] for place in self.places if place < len(row)]

    def is_data(self, row: list[str]) -> bool:
        """A line such as `Rate,100` is not, if the first cells below are dates."""
        if len(row) != self.width or not any(map(is_numeric, self.over_numbers(row))):
            return False
        is_dated = all(other[0][:1].isdigit() for other in self.rows[-3:])
        return not row[0].endswith(":") and not (is_dated and _LETTER.match(row[0]))

    def is_header(self, row: list[str]) -> bool:
        cells = self.over_numbers(row)
        words = [cell for cell in cells if not is_numeric(cell) and not is_missing(cell)]
        if len(cells) < len(self.places) or len(words) <= sum(map(is_numeric, cells)):
            return False
        if len(words) == 1 and len(cells) > 1 and row[0]:
            return False  # a title, padded with delimiters
        return len(set(words)) > 1 or bool(_LETTER.search(words[0]))

    def is_numbered_header(self, row: list[str]) -> bool:
        """pandas numbers its columns from 0, and spectra are headed by their wavelengths."""
        if len(row) != self.width or len(self.rows) < 3 or any(map(_is_even, self.rows[1:])):
            return False
        labels = row if is_numeric(row[0]) else row[1:]
        if self._is_headed_by_years(row):
            return True
        if labels == [str(number) for number in range(len(labels))] and labels:
            has_fractions = not all(cell.lstrip("-").isdigit() for cell in self.rows[-1])
            is_indexed = row[0] == "" and 0 in self.places
            return is_indexed or len(labels) >= 4 or (len(row) == len(labels) > 1 and has_fractions)
        is_labelled = bool(_LETTER.match(row[0])) and all(map(str.isdigit, labels))  # years, say
        return len(labels) >= (3 if is_labelled else 5) and _is_even(row)

    def _is_headed_by_years(self, row: list[str]) -> bool:
        """Distinct years, over columns that hold nothing like them."""
        years = self.over_numbers(row)
        below = (cell for other in self.rows[1:] for cell in self.over_numbers(other))
        return (
            len(set(years)) == len(years) > 1
            and all(map(_YEAR.fullmatch, years))
            and not any(len(cell) == 4 and cell.isdigit() for cell in below)
            and (0 in self.places or not row[0][:1].isdigit())  # a date starts a row of data
        )


def _is_even(row: list[str]) -> bool:
    try:
        steps = [b - a for a, b in pairwise(to_number(cell) for cell in row[1:])]
    except Refused:
        return False
    return len(steps) > 1 and all(abs(step - steps[0]) < 0.02 * abs(steps[0]) for step in steps)


def find_table(
    lines: Sequence[str], delimiter: str, reading: Reading, known: Sequence[str] = ()
) -> Table | None:
    """None when no line holds a number. `known` names settle which of two rows is the header."""
    rows = [cells_or_none(line, delimiter) for line in lines]
    comments = _comments(lines)
    body = _Body([row for index, row in enumerate(rows) if index not in comments])
    if not body.places:
        return None
    above = _preamble(lines, rows, comments, delimiter, body)
    at = None if reading.header == "no" else _header_index(above, body, known)
    start = next((index for index, row in enumerate(rows) if any(row)), 0)
    first_data = next((index for index in range(len(rows)) if body.is_data(rows[index])), start)
    numbered = (index for index in (first_data - 1, first_data) if index >= 0)
    numbered_at = next((index for index in numbered if body.is_numbered_header(rows[index])), None)
    if at is not None:
        names, start = above[at], at + 1
        if delimiter == " " and len(names) > body.width:
            names = _spaced_names(comments.get(at, lines[at]), names, body.width)
        below = above.get(start, [])
        if body.width > 1 and _are_units(below) and any(body.over_numbers(below)):
            start += 1
    elif reading.header == "yes":
        at = first_data if len(rows[start]) < body.width else start
        names, start = rows[at], at + 1
    elif reading.header == "auto" and numbered_at is not None:
        names, start = rows[numbered_at], numbered_at + 1
        line = shown(lines[numbered_at])
        log.warning("%s is taken as the header; if it is data, set --header no", line)
    else:
        names, start = [], _after_title(lines, above, body, delimiter, reading)
    return _table(names, start, rows[start:], body)


def _spaced_names(line: str, words: list[str], width: int) -> list[str]:
    """In a table that spaces align, a name may hold single ones."""
    names = re.split(r"\s{2,}|\t", line.strip())
    if len(names) == width:
        return names
    log.warning(
        "%s has more words than there are columns: the first %d name them", shown(line), width
    )
    return words


def _comments(lines: Sequence[str]) -> dict[int, str]:
    """Their text, by index. Where every line after the first has the sign, it starts an id."""
    signs = ((index, _COMMENT.match(line)) for index, line in enumerate(lines))
    comments = {index: lines[index][sign.end() :] for index, sign in signs if sign}
    is_plain = (index not in comments and line.strip() for index, line in enumerate(lines))
    return comments if any(islice(is_plain, 1, None)) else {}


def _preamble(
    lines: Sequence[str],
    rows: Sequence[list[str]],
    comments: dict[int, str],
    delimiter: str,
    body: _Body,
) -> dict[int, list[str]]:
    """The filled rows above the data, by index, without their comment signs."""
    above: dict[int, list[str]] = {}
    for index, (line, row) in enumerate(zip(lines[:_MAX_PREAMBLE], rows, strict=False)):
        if index in comments:
            row = cells_or_none(comments[index], delimiter)
        elif body.is_data(row) and not _is_note(index, rows, body, above):
            break
        if any(row):
            # R, and pandas in print, give row names no heading.
            lacks_first = len(row) == body.width - 1 and line.startswith(('"', "  "))
            above[index] = ["", *row] if lacks_first else row
    return above


def _is_note(
    index: int, rows: Sequence[list[str]], body: _Body, above: dict[int, list[str]]
) -> bool:
    """Whether a row such as `Rate,100` belongs to a few notes that a gap parts from the header."""
    if not _LETTER.match(rows[index][0]):
        return False
    near = pairwise(rows[index : index + 12])
    has_header = any(
        len(row) > 1 and len(set(row)) > 2 and body.is_header(row) for row in above.values()
    )
    return not has_header and any(not any(gap) and body.is_header(row) for gap, row in near)


def _header_index(above: dict[int, list[str]], body: _Body, known: Sequence[str]) -> int | None:
    wanted = set(map(folded, known))
    ranks = {
        index: (len(wanted.intersection(map(folded, row))), sum(map(bool, row[: body.width])))
        for index, row in above.items()
        if len(row) >= body.width
    }
    ranks = {at: rank for at, rank in ranks.items() if rank[0] or body.is_header(above[at])}
    if not ranks:
        return None
    top = max(ranks.values())
    best = [index for index, rank in ranks.items() if rank == top]
    at = best.pop()
    # Of two rows of words, the second is units or a broken record. Only a title is wordier.
    while best and best[-1] == at - 1 and len(above[at - 1]) == len(above[at]):
        if _is_title(above[at - 1], above[at]):
            break
        at = best.pop()
    return at


def _is_title(row: list[str], below: list[str]) -> bool:
    if _are_units(below) or _FRACTION.search(" ".join(below)):
        return False
    more_words = " ".join(row).count(" ") - " ".join(below).count(" ")
    return more_words >= (1 if len(row) < 3 else 2) or row[0].endswith(":")


def _are_units(row: list[str]) -> bool:
    cells = [cell.lower() for cell in row if cell]
    if any(_DIGIT_FIRST.match(cell) for cell in cells):
        return False
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _after_title(
    lines: Sequence[str], above: dict[int, list[str]], body: _Body, delimiter: str, reading: Reading
) -> int:
    """Where data starts in a file without a header."""
    start = next(index for index, line in enumerate(lines) if line.strip())
    for index, row in above.items():
        is_comment = bool(_COMMENT.match(lines[index]))
        is_record = any(map(is_numeric, body.over_numbers(row))) or all(map(is_missing, row))
        if not is_comment and (is_record or body.width == 1 or not _LETTER.search(lines[index])):
            break
        is_last = index == max(above) and not is_comment and reading.header == "auto"
        if is_last and delimiter != " " and 1 < len(row) < body.width and ", " not in lines[index]:
            raise InputError(
                f"the header has {len(row)} names but rows have {body.width} cells: quote numbers "
                "that hold the delimiter, or set --delimiter, or --header no if it is a title"
            )
        start = index + 1
    return start


def _table(names: list[str], start: int, rows: Sequence[list[str]], body: _Body) -> Table:
    usual = [row for row in rows if len(row) == body.width]
    width = max(map(_filled, [names, *usual]))
    if len(names) >= body.width and _filled(names) > max(body.places):
        width = _filled(names)  # a stray cell far to the right adds no column
    rows = [row for row in rows if any(row) and _filled(row) <= width]
    # Trailing places may be left out if they hold no numbers and are often empty.
    counts = sorted(map(_filled, rows)) or [width]
    fewest = max(counts[len(counts) // 10], max(body.places) + 1) if names else width
    optional = max(width - fewest, 0)
    rows = [(row + [""] * optional)[:width] for row in rows if len(row) >= width - optional]
    names = (names + [""] * width)[:width] if names else []
    return Table(name_columns(names), width, optional, start, rows)


def _filled(row: list[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def name_columns(cells: Sequence[str]) -> tuple[str, ...]:
    """Distinct names. An empty first one stays empty: it heads row numbers.

    >>> name_columns(["", "a", "a", ""])
    ('', 'a', 'a_2', 'x4')
    """
    names: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for place, (cell, default) in enumerate(zip(cells, place_names(len(cells)), strict=True)):
        name = base = " ".join(cell.replace("\ufeff", "").split()) or (default if place else "")
        while name in names:
            copies[base] += 1
            name = f"{base}_{copies[base] + 1}"
        names[name] = None
    return tuple(names)
