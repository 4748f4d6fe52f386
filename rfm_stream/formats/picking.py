"""Take a row's numbers and its key from its named values. The kernels must match these rules.

A row is first held against --where, then keyed, and only then are its cells read. Under
--missing keep, a cell that gives no number is NaN, and a row needs one cell that does.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rfm_stream.formats.envelopes import ScaledDecimal
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import Flat, Renamed, Spellings, flatten, key_names, key_text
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
from rfm_stream.shaping.where import Where

NO_CELL = Refused(NULL, "no column has a usable value")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)\.0")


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
    """`labels` are the fields that --key and --where look at, as the input spells them."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self.layout, self.keeps_missing = layout, reading.missing == "keep"
        self.sentinels = Sentinels(reading.missing_values)
        self._marks = layout.decimals or ("",) * len(layout.columns)
        self._known = frozenset(layout.columns)
        keys = dict.fromkeys([*layout.key_fields, *filter(None, [layout.key])])
        known = dict.fromkeys([*keys, *layout.places, *layout.columns, *(layout.left_out or ())])
        own, spellings = Spellings(keys), Spellings(known)
        self.key_fields = tuple(
            own.find_by_end(name) or spellings.find_by_end(name) or name
            for name in key_names(reading.key, spellings)
        )
        self._where = Where(reading.shaping.where)
        self._tested = self._where.fields_among([*known, MESSAGE_KEY])
        self.labels = tuple(dict.fromkeys([*self.key_fields, *filter(None, self._tested)]))
        self._scaled = [
            name.removesuffix(".scale") for name in self._known if name.endswith(".scale")
        ]
        # Otherwise only a whole record tells where its values are.
        self.reads_in_bulk = not layout.opened and None not in self._tested

    def flatten(self, row: Any) -> Flat:
        row = row.under_all_names() if isinstance(row, Renamed) else row
        flat = flatten(row, self.layout.places)
        if opened := self.layout.opened:
            flat.open_text(name for name in opened if name in flat.values)
        for name in self._scaled:
            if isinstance(value := flat.values.get(name), ScaledDecimal):
                flat.values[f"{name}.scale"] = -int(value.as_tuple().exponent)
        return flat

    def leading_key(self, row: Any) -> str | None:
        """A key in the first place can be trusted even in a row of the wrong length."""
        is_first = isinstance(row, list) and self.layout.places[:1] == self.key_fields != ()
        is_sound = is_first and row and isinstance(row[0], str | int)
        return self._field_text(row[0]) if is_sound else None

    def key(self, values: Mapping[str, Any], message_key: bytes | None = None) -> str | None:
        """None for a row that --where leaves out, and empty where there are no keys."""
        spellings = Spellings(values)
        if self._where and not self._is_wanted(values, spellings, message_key):
            return None
        parts = []
        for field in self.key_fields:
            if field == MESSAGE_KEY:
                parts.append(key_text(message_key))
            elif (name := spellings.find(field)) is None:
                raise Refused(MISSING_FIELD, f"no key field {named(field)}")
            else:
                parts.append(self._field_text(values[name]))
        return key_text("/".join(parts)) if len(parts) > 1 else "".join(parts)

    def _is_wanted(
        self, values: Mapping[str, Any], spellings: Spellings, key: bytes | None
    ) -> bool:
        key_or_none = None if key is None else key_text(key)
        if None in self._tested:
            return self._where.holds({**values, MESSAGE_KEY: key_or_none})
        found = (
            key_or_none if field == MESSAGE_KEY else values.get(spellings.find(field or "") or "")
            for field in self._tested
        )
        return all(
            each.holds(value) for each, value in zip(self._where.conditions, found, strict=True)
        )

    def _field_text(self, value: Any) -> str:
        """CSV has no types, and pandas writes the id 7 as 7.0 once its column has held a gap."""
        if self.layout.format == "csv" and isinstance(value, str) and _WHOLE.fullmatch(value):
            value = value.removesuffix(".0")
        return key_text(value)

    def numbers(self, flat: Flat) -> list[float]:
        vectors = Spellings(flat.lengths)
        for name, length in self.layout.lengths.items():
            found = flat.lengths.get(vectors.find(name) or name, length)
            if found != length:
                raise Refused(WRONG_LENGTH, f"{named(name)} has {found} values, not {length}")
        values, spellings, numbers = flat.values, Spellings(flat.values), []
        for at, column in enumerate(self.layout.columns):
            spelt = column if column in values else spellings.find(column)
            if spelt is None or (spelt != column and spelt in self._known):
                numbers.append(self.absent(at))
            else:
                numbers.append(self.number(at, values[spelt]))
        if self.keeps_missing and all(map(math.isnan, numbers)):
            raise Refused(NO_CELL.reason, NO_CELL.detail)
        return numbers

    def absent(self, column: int) -> float:
        if self.keeps_missing:
            return math.nan
        raise Refused(MISSING_FIELD, f"no value for {named(self.layout.columns[column])}")

    def number(self, column: int, value: Any) -> float:
        try:
            number = to_number(value, self._marks[column])
            if not (self.sentinels and number in self.sentinels):
                return number
            refusal = Refused(NULL, f"is {number:g}, which stands for no value")
        except Refused as found:
            refusal = found
            if self.sentinels and value in self.sentinels:
                refusal = Refused(NULL, f"is {shown(value)}, which stands for no value")
        # A number whose decimal mark is in doubt is no missing one: --decimal would read it.
        if self.keeps_missing and (refusal.reason != NOT_A_NUMBER or not is_numeric(value)):
            return math.nan
        raise Refused(refusal.reason, f"{named(self.layout.columns[column])} {refusal.detail}")
