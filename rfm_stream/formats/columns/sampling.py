"""How much of the input is looked at to settle a layout."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.options import MESSAGE_KEY, Reading
from rfm_stream.formats.picking import Sentinels
from rfm_stream.formats.records import Flat, flatten, key_text, rows_in
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import Refused
from rfm_stream.shaping.where import Where

SAMPLE_ROWS = 200
SHAPE_RECORDS = 2000  # of a file, from which a shape is inferred
MOST_RECORDS = 5000  # of a file, searched for those rows
_SAMPLE_VALUES = 30_000  # wide rows make a shorter sample
_FEWEST_ROWS = 5
_ROWS_OF_A_BATCH = 50  # so that one message cannot outvote the rest


class Sieve:
    """Applies --where and --missing-values to a sample. A message's key is not in its rows."""

    def __init__(self, reading: Reading) -> None:
        self._sentinels = Sentinels(reading.missing_values)
        conditions = reading.shaping.where or ()
        self._on_key = Where(each for each in conditions if each.strip().startswith(MESSAGE_KEY))
        self._on_row = Where(
            each for each in conditions if not each.strip().startswith(MESSAGE_KEY)
        )

    def passes_key(self, key: bytes | None) -> bool:
        with suppress(Refused):
            return not self._on_key or self._on_key.holds({MESSAGE_KEY: key and key_text(key)})
        return False

    def passes(self, row: Flat) -> bool:
        """Also blanks the row's sentinels."""
        is_wanted = not self._on_row or self._on_row.holds(row.values)
        if is_wanted and self._sentinels:
            row.values |= {n: None for n, value in row.values.items() if value in self._sentinels}
        return is_wanted


def sample_rows(
    records: Iterable[object], places: Sequence[str] | None = None, sieve: Sieve | None = None
) -> list[Flat]:
    """The first rows that can be flattened, with no more than a few that hold no number."""
    rows: list[Flat] = []
    values = barren = 0
    for record in records:
        with suppress(Refused):
            for row in rows_in(record)[:_ROWS_OF_A_BATCH]:
                flat = flatten(row, places)
                flat.record, outer = row, len(flat.values)
                flat.open_text(list(flat.values))
                flat.open_text(list(flat.values)[outer:])  # a bridge may wrap a bridge
                if sieve and not sieve.passes(flat):
                    continue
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
    raws: Iterable[bytes],
    payloads: Payloads,
    format: str,
    delimiter: str = ",",
    sieve: Sieve | None = None,
) -> tuple[list[Flat], Refused | None]:
    """The first rows, and why the first unreadable message was so."""
    refusals: list[Refused] = []

    def records() -> Iterator[object]:
        for raw in raws:
            try:
                yield payloads.parse(raw, format, delimiter)
            except Refused as refusal:
                refusals.append(refusal.with_traceback(None))

    return sample_rows(records(), None, sieve), next(iter(refusals), None)
