"""A sample's rows, field by field."""

import logging
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.numerals import is_missing, to_number
from rfm_stream.reasons import Refused, listed
from rfm_stream.shaping.fields.lookup import find_fields, label_text, split_parts
from rfm_stream.shaping.options import KAFKA_KEY, Shape
from rfm_stream.shaping.producers import KnownProducer
from rfm_stream.shaping.records.unfolding import Row, Unfolder

log = logging.getLogger(__name__)

_MAX_CELLS = 150_000
_RUN = 40  # records that stay together when a sample is thinned, so that their cadence shows


class Sampled(NamedTuple):
    """A record, with its Kafka message's key and timestamp."""

    record: Any
    key: bytes | None = None
    timestamp: int | None = None


@dataclass(eq=False)
class SurveyedField:
    name: str
    array: str  # whose items have it
    size: int  # the survey's number of rows
    cells: dict[int, Any] = field(default_factory=dict)  # by row, inherited ones too; none empty
    own: list[int] = field(default_factory=list)  # the rows that do not inherit it

    @cached_property
    def values(self) -> list[Any]:
        return [self.cells[row] for row in self.own]

    @cached_property
    def numbers(self) -> Floats:
        """For each of `own`. NaN where it holds none."""
        return np.array([_number(value) for value in self.values])

    @cached_property
    def finite(self) -> Floats:
        return self.numbers[np.isfinite(self.numbers)]

    @property
    def is_numeric(self) -> bool:
        return 2 * len(self.finite) > len(self.own)

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.finite == np.floor(self.finite)))

    @cached_property
    def texts(self) -> list[str]:
        """The distinct ones."""
        return list(self._coded[0])

    @property
    def codes(self) -> Ints:
        """For each row of the survey, the index of its text. -1 where it has none."""
        return self._coded[1]

    @cached_property
    def _coded(self) -> tuple[dict[str, int], Ints]:
        known: dict[str, int] = {}
        codes = np.full(self.size, -1)
        for row, value in self.cells.items():
            with suppress(Refused):
                codes[row] = known.setdefault(label_text(value), len(known))
        return known, codes

    @cached_property
    def present(self) -> Flags:
        flags = np.zeros(self.size, dtype=np.bool_)
        flags[list(self.cells)] = True
        return flags

    @property
    def is_unique(self) -> bool:
        """Whether nearly every record has a new text there."""
        return len(self.own) >= 10 and len(self.texts) > 0.9 * len(self.own)


class FieldSurvey:
    def __init__(self, sample: Sequence[Sampled], producer: KnownProducer, shape: Shape) -> None:
        unfolded = _unfolded(sample, producer, Unfolder(shape))
        self.rows = [row for _, row in unfolded]
        self.timestamps = np.array(
            [np.nan if each.timestamp is None else 1e3 * each.timestamp for each, _ in unfolded]
        )
        self.fields: dict[str, SurveyedField] = {}
        for at, (each, row) in enumerate(unfolded):
            for place, (name, value) in enumerate(row.fields.items()):
                self._add(name, value, at, row, place >= row.inherited)
            if each.key:
                self._add(KAFKA_KEY, each.key, at, row, not row.array)

    def _add(self, name: str, value: Any, at: int, row: Row, is_own: bool) -> None:
        known = self.fields.get(name)
        if known is None:
            known = self.fields[name] = SurveyedField(name, row.array, len(self.rows))
        if not is_missing(value) and not isinstance(value, dict | list):
            known.cells[at] = value
            if is_own:
                known.own.append(at)

    def filled(self) -> list[SurveyedField]:
        return [each for each in self.fields.values() if each.own]

    def resolve(self, flag: str, given: Sequence[str]) -> list[str]:
        """An option's fields as the records spell them. A pattern stays, to fit later ones."""
        resolved, doubts = [], []
        for each in given:
            name, parts = (each, None) if each in self.fields else split_parts(each)
            found = find_fields(name, self.fields) or find_fields(name + ".*", self.fields)
            if not found:
                known = listed([*self.fields], 30)
                doubts.append(f"{flag}: the first records have no {name!r}, only {known}")
                resolved.append(each)
            elif parts is not None:
                resolved.append(found[0] + each[len(name) :])
            elif "*" in name and all(re.match(re.escape(name.split("*")[0]), x) for x in found):
                resolved.append(name)
            else:
                resolved += found
        if len(doubts) == len(given):
            raise SettingsError(doubts[0])
        for doubt in doubts:  # a field may yet come
            log.warning("%s", doubt)
        return resolved

    def grouped(self, fields: Collection[SurveyedField]) -> Ints:
        """For each row, a number that is the same where these fields' texts are."""
        groups = np.zeros(len(self.rows), dtype=np.int64)
        for each in fields:
            groups = refined(groups, each.codes)
        return groups


def refined(groups: Ints, codes: Ints) -> Ints:
    return np.unique(groups * (codes.max(initial=0) + 2) + codes + 1, return_inverse=True)[1]


def _number(value: Any) -> float:
    for mark in ".,":
        with suppress(Refused):
            return to_number(value, mark)
    return np.nan


def _unfolded(
    sample: Sequence[Sampled], producer: KnownProducer, unfolder: Unfolder
) -> list[tuple[Sampled, Row]]:
    """Runs of records from all over the sample, in their order, up to a number of cells."""
    starts = sorted(range(0, len(sample), _RUN), key=lambda start: f"{start // _RUN:016b}"[::-1])
    rows: dict[int, list[Row]] = {}
    cells = 0
    for at in (at for start in starts for at in range(start, min(start + _RUN, len(sample)))):
        with suppress(Refused):
            rows[at] = producer.rows(sample[at].record, unfolder)
            cells += sum(len(row.fields) for row in rows[at])
        if cells > _MAX_CELLS and len(rows) >= 4:
            break
    return [(sample[at], row) for at in sorted(rows) for row in rows[at]]
