"""A user's rows as a float matrix. Values that are not finite pass through; None becomes NaN."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS
from rfm_stream.formats.columns.survey import numeric_names


def pieces(rows: Any) -> Iterable[Any]:
    """The tables of an iterator or list of tables, one at a time. Anything else is one piece."""
    if hasattr(rows, "read_next_batch"):  # an Arrow reader
        return rows
    if not isinstance(rows, Iterator | list):
        return [rows]
    rest = iter(rows)
    first = list(islice(rest, 1))
    if first and (
        hasattr(first[0], "columns") or (rest is rows and getattr(first[0], "ndim", 0) == 2)
    ):
        return chain(first, rest)
    return [first + list(rest) if rest is rows else rows]


def with_gaps(matrix: Floats, missing_values: Sequence[float]) -> Floats:
    """NaN for the values that stand for a missing cell. `matrix` stays as it is."""
    if not missing_values:
        return matrix
    # A column of 32-bit floats holds -999.9 as another number.
    with np.errstate(over="ignore"):
        wanted = [*missing_values, *np.array(missing_values, np.float32).tolist()]
    return np.where(np.isin(matrix, wanted), np.nan, matrix)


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
        rows = {key: _or_nans([row.get(key) for row in rows]) for key in keys}
    if hasattr(type(rows), "explain"):  # of Polars, Dask or Spark
        raise InputError(
            f"this {type(rows).__name__} is lazy: collect it, or give each of its partitions to "
            "Fusion.estimate"
        )
    if hasattr(type(rows), "get_column"):  # of Polars
        rows = rows.to_arrow()
    if hasattr(rows, "column_names") and hasattr(rows, "column"):  # an Arrow table
        _check_unique(rows.column_names)
        matrix, names = _from_named(_arrow_columns(rows, columns or ()), columns)
    elif hasattr(rows, "columns"):
        _check_unique(rows.columns)
        matrix, names = _from_named({str(name): rows[name] for name in rows.columns}, columns)
    elif isinstance(rows, dict):
        matrix, names = _from_named({str(name): rows[name] for name in rows}, columns)
    elif isinstance(rows, np.ndarray) and rows.dtype.names:
        matrix, names = _from_named({name: rows[name] for name in rows.dtype.names}, columns)
    elif _is_named_row(rows, columns):
        matrix, names = _from_named({name: [value] for name, value in rows.items()}, columns)
    else:
        matrix = _from_values(rows, columns)
    if columns is not None and matrix.shape[1] != len(columns):
        raise InputError(f"expected rows of {len(columns)} values, not {matrix.shape[1]}")
    if not (matrix.flags.c_contiguous and matrix.flags.writeable and matrix.flags.aligned):
        matrix = matrix.copy(order="C")
    return matrix, names


def _check_unique(names: Sequence[Any]) -> None:
    if len(set(names)) < len(names):
        raise InputError("two columns of the data frame have the same name: rename one")


def _arrow_columns(table: Any, wanted: tuple[str, ...]) -> dict[str, Any]:
    """Categories, and the fields of a struct, count only where they are asked for."""
    found, pending = {}, list(zip(table.column_names, table.columns, strict=True))
    while pending:
        name, column = pending.pop(0)
        kind = str(column.type)
        if kind.startswith("struct") and any(each.startswith(f"{name}.") for each in wanted):
            inner = [f"{name}.{field.name}" for field in column.type]
            pending[:0] = zip(inner, column.flatten(), strict=True)
        elif name in wanted or not kind.startswith("dictionary"):
            found[name] = column
    return found


def _or_nans(values: list[Any]) -> Any:
    """A field that is null so far is taken for numbers that are missing."""
    return np.full(len(values), np.nan) if all(value is None for value in values) else values


def _is_named_row(rows: Any, columns: tuple[str, ...] | None) -> bool:
    """A row of a data frame, which names index. A column's own name is text, or none."""
    if not hasattr(rows, "iloc") or not len(rows):
        return False
    if columns is not None:
        return all(name in rows.index or name.rpartition(".")[0] in rows.index for name in columns)
    is_labelled = rows.name is not None and not isinstance(rows.name, str)
    return is_labelled and all(isinstance(name, str) for name in rows.index)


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


