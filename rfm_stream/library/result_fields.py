"""Converts a result's fields to and from the plain values of JSON, and checks those read back."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from rfm_stream.errors import InputError
from rfm_stream.scoring.base import array_field
from rfm_stream.tasks.registry import TASKS

FORMAT = 1
_NOT_ARRAYS = frozenset({"changes", "columns", "names", "notes", "predictors"})
_LONGEST_CURVE = 2**24


def check_common_fields(fields: Mapping[str, Any]) -> None:
    """Check the fields that a result of any task has. Its scorer checks the others."""
    if not isinstance(fields, Mapping):
        raise InputError(f"a result is an object of named fields, not {type(fields).__name__}")
    version = fields.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"the result has format {version} and this version reads {FORMAT}: upgrade rfm-stream"
        )
    for name in ("format", "task", "columns", "threshold"):
        if name not in fields:
            raise InputError(
                f"the result lacks the field {name!r}: use what `rfm-stream run` wrote"
            )
    if version != FORMAT:
        raise InputError(f"the result's 'format' is {version!r}, not {FORMAT}")

    task = fields["task"]
    if not isinstance(task, str) or task not in TASKS:
        raise InputError(f"the result is of an unknown task {task!r}: known are {', '.join(TASKS)}")

    columns = fields["columns"]
    if not isinstance(columns, list | tuple) or {type(name) for name in columns} != {str}:
        raise InputError("the result's 'columns' is not a list of names")

    length = fields.get("curve_length")
    if length is not None and not (isinstance(length, int) and 0 < length <= _LONGEST_CURVE):
        raise InputError(f"the result's 'curve_length' is {length!r}, not a length")

    if not isinstance(fields["threshold"], Real) or array_field(fields, "threshold") < 0:
        raise InputError(f"the result's 'threshold' is {fields['threshold']!r}, not a distance")


def from_plain(name: str, value: Any) -> Any:
    """Make an array of a field that is a list of numbers, and leave any other as it is."""
    if name == "standard_errors" and isinstance(value, dict):
        return {field: from_plain(field, errors) for field, errors in value.items()}
    if name in _NOT_ARRAYS or not isinstance(value, list):
        return value
    try:
        array = np.array(value)
    except ValueError:
        return value
    # Other JSON writers print 1.0 as 1.
    return array.astype(np.float64) if array.dtype.kind in "iuf" else value


def to_plain(value: Any) -> Any:
    """Replace NumPy's arrays and numbers with Python's, at any depth."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {name: to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return value
