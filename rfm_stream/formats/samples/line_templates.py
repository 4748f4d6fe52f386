"""Learn from the reference path which series each field of a line of line protocol is."""

import numpy as np

from rfm_stream.blocks import Messages
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.hash_table import HashTable
from rfm_stream.formats.samples.kernels import line_protocol
from rfm_stream.formats.samples.kernels.filling import NO_SERIES, NOT_YET_NAMED, Rules
from rfm_stream.formats.samples.kernels.line_protocol import FIELD_SIZE, SLOW_FIELD
from rfm_stream.formats.samples.templates import MOST_SLOTS
from rfm_stream.shaping.options import KAFKA_TIME, Shape, TimeField
from rfm_stream.shaping.records.roles import Roles
from rfm_stream.shaping.records.shaper import Shaper

_PREFIX = "fields."


def fits_lines(shape: Shape) -> bool:
    """Whether a field's series and time follow from that field and its line's tags alone."""
    own = TimeField(("timestamp",))
    is_timed = shape.time in ((own,), (own, TimeField((KAFKA_TIME,))))
    return shape.producer == "telegraf" and is_timed and shape.values == (_PREFIX + "*",)


class LineTemplates:
    fill = staticmethod(line_protocol.fill_lines)

    def __init__(self, reader: RecordReader, shaper: Shaper) -> None:
        self._reader, self._shaper = reader, shaper
        self.table = HashTable()
        self.slots = np.zeros((MOST_SLOTS, FIELD_SIZE), dtype=np.int64)
        self.numbers = np.zeros(MOST_SLOTS)

    def learn(self, given: Messages, messages: Messages, at: int, rules: Rules) -> None:
        """As `Templates.learn`."""
        _, start, end, _, _ = messages.spans[at].tolist()
        count = line_protocol.split_fields(messages.data, start, end, self.slots, self.numbers)
        lines: dict[int, dict[str, int]] = {}
        for digest, _, line, name_start, name_end in self.slots[:count].tolist():
            name = messages.data[name_start:name_end].tobytes().decode()
            lines.setdefault(line, {})[_PREFIX + name] = digest
        rows = list(self._shaper.rows(self._reader.read(messages, at), None))
        if len(rows) != len(lines):
            return
        for (row, roles, cells), digests in zip(rows, lines.values(), strict=True):
            if digests.keys() == {name for name in row.fields if name.startswith(_PREFIX)}:
                for name, code in self._codes(roles, cells, list(digests)).items():
                    self.table.put(digests[name], code)

    def _codes(self, roles: Roles, cells: list[object], names: list[str]) -> dict[str, int]:
        shaper = self._shaper
        deciding = {roles.fields[at] for at in roles.deciding if at < len(roles.fields)}
        if deciding.intersection(names):
            return dict.fromkeys(deciding.intersection(names), SLOW_FIELD)
        codes = dict.fromkeys(names, NO_SERIES)
        if shaper.is_chosen(roles, cells):
            group = shaper.group(roles, cells, "")
            for at, value in enumerate(roles.values):
                code = group.codes[at]
                if code is None and shaper.number(roles, value, cells, []) is not None:
                    code = shaper.code(roles, group, at)
                codes[roles.fields[value.place]] = NOT_YET_NAMED if code is None else code
        return codes