def _from_named(
    table: dict[str, Any], columns: tuple[str, ...] | None
) -> tuple[Floats, tuple[str, ...]]:
    if columns is not None and all(name in table for name in columns):
        table = {name: table[name] for name in columns}
    table = _with_vectors_spread(table, columns)
    if columns is not None and all(name in table for name in columns):
        found = {name: _column(name, table[name]) for name in columns}
    else:
        found = _numeric_columns(table)
        if not found:
            raise InputError(f"no column holds numbers: there are {list(table)}")
        if columns is not None and found.keys() >= set(columns):
            found = {name: found[name] for name in columns}
        elif columns is not None and not _pair_up_in_order(tuple(found), columns):
            missing = [name for name in columns if name not in found and name not in table]
            raise InputError(f"the rows lack the columns {missing}: they have {list(table)}")
    values = list(found.values())
    if any(column.ndim > 1 or column.shape != values[0].shape for column in values):
        raise InputError("each column must be a flat sequence, and all of one length")
    return np.column_stack(values), tuple(found)


def _with_vectors_spread(table: dict[str, Any], columns: tuple[str, ...] | None) -> dict[str, Any]:
    """A column `v` of vectors becomes `v.0`, `v.1`, ... One of another length spoils its row."""
    spread = {}
    for name, values in table.items():
        kind = getattr(getattr(values, "dtype", None), "kind", "O")
        lengths = Counter(map(_vector_length, _head(values) if kind == "O" else ()))
        del lengths[0]
        if not lengths:
            spread[name] = values
            continue
        length = lengths.most_common(1)[0][0]
        if columns and name in columns:
            raise InputError(f"{name!r} holds vectors: name its values, from '{name}.0' on")
        with suppress(InputError):  # such as lists of words
            fitting = [
                each if _vector_length(each) == length else [None] * length
                for each in _cells(values)
            ]
            vectors = _floats(fitting, name)
            spread |= {f"{name}.{at}": column for at, column in enumerate(vectors.T)}
    return spread


def _vector_length(cell: Any) -> int:
    return len(cell) if isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) == 1 else 0


def _column(name: str, values: Any) -> Floats:
    """Text among numbers spoils only its own row."""
    try:
        return _floats(values, f"column {name!r}")
    except InputError:
        cells = _cells(values)
        numbers = np.array([_number_or_nan(cell) for cell in cells])
        if cells.dtype.kind not in "OU" or np.isnan(numbers).all():
            raise
        return numbers


def _numeric_columns(table: dict[str, Any]) -> dict[str, Floats]:
    sample = {name: _first_values(values) for name, values in table.items()}
    names = numeric_names(sample, lambda cell: not math.isnan(_number_or_nan(cell)), _is_absent)
    return {name: _column(name, table[name]) for name in names}


def _first_values(values: Any) -> list[Any]:
    """Where a column's type says whether it holds numbers, one number or none stands for it."""
    dtype = getattr(values, "dtype", None)
    kind = getattr(dtype, "kind", None) or _head(values).dtype.kind
    if kind in "OU" and str(dtype) != "category":
        return _head(values).tolist()
    return [0] if kind in "iuf" else []


def _head(values: Any) -> Any:
    """The first cells. A typed column is cut before it is converted, which for text is slow."""
    if hasattr(values, "iloc") or hasattr(values, "null_count"):
        values = getattr(values, "iloc", values)[:SAMPLE_ROWS]
    return _cells(values)[:SAMPLE_ROWS]


def _cells(values: Any) -> Any:
    try:
        return np.atleast_1d(np.asarray(values))
    except ValueError:  # vectors of several lengths
        return np.array(values, dtype=object)


def _is_absent(cell: Any) -> bool:
    return cell is None or str(cell) in ("", "nan", "<NA>", "NaT")


def _number_or_nan(cell: Any) -> float:
    is_text = isinstance(cell, str) and "_" not in cell
    if isinstance(cell, bool) or not (is_text or isinstance(cell, Real | Decimal)):
        return math.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return math.nan


def _pair_up_in_order(names: tuple[str, ...], columns: tuple[str, ...]) -> bool:
    """Only where one side has positions for names, and no name says otherwise."""
    agree = all(
        name == own or name not in columns for name, own in zip(names, columns, strict=False)
    )
    return len(names) == len(columns) and agree and any(map(_are_positions, (names, columns)))


def _are_positions(names: tuple[str, ...]) -> bool:
    """Such as 0, 1, 2 or x1, x2, x3."""
    prefix = names[0].rstrip("0123456789")
    return prefix in ("", "x", "c", "column") and any(
        names == tuple(f"{prefix}{first + at}" for at in range(len(names))) for first in (0, 1)
    )
