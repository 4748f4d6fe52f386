"""Records to samples, by a settled shape. These rules are the reference that the kernels match.

A record gives all of its samples or is refused whole. An empty cell gives no sample, and nor does
one of bad quality. Text in place of a number spoils that cell alone, and is warned of; only a
record that has nothing else is refused for it.
"""

import logging
import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rfm_stream.blocks import COUNTER, SECOND, SeriesName
from rfm_stream.errors import SettingsError
from rfm_stream.numerals import is_missing, to_number
from rfm_stream.reasons import MISSING_FIELD, NOT_A_NUMBER, UNREADABLE_TIME, Refused, listed, shown
from rfm_stream.shaping.options import KAFKA_TIME, Shape, Shaping
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.records.roles import FieldLists, Roles, Value
from rfm_stream.shaping.records.series_table import LEFT_OUT, SeriesTable
from rfm_stream.shaping.records.unfolding import Row, Unfolder
from rfm_stream.shaping.times import read_parts, zone_of
from rfm_stream.shaping.where import Where

log = logging.getLogger(__name__)

Sample = tuple[int, int, float]  # time, code, value

# Past these the table starts anew, which costs only the time to name its series again.
_MAX_SERIES, _MAX_FIELDS = 500_000, 500_000
_MAX_TEXTS = 20_000  # of one label, before it counts as new in every record
_MAX_WARNINGS = 20
_UA_BAD, _DA_UNCERTAIN = 0x8000_0000, 64


@dataclass(slots=True)
class SeriesGroup:
    """The series of rows that have the same fields, key and names. A code is given on first use."""

    key: str
    before: str
    after: str
    kind: str
    codes: list[int | None]


