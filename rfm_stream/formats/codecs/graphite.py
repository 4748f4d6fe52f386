"""Graphite's plain text: `path[;tag=text...] value [timestamp]`, a sample a line."""

import re
from typing import Any

from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.records import NO_RECORD
from rfm_stream.reasons import MAX_MESSAGE_VALUES, UNREADABLE, Refused, check_message_values, shown

# Stricter than `parse`: three columns of any table that spaces separate would pass that.
_USUAL = re.compile(rb"\s*[A-Za-z_][^\s.;]*+[.;]\S++ [-+.\w]++ (1\d{9}(\.\d+|\d{3})?|-1)\r?(\n|\Z)")
_OWN_FIELD = re.compile(r"(path|value|timestamp|tags\.[^,]*|@key)(,|$)")
_NOW = "-1"  # asks the receiver for the time


class Graphite(Codec):
    def parse(self, raw: bytes, delimiter: str) -> Any:
        if len(raw) > MAX_MESSAGE_VALUES:
            check_message_values(4 * raw.count(b"\n") + raw.count(b";"))
        lines = (line.strip() for line in self.text(raw).split("\n"))
        records = [_record(line) for line in lines if line and line[0] != "#"]
        return records or NO_RECORD

    def announces(self, raw: bytes) -> bool:
        """Such lines are a table after all if the options name a table's columns or delimiter."""
        if not _USUAL.match(raw):
            return False
        reading = self.reading
        names = list(reading.columns or ())
        if reading.key:
            names.append(reading.key)
        is_table = not reading.shaped and not all(map(_OWN_FIELD.match, names))
        return not is_table and reading.delimiter is None

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        return announced == "graphite"


def _record(line: str) -> dict[str, Any]:
    try:
        series, value, *rest = line.split()
        (time,) = rest or [_NOW]  # a fourth word raises ValueError
        timestamp = None
        if time != _NOW:
            timestamp = int(time) if time.isdigit() else float(time)
        path, *tags = series.split(";")
        return {
            "path": path,
            "tags": dict(tag.split("=", 1) for tag in tags),
            "value": float(value),
            "timestamp": timestamp,
        }
    except ValueError:
        raise Refused(UNREADABLE, f"not Graphite's PATH VALUE TIME: {shown(line)}") from None
