"""A sample of records, unfolded to flat rows by a producer's description and then surveyed."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import Refused, listed
from rfm_stream.shaping.fields.lookup import find_fields, split_parts
from rfm_stream.shaping.fields.survey import FieldSurvey
from rfm_stream.shaping.options import KAFKA_KEY, Shape
from rfm_stream.shaping.producers import KnownProducer
from rfm_stream.shaping.records.unfolding import Row, Unfolder

log = logging.getLogger(__name__)

_MAX_CELLS = 150_000
_FEWEST_RECORDS = 4  # however many cells they have
_RUN = 40  # records that stay together when a sample is thinned, so that their cadence shows


class Sampled(NamedTuple):
    """A record, with its Kafka message's key and timestamp."""

    record: Any
    key: bytes | None = None
    timestamp: int | None = None


class ShapeSurvey(FieldSurvey):
    """The fields of the rows that a sample unfolds to. `shape` says how its arrays are read."""

    def __init__(self, sample: Sequence[Sampled], producer: KnownProducer, shape: Shape) -> None:
        unfolded = _unfolded(sample, producer, Unfolder(shape))
        super().__init__(len(unfolded))
        self.rows = [row for _, row in unfolded]
        self.timestamps = np.full(len(unfolded), np.nan)  # Kafka's, in microseconds

        for number, (message, row) in enumerate(unfolded):
            for place, (name, value) in enumerate(row.fields.items()):
                self.add(number, name, value, row.array, is_own=place >= row.inherited)
            if message.key:
                self.add(number, KAFKA_KEY, message.key, row.array, is_own=not row.array)
            if message.timestamp is not None:
                self.timestamps[number] = 1e3 * message.timestamp
        self.is_stamped = not np.isnan(self.timestamps).all()

    def resolve(self, flag: str, given: Sequence[str]) -> list[str]:
        """An option's fields as the records spell them. It is an error if they have none."""
        resolved = []
        doubts = []
        for text in given:
            name = text if text in self.fields else split_parts(text).field
            spellings = self._spellings(name, parts=text.removeprefix(name))
            if spellings:
                resolved += spellings
            else:
                known = listed([*self.fields], 30)
                doubts.append(f"{flag}: the first records have no {name!r}, only {known}")
                resolved.append(text)

        if len(doubts) == len(given):
            raise SettingsError(doubts[0])
        for doubt in doubts:  # the field may yet come
            log.warning("%s", doubt)
        return resolved

    def _spellings(self, name: str, parts: str) -> list[str]:
        """The fields that a name stands for. `parts` is an ending such as [1], or empty."""
        fields = find_fields(name, self.fields)
        if not fields:
            fields = find_fields(name + ".*", self.fields)
        if not fields:
            return []
        if parts:
            return [fields[0] + parts]

        # A pattern that is spelt as the records are stays a pattern, to fit later fields too.
        start, star, _ = name.partition("*")
        if star and all(field.startswith(start) for field in fields):
            return [name]
        return fields


def _unfolded(
    sample: Sequence[Sampled], producer: KnownProducer, unfolder: Unfolder
) -> list[tuple[Sampled, Row]]:
    """The rows of runs of records from all over the sample, in order, up to a number of cells."""
    rows: dict[int, list[Row]] = {}
    cells = 0
    for index in _spread_out(len(sample)):
        with suppress(Refused):
            rows[index] = producer.rows(sample[index].record, unfolder)
            cells += sum(len(row.fields) for row in rows[index])
        if cells > _MAX_CELLS and len(rows) >= _FEWEST_RECORDS:
            break
    return [(sample[index], row) for index in sorted(rows) for row in rows[index]]


def _spread_out(count: int) -> Iterator[int]:
    """Each index once, a run at a time, so that wherever one stops the runs are evenly spread."""

    def reversed_bits(start: int) -> str:
        return f"{start // _RUN:016b}"[::-1]

    for start in sorted(range(0, count, _RUN), key=reversed_bits):
        yield from range(start, min(start + _RUN, count))
