"""Read a block with a kernel, and teach it the messages that it has not seen the like of."""

import re
from contextlib import suppress
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import ABSENT, KEY_END, KEY_START, Messages
from rfm_stream.formats.kernels import (
    CSV,
    GRAPHITE,
    JSON,
    LINE_PROTOCOL,
    MSGPACK,
    OTLP,
    Part,
    Syntax,
)
from rfm_stream.formats.options import Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.gathering import Gathering
from rfm_stream.formats.samples.kernels.contract import (
    OUTCOME,
    SLOW,
    UNSEEN,
    Rules,
    SampleArrays,
    SampleInput,
)
from rfm_stream.formats.samples.kernels.times import NO_OFFSET
from rfm_stream.formats.samples.line_templates import LineTemplates, fits_lines
from rfm_stream.formats.samples.templates import Templates
from rfm_stream.formats.schemas.base import SchemaReader, Wanted
from rfm_stream.reasons import MAX_MESSAGE_VALUES, Refused
from rfm_stream.shaping.options import KAFKA_KEY
from rfm_stream.shaping.records.shaper import Shaper

_FORMATS = {
    "json": JSON,
    "msgpack": MSGPACK,
    "csv": CSV,
    "graphite": GRAPHITE,
    "otlp": OTLP,
    "influx": LINE_PROTOCOL,
}
_NO_KERNEL = -1
_PASSES = 4  # to learn a skeleton, its series and a value that was empty at first, and then to read
_MOST_BYTES = 2**27  # of what has been learnt, which is then forgotten

# The output is sized by how many samples a message has given of late, with some to spare.
_SPARE_ROOM = 1.1
_FIRST_EXTRA_ROOM = 16
_LATER_EXTRA_ROOM = 2**16

# Learning a message costs as much as reading four the slow way, and is lost if none like it comes.
# So it is paid for from credit, which messages earn: much if a template read them, else little.
_FIRST_CREDIT = 10_000
_MOST_CREDIT = 100_000
_CREDIT_PER_FAST = 1 / 4
_CREDIT_PER_SLOW = 1 / 40