class Shaper:
    """For one thread at a time. `columns` are patterns to keep; `missing` stand for no value."""

    def __init__(
        self,
        shape: Shape,
        shaping: Shaping,
        columns: Sequence[str] | None = None,
        missing: Container[object] | None = None,
    ) -> None:
        if shape.producer not in PRODUCERS or shape.version > Shape().version:
            raise SettingsError("the job's shape was stored by a later version of rfm-stream")
        self.shape, self.zone = shape, zone_of(shaping.timezone)
        self.has_kafka_time = any(each.fields == (KAFKA_TIME,) for each in shape.time)
        self._missing = missing or ()
        self._shaping, self._columns = shaping, columns
        self._producer = PRODUCERS[shape.producer]
        self._unfolder = Unfolder(shape)
        self._lists = FieldLists(shape)
        self._where = Where(shaping.where)
        self._warned: set[str] = set()
        self._start_table()

    def _start_table(self) -> None:
        self._table = SeriesTable(self._shaping, self._columns, self._producer.kind_of)
        self._roles: dict[tuple[Any, ...], Roles] = {}
        self._groups: dict[tuple[Any, ...], SeriesGroup] = {}
        self._field_count, self._next_check = 0, _MAX_TEXTS

    @property
    def series(self) -> list[SeriesName]:
        return self._table.series

    def bound_memory(self) -> None:
        """Call it between blocks: afterwards `series` may be a new list, with new codes."""
        size = max(len(self._groups), len(self.series))
        is_full = size > _MAX_SERIES or self._field_count > _MAX_FIELDS
        if len(self._groups) > self._next_check:
            self._next_check *= 2
            if label := self._restless_label():
                is_full = True
                self._warn(
                    f"{shown(label)} is new in nearly every record, and each text makes a new "
                    "column: list the fields that name a series with --names"
                )
        if is_full:
            self._start_table()

    def _restless_label(self) -> str | None:
        texts: dict[str, set[Any]] = {}
        for roles, _, *cells in self._groups:
            for name, cell in zip(roles.names, cells[len(roles.key) :], strict=True):
                texts.setdefault((*roles.fields, "@key")[name.place], set()).add(cell)
        return next((name for name, seen in texts.items() if 2 * len(seen) > _MAX_TEXTS), None)

    def samples(
        self, record: Any, position: int, timestamp: int | None = None, key: bytes | None = None
    ) -> list[Sample]:
        """`timestamp` and `key` are the Kafka message's. Raises `Refused`."""
        samples: list[Sample] = []
        faults: list[Refused] = []
        for row, roles, cells in self.rows(record, key):
            if not roles.values or (roles.conditions and not self.is_chosen(roles, cells)):
                continue
            time, group = None, None
            for at, value in enumerate(roles.values):
                number = self.number(roles, value, cells, faults)
                if number is None:
                    continue
                if time is None or group is None:
                    time = self.time(roles, cells, position, timestamp)
                    group = self.group(roles, cells, row.kind)
                code = group.codes[at]
                if code is None:
                    code = self.code(roles, group, at)
                if code != LEFT_OUT:
                    samples.append((time, code, number))
        if faults and not samples:
            raise faults[0]
        for fault in faults:
            self._warn(
                f"{fault.detail}; such cells are read as empty", fault.detail.split(" holds")[0]
            )
        return samples

    def rows(self, record: Any, key: bytes | None) -> Iterator[tuple[Row, Roles, list[Any]]]:
        for row in self._producer.rows(record, self._unfolder):
            yield row, self.roles(row), [*row.fields.values(), key]

    def roles(self, row: Row) -> Roles:
        layout = tuple(row.fields), row.inherited, row.array
        roles = self._roles.get(layout)
        if roles is None:
            roles = self._roles[layout] = Roles(self._lists, self._where, *layout)
            self._field_count += len(row.fields)
        return roles

    def is_chosen(self, roles: Roles, cells: Sequence[Any]) -> bool:
        return all(
            condition.holds(None if place is None else cells[place])
            for condition, place in roles.conditions
        )

    def number(
        self, roles: Roles, value: Value, cells: Sequence[Any], faults: list[Refused]
    ) -> float | None:
        cell = cells[value.place]
        if value.quality is not None and self.is_bad(cells[value.quality]):
            return None
        if type(cell) is float and math.isfinite(cell):
            return None if cell in self._missing else cell
        try:
            number = to_number(cell, self.shape.decimal)
        except Refused as refusal:
            is_fault = refusal.reason == NOT_A_NUMBER and value.is_known
            if is_fault and not self.shape.has_states and cell not in self._missing:
                faults.append(
                    Refused(NOT_A_NUMBER, f"{shown(roles.fields[value.place])} {refusal.detail}")
                )
            return None
        return None if number in self._missing else number

    def is_bad(self, quality: Any) -> bool:
        if isinstance(quality, bool) or quality is None:
            return quality is False
        try:
            code = float(quality)
        except (TypeError, ValueError, OverflowError):
            return str(quality).lower().startswith(("bad", "false", "invalid"))
        return code >= _UA_BAD or (self.shape.good_quality > 0 and code < _DA_UNCERTAIN)

    def time(self, roles: Roles, cells: Sequence[Any], position: int, timestamp: int | None) -> int:
        for field, places in roles.times:
            parts = [cells[place] for place in places]
            try:
                return read_parts(parts, self.zone, field.unit, field.order)
            except Refused as refusal:
                if not all(map(is_missing, parts)):
                    name = shown(",".join(field.fields))
                    raise Refused(UNREADABLE_TIME, f"{name} {refusal.detail}") from None
        if not self.shape.time:
            return position * SECOND
        if self.has_kafka_time and timestamp is not None and timestamp >= 0:
            return timestamp * 1000
        name = shown(",".join(self.shape.time[0].fields))
        raise Refused(UNREADABLE_TIME, f"the record has no time in {name}")

    def group(self, roles: Roles, cells: Sequence[Any], kind: str) -> SeriesGroup:
        # True equals 1, but has another text.
        texts = [str(x) if type(x := cells[at]) is bool else x for at in roles.identity]
        identity = (roles, kind, *texts)
        try:
            group = self._groups.get(identity)
        except TypeError:
            raise Refused(MISSING_FIELD, "a key or a name is an object or an array") from None
        if group is None:
            key = roles.key_of(cells)
            if self.shape.key and self.shape.needs_key and not key:
                raise Refused(MISSING_FIELD, f"no key in {listed(self.shape.key)}")
            kind = self.shape.counter_kind if kind == COUNTER else kind
            group = SeriesGroup(key, *roles.name_of(cells), kind, [None] * len(roles.values))
            self._groups[identity] = group
        return group

    def code(self, roles: Roles, group: SeriesGroup, at: int) -> int:
        value = roles.values[at]
        column = (".".join(filter(None, (group.before, value.name))) or "value") + group.after
        code = self._table.code(group.key, column, roles.fields[value.place], group.kind)
        group.codes[at] = code
        return code

    def _warn(self, message: str, subject: str = "") -> None:
        if (subject or message) not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(subject or message)
            log.warning("%s", message)
