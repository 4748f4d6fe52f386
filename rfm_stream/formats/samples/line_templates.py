"""Learn from the reference path which series each field of a line of line protocol is."""

from typing import Any

import numpy as np

from rfm_stream.blocks import VALUE_END, VALUE_START, Messages
from rfm_stream.formats.kernels.hashing import HashTable
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.kernels.contract import (
    NO_SERIES,
    NOT_YET_NAMED,
    Rules,
    SampleArrays,
    SampleInput,
)
from rfm_stream.formats.samples.kernels.line_protocol import (
    LINE_FIELD,
    SLOW_FIELD,
    fill_lines,
    split_fields,
)
from rfm_stream.shaping.options import KAFKA_TIME, Shape, TimeField
from rfm_stream.shaping.records.roles import Roles
from rfm_stream.shaping.records.shaper import Shaper

_PREFIX = "fields."  # of a field's name in the records of the reference path
_MOST_FIELDS = 2**16  # of one message


def fits_lines(shape: Shape) -> bool:
    """Whether a field's series and time follow from that field and its line's tags alone."""
    line_time = TimeField(("timestamp",))
    is_timed = shape.time in ((line_time,), (line_time, TimeField((KAFKA_TIME,))))
    return shape.producer == "telegraf" and is_timed and shape.values == (_PREFIX + "*",)


class LineTemplates:
    """The series of each field that has been seen. It has the methods of `Templates`."""

    def __init__(self, reader: RecordReader, shaper: Shaper) -> None:
        self._reader = reader
        self._shaper = shaper
        self._table = HashTable()
        self._fields = np.zeros(_MOST_FIELDS, LINE_FIELD)

    @property
    def nbytes(self) -> int:
        return self._table.buckets.nbytes

    def fill(self, given: SampleInput, rules: Rules, output: SampleArrays) -> tuple[int, int]:
        return fill_lines(given, rules, self._fields, self._table.buckets, output)

    def learn(self, sent: Messages, at: int, given: SampleInput, rules: Rules) -> None:
        """Nothing is learnt where the kernel and the reference path see different fields."""
        lines = self._digests_by_line(given)
        rows = list(self._shaper.rows(self._reader.read(sent, at), None))
        if len(rows) != len(lines):
            return
        for (row, roles, cells), digests in zip(rows, lines, strict=True):
            names = {name for name in row.fields if name.startswith(_PREFIX)}
            if digests.keys() == names:
                for name, code in self._codes(roles, cells, list(digests)).items():
                    self._table.put(digests[name], code)

    def _digests_by_line(self, given: SampleInput) -> list[dict[str, int]]:
        """For each line of the only message, the hash of each field by its name."""
        start = given.spans.item(0, VALUE_START)
        end = given.spans.item(0, VALUE_END)
        count = split_fields(given.data, start, end, self._fields)

        lines: dict[int, dict[str, int]] = {}
        columns = ["line", "name_start", "name_end", "digest"]
        for line, name_start, name_end, digest in self._fields[:count][columns].tolist():
            name = given.data[name_start:name_end].tobytes().decode()
            lines.setdefault(line, {})[_PREFIX + name] = digest
        return list(lines.values())

    def _codes(self, roles: Roles, cells: list[Any], names: list[str]) -> dict[str, int]:
        """The code of the series of each of a line's fields, as far as the line can tell."""
        shaper = self._shaper
        deciding = {roles.fields[place] for place in roles.deciding if place < len(roles.fields)}
        deciding_fields = deciding.intersection(names)
        if deciding_fields:
            return dict.fromkeys(deciding_fields, SLOW_FIELD)

        codes = dict.fromkeys(names, NO_SERIES)
        if not shaper.is_chosen(roles, cells):
            return codes
        group = shaper.group(roles, cells, "")
        for at, value in enumerate(roles.values):
            code = group.codes[at]
            if code is None and shaper.number(roles, value, cells, []) is not None:
                code = shaper.code(roles, group, at)
            codes[roles.fields[value.place]] = NOT_YET_NAMED if code is None else code
        return codes
