"""Learns what the data rows of a CSV file look like, and judges other rows against them.

`header` finds a table with these judgements: whether a row is data, a header, or a header that is
itself made of numbers.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from rfm_stream.numerals import is_missing, is_numeric, to_number
from rfm_stream.reasons import Refused

LETTER = re.compile(r"[^\W\d_]")
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_ROWS_KEPT = 40

Cells = list[str]


class TableBody:
    """What the rows that hold numbers have in common.

    `width` is their usual number of cells, `rows` are the last few of that width, and `places` are
    the columns that hold mostly numbers.
    """

    def __init__(self, rows: Sequence[Cells]) -> None:
        with_numbers = [row for row in rows if any(map(is_numeric, row))]
        widths = Counter(map(len, with_numbers))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.rows = [row for row in with_numbers if len(row) == self.width][-_ROWS_KEPT:]
        columns = zip(*self.rows, strict=True)
        self.places = [place for place, cells in enumerate(columns) if _is_mostly_numbers(cells)]

    def over_numbers(self, row: Cells) -> Cells:
        """Return the cells of a row that stand in the numeric columns."""
        return [row[place] for place in self.places if place < len(row)]

    def is_data(self, row: Cells) -> bool:
        """A note such as `Rate:,100` is no data, nor is `Rate,100` if the rows start with dates."""
        if len(row) != self.width or not any(map(is_numeric, self.over_numbers(row))):
            return False
        if row[0].endswith(":"):
            return False
        is_dated = all(other[0][:1].isdigit() for other in self.rows[-3:])
        return not (is_dated and LETTER.match(row[0]))

    def is_header(self, row: Cells) -> bool:
        """Whether a row has mostly words above the numeric columns."""
        cells = self.over_numbers(row)
        words = [cell for cell in cells if not is_numeric(cell) and not is_missing(cell)]
        if len(cells) < len(self.places) or len(words) <= sum(map(is_numeric, cells)):
            return False
        if len(words) == 1 and len(cells) > 1 and row[0]:
            return False  # a title, padded with delimiters
        return len(set(words)) > 1 or bool(LETTER.search(words[0]))

    def is_numbered_header(self, row: Cells) -> bool:
        """pandas numbers its columns from 0, and spectra are headed by their wavelengths."""
        if len(row) != self.width or len(self.rows) < 3:
            return False
        if any(map(_is_evenly_spaced, self.rows[1:])):
            return False  # the data looks just the same
        if self._is_headed_by_years(row):
            return True

        labels = row if is_numeric(row[0]) else row[1:]
        counts_from_zero = labels == [str(number) for number in range(len(labels))]
        if labels and counts_from_zero:
            heads_an_index = row[0] == "" and 0 in self.places
            if heads_an_index or len(labels) >= 4:
                return True
            has_fractions = not all(cell.lstrip("-").isdigit() for cell in self.rows[-1])
            return len(labels) == len(row) and len(labels) > 1 and has_fractions

        is_labelled = bool(LETTER.match(row[0])) and all(map(str.isdigit, labels))  # years, say
        fewest_labels = 3 if is_labelled else 5
        return len(labels) >= fewest_labels and _is_evenly_spaced(row)

    def _is_headed_by_years(self, row: Cells) -> bool:
        """Whether a row has distinct years, over columns that hold nothing like them."""
        years = self.over_numbers(row)
        if len(years) < 2 or len(set(years)) < len(years) or not all(map(_YEAR.fullmatch, years)):
            return False
        for other in self.rows[1:]:
            if any(len(cell) == 4 and cell.isdigit() for cell in self.over_numbers(other)):
                return False
        return 0 in self.places or not row[0][:1].isdigit()  # a date starts a row of data


def _is_mostly_numbers(cells: Sequence[str]) -> bool:
    numbers = sum(map(is_numeric, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - sum(map(is_missing, cells))


def _is_evenly_spaced(row: Cells) -> bool:
    """Whether the cells after the first are numbers that rise or fall by one step."""
    try:
        numbers = [to_number(cell) for cell in row[1:]]
    except Refused:
        return False
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    return len(steps) > 1 and all(abs(step - steps[0]) < 0.02 * abs(steps[0]) for step in steps)
