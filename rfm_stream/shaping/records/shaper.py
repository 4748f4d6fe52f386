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

from rfm_stream.arrays import Ints
from rfm_stream.blocks import COUNTER, SECOND, WRAPPING, Membership, SeriesName
from rfm_stream.errors import SettingsError
from rfm_stream.fleet.names import is_key_of_group
from rfm_stream.numerals import is_missing, to_number
from rfm_stream.reasons import MISSING_FIELD, NOT_A_NUMBER, UNREADABLE_TIME, Refused, listed, shown
from rfm_stream.shaping.options import KAFKA_KEY, KAFKA_TIME, Shape, Shaping
from rfm_stream.shaping.producers import PRODUCERS
from rfm_stream.shaping.records.roles import FieldLists, Roles, Value
from rfm_stream.shaping.records.series_table import LEFT_OUT, SeriesTable
from rfm_stream.shaping.records.unfolding import Row, Unfolder
from rfm_stream.shaping.times import read_parts, zone_in_heading
from rfm_stream.shaping.where import Where
from rfm_stream.zones import zone_of

log = logging.getLogger(__name__)

Sample = tuple[int, int, float]  # time, code and value; a named tuple is too slow to make for each

# Past these the table starts anew, which costs only the time to name its series again.
_MAX_SERIES = 500_000
_MAX_FIELDS = 500_000
_MAX_TEXTS = 20_000  # of one label, before it counts as new in every record
_MAX_WARNINGS = 20
_UA_BAD = 0x8000_0000  # OPC UA's codes are bad from here on
_DA_UNCERTAIN = 64  # and OPC DA's are bad below this


@dataclass(slots=True)
class SeriesGroup:
    """The series of rows that have the same fields, key and names. A code is given on first use."""

    key: str
    membership: Membership
    before: str  # in a column's name, before the value's own
    after: str
    kind: str
    codes: list[int | None]  # for each of the row's values


