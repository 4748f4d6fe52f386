"""Read a block with a kernel, and teach it the messages that it has not seen the like of."""

import re
from contextlib import suppress
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.kernels import Part
from rfm_stream.formats.options import Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.gathering import Gathering
from rfm_stream.formats.samples.kernels.cells import NO_OFFSET
from rfm_stream.formats.samples.kernels.filling import GRAPHITE, JSON, MSGPACK, OTLP, UNSEEN, Rules
from rfm_stream.formats.samples.line_templates import LineTemplates, fits_lines
from rfm_stream.formats.samples.templates import MOST_SLOTS, Templates
from rfm_stream.formats.schemas.base import SchemaReader, Wanted
from rfm_stream.reasons import MAX_MESSAGE_VALUES, Refused
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.records.shaper import Shaper

_SYNTAXES = {"json": JSON, "otlp": OTLP, "graphite": GRAPHITE, "msgpack": MSGPACK, "influx": 0}
_ROUNDS = 4  # a skeleton, its series, a value that was empty at first, and the reading itself
_SPARE_ROOM = 1.1
_MOST_BYTES = 2**27  # of a table, which then starts anew
# Learning a message costs as much as reading four the slow way, and is lost if none like it comes.
# So it is paid for from credit, which messages earn: much if a template read them, else little.
_FIRST_CREDIT, _PER_FAST, _PER_SLOW = 10_000, 1 / 4, 1 / 40


class TemplateReader:
    def __init__(
        self, reading: Reading, reader: RecordReader, shaper: Shaper, missing: Floats
    ) -> None:
        layout, shape = reader.layout, shaper.shape
        self._reader, self._shaper, self._missing = reader, shaper, missing
        offset = shaper.zone.utcoffset(None)
        named = (*shape.key, *shape.names, *(reading.shaping.where or ()))
        codec, self._prober = reader.payloads.codecs.get(layout.format), reader
        labels = [re.split("[!=]", each)[0] for each in named]
        self._rewriter = codec and codec.rewriter(Wanted((), labels, times=True))
        if self._rewriter:
            unframed = replace(reading, format="auto"), replace(layout, format="msgpack")
            self._prober = RecordReader(*unframed, payloads=reader.payloads)
        format = self._prober.layout.format
        self._rules = Rules(
            _SYNTAXES.get(format, ord(layout.delimiter)),
            ord("." if layout.format == "graphite" else shape.decimal or "."),
            NO_OFFSET if offset is None else offset // timedelta(microseconds=1),
            int(any(KAFKA_KEY in each for each in named)),
            min(reading.max_record_bytes, MAX_MESSAGE_VALUES),
        )
        self._is_lines = layout.format == "influx"
        self.can_read = format in (*_SYNTAXES, "csv") and not (
            self._is_lines and (self._rules.uses_key or not fits_lines(shape))
        )
        self._credit = float(_FIRST_CREDIT)
        self._yield = 1.0  # samples a message, of late
        self._start_anew()

    def _start_anew(self) -> None:
        self._series = self._shaper.series
        self._templates: Templates | LineTemplates = (
            LineTemplates(self._reader, self._shaper)
            if self._is_lines
            else Templates(self._reader, self._prober, self._shaper)
        )
        self._schemas: dict[SchemaReader, int] = {}

    def read(self, messages: Messages, into: Gathering) -> Ints:
        """Returns the indices of the messages that it has left."""
        if self._series is not self._shaper.series or self._templates.table.nbytes > _MOST_BYTES:
            self._start_anew()
        if not self._rewriter:
            return self._read(messages, messages, self._rules, into)
        is_left = np.ones(len(messages), np.bool_)
        for schema, part in self._rewriter.by_schema(messages):
            chosen = np.arange(len(messages)) if part.chosen is None else part.chosen
            given = messages if part.chosen is None else messages.take(chosen)
            rules = self._rules._replace(
                schema=self._schemas.setdefault(schema, len(self._schemas))
            )
            left = self._read(given, _with_keys(part, given, rules), rules, into)
            is_left[chosen] = False
            is_left[chosen[left]] = True
        return np.flatnonzero(is_left)

    def _read(self, given: Messages, messages: Messages, rules: Rules, into: Gathering) -> Ints:
        """`messages` are those `given`, as the kernel sees them."""
        waiting, left = np.arange(len(messages)), list[Ints]()
        for rounds_left in reversed(range(_ROUNDS)):
            outcomes = self._fill(messages.take(waiting) if left else messages, rules, into)
            is_unseen = outcomes[:, 0] == UNSEEN
            left.append(waiting[(outcomes[:, 0] < 0) & ~is_unseen])
            waiting = waiting[is_unseen]
            if not (len(waiting) and rounds_left and self._credit >= 1):
                break
            firsts = np.sort(np.unique(outcomes[is_unseen, 1], return_index=True)[1])
            for at in waiting[firsts[: int(self._credit)]].tolist():
                with suppress(Refused):
                    self._templates.learn(given, messages, at, rules)
                    self._credit -= 1
        rest = np.sort(np.concatenate([*left, waiting]))
        earned = _PER_FAST * (len(messages) - len(rest)) + _PER_SLOW * len(rest)
        self._credit = min(self._credit + earned, 10 * _FIRST_CREDIT)
        return rest

    def _fill(self, messages: Messages, rules: Rules, into: Gathering) -> Ints:
        templates, spans = self._templates, np.ascontiguousarray(messages.spans)
        timestamps = np.full(len(spans), -1)
        if messages.timestamps is not None and self._shaper.has_kafka_time:
            timestamps[:] = messages.timestamps
        outcomes = np.empty((len(spans), 2), dtype=np.int64)
        most = len(messages.data) // 2  # a sample takes two bytes at least
        room, done = min(round(_SPARE_ROOM * self._yield * len(spans)), most) + 16, 0
        while done < len(spans):
            samples, values = np.empty((3, room), dtype=np.int64), np.empty(room)
            read, count = templates.fill(
                *(messages.data, spans[done:], timestamps[done:], rules, self._missing),
                *(templates.table.places, templates.table.code, templates.slots, templates.numbers),
                *(outcomes[done:], samples, values),
            )
            into.add_bulk(
                samples[0, :count], samples[1, :count], values[:count], samples[2, :count]
            )
            done, self._yield = done + read, count / read if count else self._yield
            rest = min(round(_SPARE_ROOM * self._yield * (len(spans) - done)), most) + MOST_SLOTS
            room = rest if read else max(2 * room, rest)
        into.records += int(np.count_nonzero(outcomes[:, 0] > 0))
        into.skipped += int(np.count_nonzero(outcomes[:, 0] == 0))
        return outcomes


def _with_keys(part: Part, given: Messages, rules: Rules) -> Messages:
    """Rewritten messages, whose keys are in the same buffer if they are used."""
    data, spans = part.data, part.spans
    spans[:, 3:] = ABSENT
    if rules.uses_key:
        spans[:, 3:] = np.where(given.spans[:, 3:4] < 0, ABSENT, given.spans[:, 3:] + len(data))
        data = np.concatenate([data, given.data])
    return Messages(data, spans, given.timestamps)
