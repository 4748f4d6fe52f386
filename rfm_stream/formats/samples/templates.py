"""Learn from the reference path how to read messages like this one with no Python object.

A slot is free to change only where tracing shows that it is a value, a time, or in no use. Every
other slot counts as part of the series' name, so that a change there leads to another template.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from rfm_stream.blocks import Messages
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.hash_table import HashTable
from rfm_stream.formats.samples.kernels import filling
from rfm_stream.formats.samples.kernels.filling import (
    FROM_KAFKA,
    FROM_POSITION,
    MSGPACK,
    NO_SERIES,
    NOT_YET_NAMED,
    OTLP,
    SLOW,
    STEP_SIZE,
    Rules,
)
from rfm_stream.formats.samples.kernels.packed import TOKEN
from rfm_stream.formats.samples.kernels.patterns import new_patterns
from rfm_stream.formats.samples.kernels.slots import SLOT_SIZE
from rfm_stream.formats.samples.tracing import (
    Slot,
    Traced,
    Tracer,
    leaves_in,
    marked,
    marked_msgpack,
    slots_in,
    untraced,
)
from rfm_stream.reasons import Refused
from rfm_stream.shaping.producers.base import Quotient
from rfm_stream.shaping.records.roles import Roles
from rfm_stream.shaping.records.shaper import Shaper
from rfm_stream.shaping.times import EPOCH

MOST_SLOTS = 2**16
_MOST_REMEMBERED = 2**18  # slots, over all skeletons


class _NoTemplate(Exception):
    """The reference path does something with such messages that the kernel cannot."""


def _slots_of(leaves: Iterable[Traced]) -> set[int]:
    return {slot for leaf in leaves for slot in leaf.slots}


class Templates:
    """For JSON, CSV, OTLP's Protobuf, and msgpack with all that is rewritten as it."""

    def __init__(self, reader: RecordReader, prober: RecordReader, shaper: Shaper) -> None:
        """`prober` reads the format that the kernel sees."""
        self._reader, self._prober, self._shaper = reader, prober, shaper
        self.table = HashTable()
        self.slots = np.zeros((MOST_SLOTS, SLOT_SIZE), dtype=np.int64)
        self.numbers = np.zeros(MOST_SLOTS)
        self.fill = partial(filling.fill, patterns=new_patterns())
        self._places: dict[int, Any] = {}
        self._remembered = 0

    def learn(self, given: Messages, messages: Messages, at: int, rules: Rules) -> None:
        """`messages` are as the kernel sees them. Raises `Refused` for one that teaches nothing."""
        records = self._reader.read(given, at)
        if not records:
            return
        _, start, end, *key_span = messages.spans[at].tolist()
        raw, data, table = messages.value(at) or b"", messages.data, self.table
        count, skeleton = filling.split(data, start, end, rules, 0, 0, self.slots, self.numbers)
        slots = (self.slots[:count, :3] - (start, start, 0)).tolist()
        tracer = Tracer(raw, slots, self._shaper.zone)
        tokens = (self.slots[:count, TOKEN] - start).tolist() if rules.syntax == MSGPACK else None
        traced = tracer.traced(records, self._places_of(skeleton, raw, slots, tokens))
        if tracer.has_opened and self._cells(traced) != self._cells(records):
            table.put(skeleton, SLOW)
            return
        free, steps = self._steps(traced, messages.key(at))
        free -= _slots_of(leaf for leaf in tracer.leaves if leaf.is_examined)
        names = self._naming_slots(skeleton, set(range(count)) - free, rules.syntax)
        key_start, key_end = key_span if rules.uses_key else (start, start)
        series = filling.identify(data, key_start, key_end, self.slots, table.code, names)
        table.put(series, SLOW if steps is None else table.add_code(len(steps) // STEP_SIZE, steps))

    def _cells(self, records: Any) -> list[list[Any]]:
        return [untraced(cells) for _, _, cells in self._shaper.rows(records, None)]

    def _naming_slots(self, skeleton: int, needed: set[int], syntax: int) -> int:
        """Where the skeleton's list of them starts. A longer list outdates all its templates."""
        table, names = self.table, self.table.get(skeleton)
        if names is not None and names != SLOW:
            runs = table.code[names + 1 :][: 2 * table.code[names]].reshape(-1, 2).tolist()
            known = {slot for first, last in runs for slot in range(first, last + 1)}
            if needed <= known:
                return names
            needed = needed | known
        joins = needed if syntax != OTLP else ()  # there, unread fields lie between
        firsts = sorted(slot for slot in needed if slot - 1 not in joins)
        lasts = sorted(slot for slot in needed if slot + 1 not in joins)
        names = table.add_code(len(firsts), [*chain(*zip(firsts, lasts, strict=True))])
        table.put(skeleton, names)
        return names

    def _places_of(
        self, skeleton: int, raw: bytes, slots: Sequence[Slot], tokens: Sequence[int] | None
    ) -> Any:
        if skeleton not in self._places:
            if self._remembered > _MOST_REMEMBERED:
                self._places, self._remembered = {}, 0
            layout = self._reader.layout
            width = len(layout.places) if layout.format == "csv" and layout.places else None
            try:
                probe = (
                    marked(raw, slots[:width])
                    if tokens is None
                    else marked_msgpack(raw, slots, tokens)
                )
                records = self._prober.read(Messages.of([(0, probe, None)]), 0)
                self._places[skeleton] = slots_in(records)
            except Refused:
                self._places[skeleton] = None
            self._remembered += len(slots) + 1
        return self._places[skeleton]

    def _steps(self, records: Any, key: bytes | None) -> tuple[set[int], list[int] | None]:
        """The slots that are free to change, and the template, if there can be one."""
        seen: set[int] = set()
        naming: set[int] = set()
        steps: list[int] | None = []
        for row, roles, cells in self._shaper.rows(records, key):
            seen |= _slots_of(leaves_in([*cells, row.unused]))
            naming |= _slots_of(leaves_in([cells[at] for at in roles.deciding]))
            try:
                own = self._row_steps(roles, cells, row.kind)
                steps = None if steps is None else steps + own
            except _NoTemplate:
                steps = None
        return seen - naming, steps

    def _row_steps(self, roles: Roles, cells: list[Any], kind: str) -> list[int]:
        shaper, steps = self._shaper, list[int]()
        plain = untraced(cells)
        if not roles.values or not shaper.is_chosen(roles, plain):
            return []
        group, time = shaper.group(roles, plain, kind), None
        for at, value in enumerate(roles.values):
            cell, faults = cells[value.place], list[Refused]()
            number = shaper.number(roles, value, plain, faults)
            if value.quality is not None and shaper.is_bad(plain[value.quality]):
                continue
            divisor = -1
            if isinstance(cell, Quotient):
                cell, below = cell.parts
                if not isinstance(cell, Traced) or not isinstance(below, Traced):
                    raise _NoTemplate
                divisor = below.slot
            if not isinstance(cell, Traced) or cell.length:
                if number is not None or faults:
                    raise _NoTemplate
                continue
            code = group.codes[at]
            if code is None and number is not None:
                code = shaper.code(roles, group, at)
            time = time or self._time(roles, cells)
            allows_words = (shaper.shape.has_states or not value.is_known) and divisor < 0
            code = NOT_YET_NAMED if code is None else max(code, NO_SERIES)
            steps += cell.slot, time[0], code, allows_words, cell.scale, time[1], divisor
        return steps

    def _time(self, roles: Roles, cells: list[Any]) -> tuple[int, int]:
        """Its slot, and the length that it must have."""
        for field, places in roles.times:
            cell = cells[places[0]]
            if len(places) == 1 and field.unit == EPOCH and isinstance(cell, Traced):
                return cell.slot, cell.length
            if len(places) > 1 or cell is not None:
                raise _NoTemplate
        if not self._shaper.shape.timed:
            return FROM_POSITION, 0
        if self._shaper.has_kafka_time:
            return FROM_KAFKA, 0
        raise _NoTemplate
