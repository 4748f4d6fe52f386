"""How much of the input is looked at to settle a layout."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.records import Flat, flatten, rows_in
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import Refused

SAMPLE_ROWS = 200
MOST_RECORDS = 5000  # of a file, searched for those rows
_SAMPLE_VALUES = 30_000  # wide rows make a shorter sample
_FEWEST_ROWS = 5
_ROWS_OF_A_BATCH = 50  # so that one message cannot outvote the rest


def sample_rows(records: Iterable[object], places: Sequence[str] | None = None) -> list[Flat]:
    """The first rows that can be flattened, with no more than a few that hold no number."""
    rows: list[Flat] = []
    values = barren = 0
    for record in records:
        with suppress(Refused):
            for row in rows_in(record)[:_ROWS_OF_A_BATCH]:
                flat = flatten(row, places)
                if not any(map(is_numeric, flat.values.values())):
                    barren += 1
                    if barren > _FEWEST_ROWS:
                        continue
                rows.append(flat)
                values += len(flat.values)
                is_large = (
                    values > _SAMPLE_VALUES
                    and len(rows) >= min(barren, _FEWEST_ROWS) + _FEWEST_ROWS
                )
                if is_large or len(rows) == SAMPLE_ROWS:
                    return rows
    return rows


def sample_messages(
    raws: Iterable[bytes], payloads: Payloads, format: str, delimiter: str = ","
) -> tuple[list[Flat], Refused | None]:
    """The first rows, and why the first unreadable message was so."""
    refusals: list[Refused] = []

    def records() -> Iterator[object]:
        for raw in raws:
            try:
                yield payloads.parse(raw, format, delimiter)
            except Refused as refusal:
                refusals.append(refusal.with_traceback(None))

    return sample_rows(records()), next(iter(refusals), None)
