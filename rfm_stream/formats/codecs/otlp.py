"""OpenTelemetry's metrics as Protobuf. A request becomes the record that its JSON form would be.

A file holds one request, or several that each follow their size in four bytes, as the Collector's
file exporter writes them. The JSON form is read too, for a user who names the format.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from rfm_stream.blocks import Messages
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.codecs.json import Json
from rfm_stream.formats.extras import optional
from rfm_stream.formats.framing.feed import OpenFile, sized_records
from rfm_stream.formats.framing.lines import read_lines, without_blanks
from rfm_stream.formats.schemas.protobuf_types import is_repeated
from rfm_stream.formats.schemas.wire import SIZED, varint, wire_fields
from rfm_stream.reasons import UNREADABLE, Refused

_FIRST_TAG = b"\n"  # field 1, with a size
_KINDS_OF_METRIC = {5, 7, 9, 10, 11}  # gauge, sum, two histograms and summary
_SIZE_BYTES = 4


class Otlp(Codec):
    is_text = False

    def parse(self, raw: bytes, delimiter: str) -> Any:
        if raw[:1] == b"{":
            return Json(self.reading, self.file_name).parse(raw, delimiter)
        parse, failure = _library()
        try:
            return _record(parse(raw))
        except failure:
            raise Refused(UNREADABLE, "not OTLP metrics: cut short or malformed") from None

    def announces(self, raw: bytes) -> bool:
        """By its first metric, which tells it from logs and traces."""
        if raw[:1] != _FIRST_TAG or self.reading.proto_file:
            return False
        with suppress(ValueError, StopIteration):
            for wanted in (1, 2, 2):  # a resource's metrics, a scope's, and one
                raw = next(
                    part
                    for number, wire, part in wire_fields(raw)
                    if (number, wire) == (wanted, SIZED)
                )
            fields = {number: part for number, wire, part in wire_fields(raw) if wire == SIZED}
            return fields.get(1, b"\0").decode().isprintable() and bool(
                _KINDS_OF_METRIC & fields.keys()
            )
        return False

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        return announced == "otlp"

    def starts_file(self, head: bytes, name: str) -> bool:
        """The first request may be longer than the head, so only its resource is looked at."""
        raw = head[_SIZE_BYTES:] if head[:1] == b"\0" else head
        at = 0
        with suppress(ValueError):
            for _ in range(4):  # the resource's metrics, the resource, an attribute and its key
                if raw[at : at + 1] != _FIRST_TAG:
                    return self.announces(raw)
                size, at = varint(raw, at + 1)
            return (
                size > 0
                and raw[at + size : at + size + 1] == b"\x12"
                and not self.reading.proto_file
            )
        return False

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        feed, limit = file.feed, self.reading.max_record_bytes
        if feed.peek(1) == b"{":
            feed.linger()
            return without_blanks(read_lines(feed, limit))
        if feed.peek(1) == _FIRST_TAG:
            return iter([Messages.of([(1, feed.read(limit + 1), None)])])
        return sized_records(feed, _four_bytes, limit)


def _four_bytes(raw: memoryview, at: int) -> tuple[int, int]:
    if at + _SIZE_BYTES > len(raw):
        raise ValueError
    return int.from_bytes(raw[at : at + _SIZE_BYTES]), at + _SIZE_BYTES


@cache
def _library() -> tuple[Any, type[Exception]]:
    metrics = optional("opentelemetry.proto.metrics.v1.metrics_pb2", "OTLP as Protobuf", "otlp")
    return metrics.MetricsData.FromString, optional(
        "google.protobuf.message", "", "otlp"
    ).DecodeError


@cache
def _facts(field: Any) -> tuple[str, bool, bool]:
    return field.json_name, is_repeated(field), field.message_type is not None


def _record(message: Any) -> dict[str, Any]:
    record = {}
    for field, value in message.ListFields():
        name, is_list, is_message = _facts(field)
        if is_list:
            value = list(map(_record, value) if is_message else value)
        elif is_message:
            value = _record(value)
        record[name] = value.hex() if type(value) is bytes else value
    return record