class Shaper:
    """Turns records into samples, for one thread at a time.

    `columns` are patterns to keep, and `missing` stand for no value. `samples` does it all. Its
    steps are public too, since the fast paths take them once for many records that are alike.
    """

    def __init__(
        self,
        shape: Shape,
        shaping: Shaping,
        columns: Sequence[str] | None = None,
        missing: Container[object] | None = None,
        is_quiet: bool = False,
    ) -> None:
        if shape.producer not in PRODUCERS or shape.version > Shape().version:
            raise SettingsError("the job's shape was stored by a later version of rfm-stream")
        self.shape = shape
        heading = shape.time[0].fields[0] if shape.time else ""
        self.zone = zone_in_heading(heading) or zone_of(shaping.timezone)
        self.has_kafka_time = any(time.fields == (KAFKA_TIME,) for time in shape.time)
        self._missing = missing or ()
        self._shaping = shaping
        self._columns = columns
        self._producer = PRODUCERS[shape.producer]
        self._unfolder = Unfolder(shape)
        self._lists = FieldLists(shape)
        self._where = Where(shaping.where)
        self._warned: set[str] = set()
        self._most_warnings = 0 if is_quiet else _MAX_WARNINGS
        self.strangers: set[str] = set()  # fields of text that the shape does not know
        self._start_table()

    def _start_table(self) -> None:
        self._table = SeriesTable(self._shaping, self._columns, self._producer.kind_of)
        self._roles: dict[tuple[Any, ...], Roles] = {}
        # By a row's roles, its kind, and then its cells at the places of `Roles.identity`.
        self._groups: dict[tuple[Any, ...], SeriesGroup] = {}
        self._field_count = 0
        self._next_check = _MAX_TEXTS  # the number of groups at which a restless label is sought

    @property
    def series(self) -> list[SeriesName]:
        return self._table.series

    def bound_memory(self) -> None:
        """Start the table anew if it is full. Call it between blocks, since codes then change."""
        size = max(len(self._groups), len(self.series))
        is_full = size > _MAX_SERIES or self._field_count > _MAX_FIELDS
        is_full |= self._table.is_outdated
        is_full |= self._table.restarts > max(_MAX_TEXTS, len(self.series) // 2)
        if len(self._groups) > self._next_check:
            self._next_check *= 2
            label = self._restless_label()
            if label:
                is_full = True
                self._warn(
                    f"{shown(label)} is new in nearly every record, and each text makes a new "
                    "column: list the fields that name a series with --names"
                )
        if is_full:
            self._start_table()

    def note_use(self, codes: Ints) -> None:
        """Take the codes of a block's samples, so that series which have ended can be forgotten."""
        self._table.note_use(codes)

    def _restless_label(self) -> str | None:
        """A naming field that has had far too many texts, if there is one."""
        texts: dict[str, set[Any]] = {}
        for roles, _, *cells in self._groups:
            fields = (*roles.fields, KAFKA_KEY)
            name_cells = cells[len(roles.key) : len(roles.key) + len(roles.names)]
            for name, cell in zip(roles.names, name_cells, strict=True):
                texts.setdefault(fields[name.place], set()).add(cell)
        return next((field for field, seen in texts.items() if 2 * len(seen) > _MAX_TEXTS), None)

    def samples(
        self, record: Any, position: int, timestamp: int | None = None, key: bytes | None = None
    ) -> list[Sample]:
        """`timestamp` and `key` are the Kafka message's. Raises `Refused`."""
        samples: list[Sample] = []
        faults: list[Refused] = []
        for row, roles, cells in self.rows(record, key):
            if not roles.values or (roles.conditions and not self.is_chosen(roles, cells)):
                continue
            # A row with no number needs no time and no key, so these wait for the first.
            time = None
            group = None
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
            field, _, _ = fault.detail.partition(" holds")
            self._warn(f"{fault.detail}; such cells are read as empty", subject=field)
        return samples

    def rows(self, record: Any, key: bytes | None) -> Iterator[tuple[Row, Roles, list[Any]]]:
        """Each of the record's rows, with its roles and its cells."""
        for row in self._producer.rows(record, self._unfolder):
            yield row, self.roles(row), [*row.fields.values(), key]

    def roles(self, row: Row) -> Roles:
        fields = tuple(row.fields)
        layout = (fields, row.inherited, row.array)
        roles = self._roles.get(layout)
        if roles is None:
            roles = Roles(self._lists, self._where, fields, row.inherited, row.array)
            self._roles[layout] = roles
            self._field_count += len(fields)
        return roles

    def is_chosen(self, roles: Roles, cells: Sequence[Any]) -> bool:
        """Whether --where keeps the row."""
        return all(
            condition.holds(None if place is None else cells[place])
            for condition, place in roles.conditions
        )

    def number(
        self, roles: Roles, value: Value, cells: Sequence[Any], faults: list[Refused]
    ) -> float | None:
        """A value's number, if it has one. Text where one should be is added to `faults`."""
        cell = cells[value.place]
        if value.quality is not None and self.is_bad(cells[value.quality]):
            return None
        if type(cell) is float and math.isfinite(cell):
            return None if cell in self._missing else cell
        try:
            number = to_number(cell, self.shape.decimal)
        except Refused as refusal:
            is_stranger = refusal.reason == NOT_A_NUMBER and not value.is_known
            if is_stranger and len(self.strangers) < _MAX_WARNINGS:
                self.strangers.add(roles.fields[value.place])
            is_fault = refusal.reason == NOT_A_NUMBER and value.is_known
            if is_fault and not self.shape.has_states and cell not in self._missing:
                field = shown(roles.fields[value.place])
                faults.append(Refused(NOT_A_NUMBER, f"{field} {refusal.detail}"))
            return None
        return None if number in self._missing else number

    def is_bad(self, quality: Any) -> bool:
        """Whether a quality, as a truth, a code or a word, says that its value is bad."""
        if isinstance(quality, bool) or quality is None:
            return quality is False
        try:
            code = float(quality)
        except (TypeError, ValueError, OverflowError):
            return str(quality).lower().startswith(("bad", "false", "invalid"))
        return code >= _UA_BAD or (self.shape.good_quality > 0 and code < _DA_UNCERTAIN)

    def time(self, roles: Roles, cells: Sequence[Any], position: int, timestamp: int | None) -> int:
        """The first of the shape's times that the row fills, or else Kafka's."""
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
        """The row's key and series. `kind` is what its record says that the values are."""
        texts = []
        for place in roles.identity:
            cell = cells[place]
            texts.append(str(cell) if type(cell) is bool else cell)  # True equals 1, but is not "1"
        identity = (roles, kind, *texts)
        try:
            group = self._groups.get(identity)
        except TypeError:
            raise Refused(MISSING_FIELD, "a key or a name is an object or an array") from None
        if group is None:
            group = self._new_group(roles, cells, kind)
            self._groups[identity] = group
        return group

    def _new_group(self, roles: Roles, cells: Sequence[Any], kind: str) -> SeriesGroup:
        key = roles.key_of(cells)
        if self.shape.key and self.shape.needs_key and not key:
            raise Refused(MISSING_FIELD, f"no key in {listed(self.shape.key)}")
        if self.shape.group and is_key_of_group(key):
            raise Refused(MISSING_FIELD, f"{shown(key)} is how a group is named: give --group none")
        if kind in (COUNTER, WRAPPING) and self.shape.counter_kind != COUNTER:
            kind = self.shape.counter_kind
        before, after = roles.name_of(cells)
        membership = roles.membership_of(key, cells)
        return SeriesGroup(key, membership, before, after, kind, codes=[None] * len(roles.values))

    def code(self, roles: Roles, group: SeriesGroup, at: int) -> int:
        """Name the series of the group's value at this index, and give it its code."""
        value = roles.values[at]
        name = ".".join(filter(None, (group.before, value.name)))
        column = (name or "value") + group.after
        field = roles.fields[value.place]
        code = self._table.code(group.key, group.membership, column, field, group.kind)
        group.codes[at] = code
        return code

    def _warn(self, message: str, subject: str = "") -> None:
        """Warn once of each subject, which by default is the message itself."""
        subject = subject or message
        if subject not in self._warned and len(self._warned) < self._most_warnings:
            self._warned.add(subject)
            log.warning("%s", message)
