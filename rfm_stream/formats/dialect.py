"""Find a table in the first lines of text: its delimiter, its header and where its rows start."""

from collections import Counter
from collections.abc import Sequence

from rfm_stream.formats.cells import delimiters_to_try, split_cells
from rfm_stream.formats.numbers import is_missing, is_numeric
from rfm_stream.formats.options import Reading
from rfm_stream.formats.reasons import Refused


def cells_or_none(line: str, delimiter: str) -> list[str]:
    try:
        return split_cells(line, delimiter)
    except Refused:
        return []


def choose_delimiter(lines: Sequence[str], reading: Reading) -> str:
    def score(delimiter: str) -> int:
        rows = [cells_or_none(line, delimiter) for line in lines[:100]]
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(is_numeric, row)))
        return max(widths.values(), default=0)

    return max(delimiters_to_try(reading.delimiter), key=score)


def is_header(cells: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    return not any(is_numeric(cell) for cell in cells) and not all(map(is_missing, cells))


def name_columns(cells: Sequence[str]) -> list[str]:
    return list(cells)
