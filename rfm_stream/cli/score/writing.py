"""Writes the lines of `score` as messages, or as a table if the sink's name asks for one."""

import io
import json
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rfm_stream.cli.score.lines import Line
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch, encode
from rfm_stream.settings import Settings

if TYPE_CHECKING:
    import pyarrow as pa

_TYPES = {
    "row": "int64",
    "distance": "float64",
    "outlier": "bool",
    "cluster": "int64",
    "position": "int64",
    "key": "string",
    "time": "string",
    "cells": "string",  # as JSON
}
# What a spreadsheet would run. A signed number is harmless.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]*\Z)")


def is_table(address: str) -> bool:
    is_file = "://" not in address.removeprefix("file://")
    return is_file and address.lower().endswith((".parquet", ".csv"))


def write_scores(
    blocks: Iterable[list[Line]], fields: list[str], sink: Sink, settings: Settings
) -> None:
    """`fields` are all that a line may have, and so a table's columns."""
    if is_table(settings.to):
        _write_table(blocks, fields, sink, is_csv=settings.to.lower().endswith(".csv"))
        return
    for lines in filter(None, blocks):
        sink.write([encode(lines, settings.to_format)])


def _write_table(
    blocks: Iterable[list[Line]], fields: list[str], sink: Sink, *, is_csv: bool
) -> None:
    import pyarrow as pa  # not at the top, since it is slow to load
    from pyarrow.csv import CSVWriter
    from pyarrow.parquet import ParquetWriter

    schema = pa.schema([(name, _TYPES[name]) for name in fields])
    open_writer = CSVWriter if is_csv else ParquetWriter
    with open_writer(_SinkAsFile(sink), schema) as writer:
        for lines in filter(None, blocks):
            writer.write_table(_table_of(lines, schema, is_csv))


def _table_of(lines: list[Line], schema: "pa.Schema", is_csv: bool) -> "pa.Table":
    import pyarrow as pa

    for line in lines:
        if "cells" in line:
            line["cells"] = json.dumps(line["cells"])
        if is_csv and _FORMULA.match(line.get("key", "")):
            line["key"] = "'" + line["key"]
    return pa.Table.from_pylist(lines, schema)


class _SinkAsFile(io.RawIOBase):
    """Lets Arrow's writers write to a sink, which guards the file and explains its errors."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._sink.write([MessageBatch.of(None, [bytes(data)])])
        return len(data)
