"""Every benchmark gives a table, which is printed as Markdown so that the manual can quote it."""

from collections.abc import Iterator, Sequence

# The headings come first, and then each row as soon as it has been measured.
Table = Iterator[Sequence[object]]


def markdown_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(_text_of, cells))} |"


def markdown_rule(columns: int) -> str:
    """The line between a table's headings and its rows."""
    return "|---" * columns + "|"


def print_table(table: Table) -> None:
    headings = next(table)
    print(markdown_row(headings))
    print(markdown_rule(len(headings)), flush=True)
    for row in table:
        print(markdown_row(row), flush=True)


def _text_of(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.3g}"
    if isinstance(cell, int):
        return f"{cell:,}"
    return str(cell)
