"""A user's rows as a float matrix. Values that are not finite pass through; None becomes NaN."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError

_NUMERIC_KINDS = "biuf"


def as_matrix(rows: Any, columns: tuple[str, ...] | None) -> tuple[Floats, tuple[str, ...] | None]:
    """A C-contiguous, writable matrix, which may be `rows` itself, and its names if it has any.

    `columns` are the names known so far. A data frame gives those columns, or with none known its
    numeric ones. A flat sequence is one row if it has the known width, and otherwise one column.

    >>> as_matrix([1, 2, 3], None)[0].shape, as_matrix([1, 2, 3], ("a", "b", "c"))[0].shape
    ((3, 1), (1, 3))
    """
    names = None
    rows = list(rows) if isinstance(rows, Iterator) else rows
    if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
        keys = dict.fromkeys(key for row in rows for key in row)
        rows = {key: [_or_nan(row.get(key)) for row in rows] for key in keys}
    if hasattr(rows, "column_names") and hasattr(rows, "column"):  # an Arrow table
        matrix, names = _from_named(
            {name: rows.column(name) for name in rows.column_names}, columns
        )
    elif hasattr(rows, "columns"):
        if len(set(rows.columns)) < len(rows.columns):
            raise InputError("two columns of the data frame have the same name: rename one")
        matrix, names = _from_named({str(name): rows[name] for name in rows.columns}, columns)
    elif isinstance(rows, dict):
        matrix, names = _from_named({str(name): rows[name] for name in rows}, columns)
    elif isinstance(rows, np.ndarray) and rows.dtype.names:
        matrix, names = _from_named({name: rows[name] for name in rows.dtype.names}, columns)
    elif columns and len(columns) > 1 and _is_named_row(rows, columns):
        matrix, names = _from_named({name: rows[name] for name in columns}, columns)
    else:
        matrix = _from_values(rows, columns)
    if columns is not None and matrix.shape[1] != len(columns):
        raise InputError(f"expected rows of {len(columns)} values, not {matrix.shape[1]}")
    if not (matrix.flags.c_contiguous and matrix.flags.writeable and matrix.flags.aligned):
        matrix = matrix.copy(order="C")
    return matrix, names


def _or_nan(value: Any) -> Any:
    return np.nan if value is None else value


def _is_named_row(rows: Any, columns: tuple[str, ...]) -> bool:
    """A row of a data frame: a series that the column names index."""
    return hasattr(rows, "iloc") and all(name in rows.index for name in columns)


def _floats(values: Any, what: str) -> Floats:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("c", "m", "M"):
            raise TypeError(f"their type is {values.dtype}")
        if hasattr(values, "iloc"):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        cause = "they differ in length" if "inhomogeneous" in str(error) else error
        raise InputError(f"cannot read {what} as numbers: {cause}") from None


def _from_values(rows: Any, columns: tuple[str, ...] | None) -> Floats:
    if isinstance(rows, str | bytes) or rows is None:
        raise InputError(f"rows are an array, a list or a data frame, not {type(rows).__name__}")
    matrix = _floats(rows, "the rows")
    width = len(columns) if columns else 1
    if matrix.ndim > 2:
        raise InputError(
            f"rows have two dimensions, not {matrix.ndim}: flatten each with reshape(len(rows), -1)"
        )
    if matrix.ndim < 2 and width > 1:
        return matrix.reshape(-1, matrix.size or width)
    if matrix.ndim < 2:
        return matrix.reshape(-1, 1)
    if matrix.shape[1] == 0:
        raise InputError("the rows hold no values")
    return matrix


def _is_numeric(values: Any) -> bool:
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    return (kind or np.asarray(values).dtype.kind) in _NUMERIC_KINDS


def _from_named(
    table: dict[str, Any], columns: tuple[str, ...] | None
) -> tuple[Floats, tuple[str, ...]]:
    if columns is not None and all(name in table for name in columns):
        names = columns
    else:
        names = tuple(name for name, values in table.items() if _is_numeric(values))
        if not names:
            raise InputError(f"no column holds numbers: there are {list(table)}")
        # Where one side has only positions for names, the order decides.
        if columns is not None and not (
            len(names) == len(columns) and (_are_positions(names) or _are_positions(columns))
        ):
            missing = [name for name in columns if name not in table]
            raise InputError(f"the rows lack the columns {missing}: they have {list(table)}")
    values = [_floats(table[name], f"column {name!r}") for name in names]
    if any(column.ndim > 1 or column.shape != values[0].shape for column in values):
        raise InputError("each column must be a flat sequence, and all of one length")
    return np.column_stack(values), names


def _are_positions(names: tuple[str, ...]) -> bool:
    """Such as 0, 1, 2 or x1, x2, x3."""
    prefix = names[0].rstrip("0123456789")
    return prefix in ("", "x", "c", "column") and any(
        names == tuple(f"{prefix}{first + at}" for at in range(len(names))) for first in (0, 1)
    )
