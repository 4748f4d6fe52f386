"""Take a row's numbers and its key from its named values. The kernels must match these rules.

A row is first held against --where, then keyed, and only then are its cells read. Under
--missing keep, a cell that gives no number is NaN, and a row needs one cell that does.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rfm_stream.formats.envelopes import ScaledDecimal
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import (
    Flat,
    Renamed,
    Spellings,
    field_of,
    flatten,
    key_names,
    key_text,
    with_defaults,
)
from rfm_stream.numerals import is_numeric, to_number
from rfm_stream.reasons import (
    MISSING_FIELD,
    NOT_A_NUMBER,
    NULL,
    WRONG_LENGTH,
    Refused,
    named,
    shown,
)
from rfm_stream.shaping.fields.lookup import WHOLE_AS_FLOAT
from rfm_stream.shaping.where import Where

NO_CELL = Refused(NULL, "no column has a usable value")


class Sentinels:
    """The values of --missing-values. A number matches however it is written, also as a float32."""

    def __init__(self, texts: Sequence[str] | None) -> None:
        self._texts = frozenset(text.strip().casefold() for text in texts or ())
        numbers = set()
        for text in self._texts:
            with suppress(Refused), np.errstate(over="ignore"):
                number = to_number(text, ".")
                numbers |= {number, float(np.float32(number))}
        self._numbers = frozenset(filter(math.isfinite, numbers))
        self.numbers = np.array(sorted(self._numbers), dtype=np.float64)

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __contains__(self, value: object) -> bool:
        if isinstance(value, str) and value.strip().casefold() in self._texts:
            return True
        try:
            return to_number(value) in self._numbers
        except Refused:
            return False


class Picker:
    """Reads flat rows by a layout."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self.layout = layout
        self.keeps_missing = reading.missing == "keep"
        self.for_dead_letters = reading.for_dead_letters
        self.sentinels = Sentinels(reading.missing_values)
        self._marks = layout.decimals or ("",) * len(layout.columns)
        self._columns = frozenset(layout.columns)
        # Decimals whose scale is a column of its own.
        self._scaled = [
            name.removesuffix(".scale") for name in self._columns if name.endswith(".scale")
        ]

        keys = [*layout.key_fields, layout.key] if layout.key else list(layout.key_fields)
        known = dict.fromkeys([*keys, *layout.places, *layout.columns, *(layout.left_out or ())])
        self.key_fields = _key_fields(reading.key, Spellings(dict.fromkeys(keys)), Spellings(known))
        self._where = Where(reading.shaping.where)
        self._tested = self._where.fields_among([*known, MESSAGE_KEY])
        # The fields that --key and --where look at, as the input spells them.
        self.labels = tuple(dict.fromkeys([*self.key_fields, *filter(None, self._tested)]))
        # Otherwise only a whole record tells where its values are.
        self.reads_in_bulk = (
            not layout.opened
            and None not in self._tested
            and self._columns.isdisjoint(layout.folder_fields)
        )

    def flatten(self, row: Any) -> Flat:
        """A row's values by name, with those inside the texts and decimals of the layout."""
        if isinstance(row, Renamed):
            row = row.under_all_names()
        flat = flatten(row, self.layout.places)
        if self.layout.folder_fields:
            flat.values = with_defaults(flat.values, self.layout.folder_fields)
        if self.layout.opened:
            flat.open_text(name for name in self.layout.opened if name in flat.values)
        for name in self._scaled:
            value = flat.values.get(name)
            if isinstance(value, ScaledDecimal):
                flat.values[f"{name}.scale"] = -int(value.as_tuple().exponent)
        return flat

    def carried(self, row: Any, numbers: Sequence[float]) -> list[Any]:
        """The values of --carry in a row. One that is a column is given as its number."""
        layout = self.layout
        record = row if isinstance(row, dict) else dict(zip(layout.places, row, strict=False))
        record = with_defaults(record, layout.folder_fields)
        record.update(zip(layout.columns, numbers, strict=True))
        return [field_of(record, path) for path in layout.carried]

    def leading_key(self, row: Any) -> str | None:
        """A key in the first place, which can be trusted even in a row of the wrong length."""
        if not self.key_fields or self.key_fields != self.layout.places[:1]:
            return None
        if isinstance(row, list) and row and isinstance(row[0], str | int):
            return self._field_text(row[0])
        return None

    def key(self, values: Mapping[str, Any], message_key: bytes | None = None) -> str | None:
        """A row's key. None if --where leaves the row out, and empty if there are no keys."""
        if self.layout.folder_fields:
            values = with_defaults(values, self.layout.folder_fields)
        spellings = Spellings(values)
        if self._where and not self._is_wanted(values, spellings, message_key):
            return None

        parts = []
        for field in self.key_fields:
            if field == MESSAGE_KEY:
                parts.append(key_text(message_key))
                continue
            name = spellings.find(field)
            if name is None:
                raise Refused(MISSING_FIELD, f"no key field {named(field)}")
            parts.append(self._field_text(values[name]))
        key = "/".join(parts)
        return key_text(key) if len(parts) > 1 else key  # the whole may be too long

    def _is_wanted(
        self, values: Mapping[str, Any], spellings: Spellings, message_key: bytes | None
    ) -> bool:
        key = None if message_key is None else key_text(message_key)
        if None in self._tested:  # the sample lacked a field, so each row is searched for it
            return self._where.holds({**values, MESSAGE_KEY: key})
        for condition, field in zip(self._where.conditions, self._tested, strict=True):
            value = key if field == MESSAGE_KEY else values.get(spellings.find(field or "") or "")
            if not condition.holds(value):
                return False
        return True

    def _field_text(self, value: Any) -> str:
        """CSV has no types, so there the text 7.0 is the number, and the key, 7."""
        is_cell = self.layout.format == "csv" and isinstance(value, str)
        if is_cell and WHOLE_AS_FLOAT.fullmatch(value):
            value = value.removesuffix(".0")
        return key_text(value)

    def numbers(self, flat: Flat) -> list[float]:
        """A row's cells, in the order of the layout's columns. Raises `Refused`."""
        vectors = Spellings(flat.lengths)
        for name, expected in self.layout.lengths.items():
            length = flat.lengths.get(vectors.find(name) or name, expected)
            if length != expected:
                raise Refused(WRONG_LENGTH, f"{named(name)} has {length} values, not {expected}")

        values = flat.values
        spellings = Spellings(values)
        numbers = []
        for place, column in enumerate(self.layout.columns):
            spelt = column if column in values else spellings.find(column)
            # Where both `t` and `T` are columns, neither stands in for the other.
            if spelt is None or (spelt != column and spelt in self._columns):
                numbers.append(self.absent(place))
            else:
                numbers.append(self.number(place, values[spelt]))
        if self.keeps_missing and all(map(math.isnan, numbers)):
            raise Refused(NO_CELL.reason, NO_CELL.detail)
        return numbers

    def absent(self, column: int) -> float:
        """The cell of a column that a row lacks. Raises `Refused` unless missing ones are kept."""
        if self.keeps_missing:
            return math.nan
        raise Refused(MISSING_FIELD, f"no value for {named(self.layout.columns[column])}")

    def number(self, column: int, value: Any) -> float:
        """The cell that a value gives in the column at this index. Raises `Refused`."""
        try:
            number = to_number(value, self._marks[column])
            if not (self.sentinels and number in self.sentinels):
                return number
            refusal = Refused(NULL, f"is {number:g}, which stands for no value")
        except Refused as unreadable:
            # Its traceback would keep our callers' blocks alive, until the collector next ran.
            refusal = unreadable.with_traceback(None)
            if self.sentinels and value in self.sentinels:
                refusal = Refused(NULL, f"is {shown(value)}, which stands for no value")
        # A number whose decimal mark is in doubt is no missing one: --decimal would read it.
        if self.keeps_missing and (refusal.reason != NOT_A_NUMBER or not is_numeric(value)):
            return math.nan
        raise Refused(refusal.reason, f"{named(self.layout.columns[column])} {refusal.detail}")


def _key_fields(option: str | None, stored_keys: Spellings, known: Spellings) -> tuple[str, ...]:
    """The fields of --key, as the layout spells them if it has them."""
    return tuple(
        stored_keys.find_by_end(name) or known.find_by_end(name) or name
        for name in key_names(option, known)
    )
