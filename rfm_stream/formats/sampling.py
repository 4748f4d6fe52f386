"""How much of the input is looked at to settle a layout."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from rfm_stream.formats.reasons import Refused
from rfm_stream.formats.records import Flat, flatten, rows_in

SAMPLE_ROWS = 500
_SAMPLE_VALUES = 50_000  # wide rows make a shorter sample
_FEWEST_ROWS = 5


def sample_rows(
    records: Iterable[object], places: Sequence[str] | None = None, limit: int = SAMPLE_ROWS
) -> list[Flat]:
    """The first rows that can be flattened."""
    rows: list[Flat] = []
    values = 0
    for record in records:
        with suppress(Refused):
            for row in rows_in(record)[:limit]:
                rows.append(flatten(row, places))
                values += len(rows[-1].values)
                if len(rows) >= limit or (values > _SAMPLE_VALUES and len(rows) >= _FEWEST_ROWS):
                    return rows
    return rows
