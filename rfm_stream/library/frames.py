"""Turns a user's rows, in whatever form they come, into a matrix of floats.

Values that are not finite pass through, and None becomes NaN. Tables are known by their attributes,
so that neither pandas, Polars nor Arrow has to be imported.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError
from rfm_stream.library.frame_columns import Names, as_floats, stack_columns


def pieces(rows: Any) -> Iterable[Any]:
    """Give the tables of an iterator or list of tables in turn. Anything else is one piece."""
    if hasattr(rows, "read_next_batch"):  # an Arrow reader
        return rows
    if not isinstance(rows, Iterator | list):
        return [rows]

    rest = iter(rows)
    is_iterator = rest is rows
    first = list(islice(rest, 1))
    if first:
        is_table = hasattr(first[0], "columns")
        if is_table or (is_iterator and getattr(first[0], "ndim", 0) == 2):
            return chain(first, rest)
    if is_iterator:
        return [first + list(rest)]
    return [rows]


def with_gaps(matrix: Floats, missing_values: Sequence[float]) -> Floats:
    """Put NaN for the values that stand for a missing cell. `matrix` stays as it is."""
    if not missing_values:
        return matrix
    # A column of 32-bit floats holds -999.9 as another number.
    with np.errstate(over="ignore"):
        rounded = np.array(missing_values, np.float32).tolist()
    is_missing = np.isin(matrix, [*missing_values, *rounded])
    return np.where(is_missing, np.nan, matrix)


def as_matrix(rows: Any, columns: Names | None) -> tuple[Floats, Names | None]:
    """Return a C-contiguous, writable matrix, which may be `rows` itself, and any names it has.

    `columns` are the names known so far. A data frame gives those columns, or with none known its
    numeric ones. A flat sequence is one row if it has the known width, and otherwise one column.

    >>> as_matrix([1, 2, 3], None)[0].shape, as_matrix([1, 2, 3], ("a", "b", "c"))[0].shape
    ((3, 1), (1, 3))
    """
    if isinstance(rows, Iterator):
        rows = list(rows)

    names = None
    table = _columns_by_name(rows, columns)
    if table is None:
        matrix = _unnamed_matrix(rows, columns)
    else:
        matrix, names = stack_columns(table, columns)

    if columns is not None and matrix.shape[1] != len(columns):
        raise InputError(f"expected rows of {len(columns)} values, not {matrix.shape[1]}")
    if not (matrix.flags.c_contiguous and matrix.flags.writeable and matrix.flags.aligned):
        matrix = matrix.copy(order="C")
    return matrix, names


def _columns_by_name(rows: Any, columns: Names | None) -> dict[str, Any] | None:
    """Take any kind of table apart into its columns. Return None for values without names."""
    if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
        rows = _columns_of_records(rows)
    if hasattr(type(rows), "explain"):  # of Polars, Dask or Spark
        raise InputError(
            f"this {type(rows).__name__} is lazy: collect it, or give each of its partitions to "
            "Fusion.estimate"
        )
    if hasattr(type(rows), "get_column"):  # of Polars
        rows = rows.to_arrow()

    if hasattr(rows, "column_names") and hasattr(rows, "column"):  # an Arrow table
        _check_unique(rows.column_names)
        return _arrow_columns(rows, columns or ())
    if hasattr(rows, "columns"):
        _check_unique(rows.columns)
        return {str(name): rows[name] for name in rows.columns}
    if isinstance(rows, dict):
        return {str(name): rows[name] for name in rows}
    if isinstance(rows, np.ndarray) and rows.dtype.names:
        return {name: rows[name] for name in rows.dtype.names}
    if _is_named_row(rows, columns):
        return {name: [value] for name, value in rows.items()}
    return None


def _columns_of_records(records: list[dict[Any, Any]]) -> dict[Any, Any]:
    columns: dict[Any, Any] = {}
    for name in dict.fromkeys(chain.from_iterable(records)):
        values = [record.get(name) for record in records]
        if all(value is None for value in values):
            # A field that is null so far is taken for numbers that are missing.
            columns[name] = np.full(len(values), np.nan)
        else:
            columns[name] = values
    return columns


def _check_unique(names: Sequence[Any]) -> None:
    if len(set(names)) < len(names):
        raise InputError("two columns of the data frame have the same name: rename one")


def _arrow_columns(table: Any, wanted: Names) -> dict[str, Any]:
    """List a table's columns. Categories, and the fields of a struct, count only if wanted."""
    columns = {}
    pending = deque(zip(table.column_names, table.columns, strict=True))
    while pending:
        name, column = pending.popleft()
        type_name = str(column.type)
        if type_name.startswith("struct") and any(path.startswith(f"{name}.") for path in wanted):
            paths = [f"{name}.{field.name}" for field in column.type]
            children = list(zip(paths, column.flatten(), strict=True))
            pending.extendleft(reversed(children))
        elif name in wanted or not type_name.startswith("dictionary"):
            columns[name] = column
    return columns


def _is_named_row(rows: Any, columns: Names | None) -> bool:
    """Whether this is a pandas Series that holds one row of a data frame, and not one column."""
    if not hasattr(rows, "iloc") or not len(rows):
        return False
    if columns is not None:
        return all(name in rows.index or name.rpartition(".")[0] in rows.index for name in columns)
    # A column's name is text, or none. A row is named by its label, such as a number or a time.
    is_labelled = rows.name is not None and not isinstance(rows.name, str)
    return is_labelled and all(isinstance(name, str) for name in rows.index)


def _unnamed_matrix(rows: Any, columns: Names | None) -> Floats:
    if isinstance(rows, str | bytes) or rows is None:
        raise InputError(f"rows are an array, a list or a data frame, not {type(rows).__name__}")
    matrix = as_floats(rows, "the rows")
    if matrix.ndim > 2:
        raise InputError(
            f"rows have two dimensions, not {matrix.ndim}: flatten each with reshape(len(rows), -1)"
        )
    if matrix.ndim == 2:
        if matrix.shape[1] == 0:
            raise InputError("the rows hold no values")
        return matrix

    width = len(columns) if columns else 1
    if width == 1:
        return matrix.reshape(-1, 1)
    if matrix.size == 0:
        return matrix.reshape(0, width)
    return matrix.reshape(1, -1)
