"""Turns any table into named NumPy columns for `Watcher`, keeping its text and its times.

Arrow does the converting, so a column reads the same from pandas, Polars or a list of records.
Numbers with gaps become floats with NaN, text becomes objects with None, and times become
datetime64 in microseconds, in UTC.
"""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rfm_stream.errors import InputError


def named_columns(table: Any, timezone: str = "UTC") -> dict[str, NDArray[Any]]:
    """Convert a pandas, Polars or Arrow table, a dict of columns, or a list of records.

    A pandas index that has a name or holds times is a column too. Nested fields get dotted names.
    Times that name no zone are read in `timezone`.

    >>> named_columns([{"host": "a", "cpu": {"user": 1}}, {"host": "b"}])
    {'host': array(['a', 'b'], dtype=object), 'cpu.user': array([ 1., nan])}
    """
    columns: dict[str, NDArray[Any]] = {}
    for label, values in _raw_columns(table):
        for name, column in _converted(str(label), values, timezone):
            if name in columns:
                raise InputError(f"two columns have the name {name!r}: rename one")
            columns[name] = column

    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise InputError(f"the columns differ in length, from {min(lengths)} to {max(lengths)}")
    return columns


def _raw_columns(table: Any) -> list[tuple[Any, Any]]:
    """List each column with its label, both as the table holds them."""
    if hasattr(table, "iloc"):
        if table.ndim == 1:
            table = table.to_frame("value" if table.name is None else table.name)
        return [*_index_columns(table), *table.items()]
    if isinstance(table, Mapping):
        if any(map(_is_column, table.values())):
            return list(table.items())
        return _raw_columns([table])  # it is one record
    if isinstance(table, np.ndarray) and table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    if hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        arrow = pa.table(table)
        return list(zip(arrow.column_names, arrow.columns, strict=True))

    records = list(table) if isinstance(table, Iterator | tuple) else table
    if isinstance(records, list) and all(isinstance(record, Mapping) for record in records):
        names = dict.fromkeys(chain.from_iterable(records))
        return [(name, [record.get(name) for record in records]) for name in names]

    advice = ": collect or compute it first" if hasattr(table, "explain") else ""
    raise InputError(
        "expected a data frame, an Arrow table, a dict of columns or a list of dicts, "
        f"not {type(table).__name__}{advice}"
    )


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping)


def _index_columns(frame: Any) -> Iterator[tuple[Any, Any]]:
    """Give the levels of a pandas index that have a name or hold times."""
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if hasattr(values, "to_timestamp"):  # periods
            values = values.to_timestamp()
        if name is None and values.dtype.kind == "M":
            name = "index" if "time" in frame.columns else "time"
        if name is not None and name not in frame.columns:
            yield name, values


def _converted(name: str, values: Any, timezone: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Give a column as an array with its name, or one for each field if it is nested."""
    if not _is_column(values):
        raise InputError(f"column {name!r} is a single {type(values).__name__}, not a sequence")
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = getattr(values, "dt", values).to_timestamp()

    try:
        is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
        column = values if is_arrow else pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):  # cells of several types
        yield name, np.fromiter(values, object, len(values))
        return

    arrow_type = column.type
    if pa.types.is_struct(arrow_type):
        for field, child in zip(arrow_type, column.flatten(), strict=True):
            yield from _converted(f"{name}.{field.name}", child, timezone)
    elif pa.types.is_dictionary(arrow_type):
        yield from _converted(name, _decoded_categories(column), timezone)
    else:
        yield name, _cast_for_numpy(column, timezone).to_numpy(zero_copy_only=False)


def _decoded_categories(column: Any) -> Any:
    value_type = column.type.value_type
    if pa.types.is_string_view(value_type):  # Arrow cannot decode those directly
        value_type = pa.large_string()
    encoded = column.cast(pa.dictionary(column.type.index_type, value_type))
    return encoded.cast(value_type)


def _cast_for_numpy(column: Any, timezone: str) -> Any:
    """Cast decimals and nulls to floats, and times and dates to microseconds in UTC."""
    arrow_type = column.type
    if pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
        return column.cast(pa.float64())
    if not (pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type)):
        return column

    zone = getattr(arrow_type, "tz", None)
    times = column.cast(pa.timestamp("us", zone), safe=False)
    if zone or timezone == "UTC":
        return times
    return pc.assume_timezone(times, timezone, ambiguous="earliest", nonexistent="latest")
