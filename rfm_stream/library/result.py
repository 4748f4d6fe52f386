"""A fused result: its fields as attributes, as JSON, and as a model that scores rows.

A result holds all that scoring needs, so one read back from JSON scores as the original did.
Fields that this version does not know are kept as they are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.library.display import ResultDisplay, ScoresDisplay
from rfm_stream.library.frames import as_matrix
from rfm_stream.scoring.base import Scorer, array_field
from rfm_stream.tasks.registry import TASKS, task_class

FORMAT = 1
_NOT_ARRAYS = frozenset({"columns", "notes", "predictors"})


@dataclass(frozen=True)
class Scores(ScoresDisplay):
    """One entry a row. A row with NaN or infinity is an outlier at an infinite distance."""

    distance: Floats
    outlier: Flags
    cluster: Ints | None = None  # for clusters only; -1 for a trimmed row

    def __len__(self) -> int:
        return len(self.distance)


class Result(ResultDisplay):
    """Read a field as `result.location` or `result["location"]`. Numbers are NumPy arrays."""

    format: int
    job: str | None
    key: str | None
    task: str
    columns: list[str]
    window: int
    curve_length: int
    sequence: int
    records: int
    stored: int
    used: int
    threshold: float
    newest: dict[str, Any]
    shift: dict[str, Any] | None
    notes: list[str]
    location: Floats
    scale: Floats
    stretch: Floats
    scatter: Floats
    spread: Floats
    eigenvalues: Floats
    components: Floats
    target: str
    predictors: list[str]
    coefficients: Floats
    intercept: float
    mean: Floats
    variance: Floats
    covariance: Floats
    metric: dict[str, Any]
    centres: Floats
    radius: float
    weights: Floats

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __getattr__(self, name: str) -> Any:
        fields = self.__dict__.get("fields", {})
        if name not in fields:
            raise AttributeError(f"this result has no field {name!r}: it has {', '.join(fields)}")
        return fields[name]

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()

    def __reduce__(self) -> tuple[type[Self], tuple[dict[str, Any]]]:
        return type(self), (self.fields,)

    def __repr__(self) -> str:
        lines = []
        for name, value in self.fields.items():
            lead = f"    {name}="
            if isinstance(value, np.ndarray):
                text = np.array2string(
                    value, 100, precision=4, separator=", ", prefix=lead, threshold=64, edgeitems=2
                )
            else:
                text = repr(value)
            lines.append(f"{lead}{text},\n")
        return f"Result(\n{''.join(lines)})"

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain lists, numbers and strings, ready for JSON."""
        return _plain(self.fields)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Read back what `to_dict` or `rfm-stream run` wrote. Anything else is an InputError."""
        _check_envelope(fields)
        result = cls({name: _revived(name, value) for name, value in fields.items()})
        try:
            result.scorer.measure(np.zeros((1, result._width)))
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"the result lacks the field {error}") from None
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"the fields of the result do not fit together: {error}") from None
        return result

    @cached_property
    def scorer(self) -> Scorer:
        return task_class(self.task).scorer(self.fields)

    def score(self, rows: Any) -> Scores:
        """Distance of each row to this result, and whether it is beyond `threshold`.

        `rows` is an array, a list or a data frame. With `curve_length`, it holds whole curves or
        a series of single values, which is folded into curves.
        """
        matrix = self._matrix(rows)
        finite = np.isfinite(matrix)
        broken = None if finite.all() else ~finite.all(axis=1)
        distance, nearest = self.scorer.measure(
            matrix if broken is None else np.where(finite, matrix, 0.0)
        )
        if broken is not None:
            distance[broken] = np.inf
        outlier = distance > self.threshold
        if nearest is not None:
            nearest = np.where(distance > self.fields.get("radius", self.threshold), -1, nearest)
        return Scores(distance, outlier, nearest)

    @property
    def _width(self) -> int:
        return self.fields.get("curve_length") or len(self.columns)

    def _matrix(self, rows: Any) -> Floats:
        columns, length = tuple(self.columns), self.fields.get("curve_length")
        if not length:
            return as_matrix(rows, columns)[0]
        matrix, names = as_matrix(rows, None)
        if names and columns[0] in names:
            matrix = matrix[:, [names.index(columns[0])]]
        if matrix.shape[1] not in (1, length):
            raise InputError(f"expected single values or curves of {length}, not {matrix.shape[1]}")
        if extra := matrix.size % length:
            raise InputError(
                f"{matrix.size} values are not whole curves of {length}: drop the last {extra}"
            )
        return np.ascontiguousarray(matrix).reshape(-1, length)


def _check_envelope(fields: Mapping[str, Any]) -> None:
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
    task, columns, length = fields["task"], fields["columns"], fields.get("curve_length")
    if version != FORMAT:
        raise InputError(f"the result's 'format' is {version!r}, not {FORMAT}")
    if not isinstance(task, str) or task not in TASKS:
        raise InputError(f"the result is of an unknown task {task!r}: known are {', '.join(TASKS)}")
    if not (isinstance(columns, list | tuple) and {type(name) for name in columns} == {str}):
        raise InputError("the result's 'columns' is not a list of names")
    if length is not None and not (isinstance(length, int) and 0 < length <= 2**24):
        raise InputError(f"the result's 'curve_length' is {length!r}, not a length")
    if not isinstance(fields["threshold"], Real) or array_field(fields, "threshold") < 0:
        raise InputError(f"the result's 'threshold' is {fields['threshold']!r}, not a distance")


def _revived(name: str, value: Any) -> Any:
    if name in _NOT_ARRAYS or not isinstance(value, list):
        return value
    try:
        array = np.array(value)
    except ValueError:
        return value
    # Other JSON writers print 1.0 as 1.
    return array.astype(np.float64) if array.dtype.kind in "iuf" else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
