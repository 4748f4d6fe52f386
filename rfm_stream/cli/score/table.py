"""Writes verdicts as Parquet or CSV, with a column for each field and for each that is carried."""

import io
import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import CSVWriter
from pyarrow.parquet import ParquetWriter

from rfm_stream.cli.score.scoring import Verdicts
from rfm_stream.engine.protocols import Sink
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch

_TYPES = {
    "row": pa.int64(),
    "distance": pa.float64(),
    "outlier": pa.bool_(),
    "cluster": pa.int64(),
    "position": pa.int64(),
    "key": pa.string(),
    "time": pa.string(),
    "cells": pa.string(),  # as JSON
}
# What a spreadsheet would run. A signed number is harmless.
_FORMULA = r"^[=@\t\r+-]"
_SIGNED_NUMBER = r"^[+-][\d.]*([eE][+-]?\d+)?$"


def write_table(
    blocks: Iterable[Verdicts], fields: list[str], layout: Layout, sink: Sink, *, is_csv: bool
) -> None:
    # A carried field may have the name of one of ours.
    names = [*fields, *(f"record.{name}" if name in fields else name for name in layout.carried)]
    tables: Iterator[pa.Table] = (
        pa.table(_columns(verdicts, fields, layout, is_csv), names=names) for verdicts in blocks
    )
    first = next(tables, None)
    if first is None:
        first = pa.schema([(name, _TYPES.get(name, pa.string())) for name in names]).empty_table()

    with _open_writer(_SinkAsFile(sink), first.schema, is_csv) as writer:
        for table in chain([first], tables):
            writer.write_table(_as_typed(table, first.schema))


def _open_writer(file: io.RawIOBase, schema: pa.Schema, is_csv: bool) -> Any:
    if is_csv:
        return CSVWriter(file, schema)
    texts = [field.name for field in schema if pa.types.is_string(field.type)]
    return ParquetWriter(file, schema, use_dictionary=texts)  # for numbers it is slow, and no gain


def _columns(verdicts: Verdicts, fields: list[str], layout: Layout, is_csv: bool) -> list[pa.Array]:
    columns = [_own_column(name, verdicts.fields[name]) for name in fields]
    for name, values in zip(layout.carried, verdicts.carried, strict=True):
        columns.append(_carried_column(values, is_measured=name in layout.columns))
    return list(map(_for_spreadsheets, columns)) if is_csv else columns


def _own_column(name: str, values: np.ndarray) -> pa.Array:
    if name == "cells":
        return _as_texts(values)
    return pa.array(values, _TYPES[name], mask=values < 0 if name == "cluster" else None)


def _carried_column(values: Any, is_measured: bool) -> pa.Array:
    """A table's column keeps its type. Records declare none, and may change it at any row."""
    if isinstance(values, pa.Array):
        return values
    if isinstance(values, np.ndarray) or is_measured:
        return pa.array(values, from_pandas=True)
    return _as_texts(values)


def _as_texts(values: Iterable[Any]) -> pa.Array:
    return pa.array(map(_as_text, values), pa.string())


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    is_json = isinstance(value, list | dict | bool)
    text = json.dumps(value, default=str) if is_json else str(value)
    return text.encode(errors="backslashreplace").decode()


def _for_spreadsheets(column: pa.Array) -> pa.Array:
    """CSV has no vectors, and text that would be run as a formula gets a quote before it."""
    if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
        column = _as_texts(column.to_pylist())
    if column.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return column
    column = column.cast(pa.string())
    is_number = pc.match_substring_regex(column, _SIGNED_NUMBER)
    return pc.if_else(is_number, column, pc.replace_substring_regex(column, _FORMULA, r"'\0"))


def _as_typed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    try:
        return table.cast(schema)
    except pa.ArrowException as error:
        raise InputError(f"--carry: a field's type differs between the files: {error}") from None


class _SinkAsFile(io.RawIOBase):
    """Lets Arrow's writers write to a sink, which guards the file and explains its errors."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._sink.write([MessageBatch.of(None, [bytes(data)])])
        return len(data)