class TemplateReader:
    """Reads the usual messages of one source as samples. Use it only if `can_read` is true."""

    def __init__(
        self, reading: Reading, reader: RecordReader, shaper: Shaper, missing: Floats
    ) -> None:
        self._reader = reader
        self._shaper = shaper
        layout = reader.layout
        shape = shaper.shape
        conditions = reading.shaping.where or ()
        naming = (*shape.key, *shape.names, *shape.labels, *shape.group, *conditions)

        # Records that have a schema are rewritten as msgpack, and that is what the kernel sees.
        codec = reader.payloads.codecs.get(layout.format)
        labels = [re.split("[!=]", field_or_condition)[0] for field_or_condition in naming]
        self._rewriter = None if codec is None else codec.rewriter(Wanted((), labels, times=True))
        self._prober = reader
        if self._rewriter:
            self._prober = RecordReader(
                replace(reading, format="auto"),
                replace(layout, format="msgpack"),
                payloads=reader.payloads,
            )

        format = _FORMATS.get(self._prober.layout.format, _NO_KERNEL)
        delimiter = " " if format == GRAPHITE else layout.delimiter
        mark = "." if format == GRAPHITE else shaper.shape.decimal
        offset = shaper.zone.utcoffset(None)
        self._syntax = Syntax(format, ord(delimiter), for_samples=True)
        self._rules = Rules(
            mark=ord(mark or "."),
            offset=NO_OFFSET if offset is None else offset // timedelta(microseconds=1),
            missing=missing,
            most_bytes=min(reading.max_record_bytes, MAX_MESSAGE_VALUES),
            uses_key=any(KAFKA_KEY in field_or_condition for field_or_condition in naming),
            is_csv=format == CSV,
        )
        if format == LINE_PROTOCOL:
            self.can_read = fits_lines(shaper.shape) and not self._rules.uses_key
        else:
            self.can_read = format != _NO_KERNEL

        self._credit = float(_FIRST_CREDIT)
        self._samples_per_message = 1.0
        self._forget_all()

    def _forget_all(self) -> None:
        self._series = self._shaper.series
        self._schema_numbers: dict[SchemaReader, int] = {}
        self._templates: Templates | LineTemplates
        if self._syntax.format == LINE_PROTOCOL:
            self._templates = LineTemplates(self._reader, self._shaper)
        else:
            self._templates = Templates(self._syntax, self._reader, self._prober, self._shaper)

    def read(self, messages: Messages, into: Gathering) -> Ints:
        """Gather the samples of the usual messages, and return the indices of the others."""
        has_new_codes = self._series is not self._shaper.series
        if has_new_codes or self._templates.nbytes > _MOST_BYTES:
            self._forget_all()
        if not self._rewriter:
            return self._read(messages, messages, self._rules, into)

        is_left = np.ones(len(messages), np.bool_)
        for schema, part in self._rewriter.by_schema(messages):
            chosen = np.arange(len(messages)) if part.chosen is None else part.chosen
            sent = messages if part.chosen is None else messages.take(chosen)
            number = self._schema_numbers.setdefault(schema, len(self._schema_numbers))
            rules = self._rules._replace(schema=number)
            left = self._read(sent, _rewritten(part, sent, rules.uses_key), rules, into)
            is_left[chosen] = False
            is_left[chosen[left]] = True
        return np.flatnonzero(is_left)

    def _read(self, sent: Messages, seen: Messages, rules: Rules, into: Gathering) -> Ints:
        """Read and learn in turns. `seen` are the messages that were sent, as the kernel sees them.

        Returns the indices of those that are left.
        """
        waiting = np.arange(len(seen))
        given = self._input_of(seen)
        slow = []
        for passes_left in reversed(range(_PASSES)):
            self._fill(given, rules, into)
            slow.append(waiting[given.outcomes["samples"] == SLOW])
            unseen = np.flatnonzero(given.outcomes["samples"] == UNSEEN)
            waiting = waiting[unseen]
            if not len(waiting) or not passes_left or self._credit < 1:
                break

            # The first message teaches for all that lack the same.
            _, firsts = np.unique(given.outcomes["unseen"][unseen], return_index=True)
            given = self._input_of(seen.take(waiting))
            for index in np.sort(firsts)[: int(self._credit)].tolist():
                alone = given.part(slice(index, index + 1))
                with suppress(Refused):
                    self._templates.learn(sent, waiting.item(index), alone, rules)
                    self._credit -= 1

        left = np.sort(np.concatenate([*slow, waiting]))
        earned = _CREDIT_PER_FAST * (len(seen) - len(left)) + _CREDIT_PER_SLOW * len(left)
        self._credit = min(self._credit + earned, _MOST_CREDIT)
        return left

    def _input_of(self, messages: Messages) -> SampleInput:
        timestamps = np.full(len(messages), ABSENT)
        if messages.timestamps is not None and self._shaper.has_kafka_time:
            timestamps[:] = messages.timestamps
        outcomes = np.empty(len(messages), OUTCOME)
        return SampleInput(
            messages.data, np.ascontiguousarray(messages.spans), timestamps, outcomes
        )

    def _fill(self, given: SampleInput, rules: Rules, into: Gathering) -> None:
        """Run the kernel over all the messages, with a new output whenever one is full."""
        rest = given
        room = self._likely_samples(rest) + _FIRST_EXTRA_ROOM
        while len(rest.spans):
            output = SampleArrays.with_room(room)
            done, count = self._templates.fill(rest, rules, output)
            into.add_bulk(*output.first(count))
            if count:
                self._samples_per_message = count / done

            rest = rest.part(slice(done, None))
            likely_room = self._likely_samples(rest) + _LATER_EXTRA_ROOM
            room = likely_room if done else max(2 * room, likely_room)

        into.records += int(given.outcomes["records"][given.outcomes["samples"] > 0].sum())
        into.skipped += int(np.count_nonzero(given.outcomes["samples"] == 0))

    def _likely_samples(self, given: SampleInput) -> int:
        most = len(given.data) // 2  # a sample takes two bytes at least
        return min(round(_SPARE_ROOM * self._samples_per_message * len(given.spans)), most)


def _rewritten(part: Part, sent: Messages, uses_key: bool) -> Messages:
    """A part's records as messages, whose keys are copied into the same buffer if they are used."""
    data = part.data
    key_columns = slice(KEY_START, KEY_END + 1)
    part.spans[:, key_columns] = ABSENT
    if uses_key:
        has_key = sent.spans[:, KEY_START] >= 0
        part.spans[has_key, key_columns] = sent.spans[has_key, key_columns] + len(data)
        data = np.concatenate([data, sent.data])
    return Messages(data, part.spans, sent.timestamps)
