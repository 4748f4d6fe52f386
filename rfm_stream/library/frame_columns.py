"""Chooses the columns of a user's table that hold numbers, and stacks them into a matrix.

A column is a list, or an array of NumPy, pandas or Arrow. Its cells may be text or vectors.
"""

import math
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS
from rfm_stream.formats.columns.survey import numeric_names

Names = tuple[str, ...]

# NumPy's codes for the kinds of dtype.
_NUMBER_KINDS = "iuf"
_OBJECT_OR_TEXT_KINDS = "OU"
_COMPLEX_OR_TIME_KINDS = ("c", "m", "M")


def stack_columns(table: dict[str, Any], columns: Names | None) -> tuple[Floats, Names]:
    """Return these columns as a matrix, or with None the numeric ones, and their names."""
    if columns is not None and all(name in table for name in columns):
        table = {name: table[name] for name in columns}
    table = _with_vectors_spread(table, columns)

    chosen = _chosen_columns(table, columns)
    arrays = list(chosen.values())
    if any(array.ndim > 1 or array.shape != arrays[0].shape for array in arrays):
        raise InputError("each column must be a flat sequence, and all of one length")
    return np.column_stack(arrays), tuple(chosen)


def as_floats(values: Any, what: str) -> Floats:
    """Convert an array or a sequence, with NaN for its gaps. `what` names it in an error."""
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        if _dtype_kind(values) in _COMPLEX_OR_TIME_KINDS:
            raise TypeError(f"their type is {values.dtype}")
        if hasattr(values, "iloc"):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        cause = "they differ in length" if "inhomogeneous" in str(error) else error
        raise InputError(f"cannot read {what} as numbers: {cause}") from None


def _chosen_columns(table: dict[str, Any], columns: Names | None) -> dict[str, Floats]:
    if columns is not None and all(name in table for name in columns):
        return {name: _column_as_floats(name, table[name]) for name in columns}

    numeric = _numeric_columns(table)
    if not numeric:
        raise InputError(f"no column holds numbers: there are {list(table)}")
    if columns is None or _pair_up_in_order(tuple(numeric), columns):
        return numeric
    missing = [name for name in columns if name not in table]
    raise InputError(f"the rows lack the columns {missing}: they have {list(table)}")


def _with_vectors_spread(table: dict[str, Any], columns: Names | None) -> dict[str, Any]:
    """Replace each column `v` of vectors with the columns `v.0`, `v.1` and so on."""
    spread = {}
    for name, values in table.items():
        length = _usual_vector_length(values)
        if not length:
            spread[name] = values
            continue
        if columns and name in columns:
            raise InputError(f"{name!r} holds vectors: name its values, from '{name}.0' on")

        gaps = [None] * length  # a vector of another length spoils its row
        vectors = [cell if _vector_length(cell) == length else gaps for cell in _cells(values)]
        with suppress(InputError):  # such as lists of words
            for index, column in enumerate(as_floats(vectors, name).T):
                spread[f"{name}.{index}"] = column
    return spread


def _usual_vector_length(values: Any) -> int:
    """Return the commonest length of the vectors among the first cells, or 0 if there are none."""
    if _dtype_kind(values) not in (None, "O"):
        return 0
    lengths = Counter(map(_vector_length, _first_cells(values)))
    del lengths[0]
    return max(lengths, key=lengths.__getitem__, default=0)


def _vector_length(cell: Any) -> int:
    is_vector = isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) == 1
    return len(cell) if is_vector else 0


def _column_as_floats(name: str, values: Any) -> Floats:
    """Convert one column, in which text among numbers spoils only its own row."""
    try:
        return as_floats(values, f"column {name!r}")
    except InputError:
        cells = _cells(values)
        numbers = np.array([_number_or_nan(cell) for cell in cells])
        if cells.dtype.kind not in _OBJECT_OR_TEXT_KINDS or np.isnan(numbers).all():
            raise
        return numbers


def _numeric_columns(table: dict[str, Any]) -> dict[str, Floats]:
    sample = {name: _sample_of(values) for name, values in table.items()}
    names = numeric_names(sample, _is_number, _is_absent)
    return {name: _column_as_floats(name, table[name]) for name in names}


def _sample_of(values: Any) -> list[Any]:
    """Give cells to judge a column by. Where its type tells, one number or none stands for it."""
    dtype_kind = _dtype_kind(values) or _first_cells(values).dtype.kind
    is_category = str(getattr(values, "dtype", None)) == "category"
    if dtype_kind in _OBJECT_OR_TEXT_KINDS and not is_category:
        return _first_cells(values).tolist()
    return [0] if dtype_kind in _NUMBER_KINDS else []


def _dtype_kind(values: Any) -> str | None:
    dtype = getattr(values, "dtype", None)
    return getattr(dtype, "kind", None)


def _first_cells(values: Any) -> NDArray[Any]:
    # A typed column is cut before it is converted, which for text is slow.
    if hasattr(values, "iloc"):
        values = values.iloc[:SAMPLE_ROWS]
    elif hasattr(values, "null_count"):
        values = values[:SAMPLE_ROWS]
    return _cells(values)[:SAMPLE_ROWS]


def _cells(values: Any) -> NDArray[Any]:
    try:
        return np.atleast_1d(np.asarray(values))
    except ValueError:  # vectors of several lengths
        return np.array(values, dtype=object)


def _is_absent(cell: Any) -> bool:
    return cell is None or str(cell) in ("", "nan", "<NA>", "NaT")


def _is_number(cell: Any) -> bool:
    return not math.isnan(_number_or_nan(cell))


def _number_or_nan(cell: Any) -> float:
    is_text = isinstance(cell, str) and "_" not in cell  # `float` would read 1_000
    if isinstance(cell, bool) or not (is_text or isinstance(cell, Real | Decimal)):
        return math.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return math.nan


def _pair_up_in_order(names: Names, columns: Names) -> bool:
    """Whether a table's columns may stand for the known ones by their order, despite their names.

    They may if one side only numbers its columns, and no name stands in another place on the other.
    """
    if len(names) != len(columns):
        return False
    for name, column in zip(names, columns, strict=True):
        if name != column and name in columns:
            return False
    return _are_numbered(names) or _are_numbered(columns)


def _are_numbered(names: Names) -> bool:
    """Whether the names only count the columns, as 0, 1, 2 or x1, x2, x3 do."""
    prefix = names[0].rstrip("0123456789")
    if prefix not in ("", "x", "c", "column"):
        return False
    from_zero = tuple(f"{prefix}{index}" for index in range(len(names)))
    from_one = tuple(f"{prefix}{index + 1}" for index in range(len(names)))
    return names in (from_zero, from_one)
