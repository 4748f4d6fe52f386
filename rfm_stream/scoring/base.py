"""What every scorer offers, and how it reads a result's fields."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import InputError


class Measured(NamedTuple):
    """What a scorer finds for each row."""

    distance: Floats
    nearest: Ints | None = None  # the nearest cluster


class Scorer(Protocol):
    """Measures rows against one result. A row is an outlier if it is beyond `threshold`."""

    def measure(self, rows: Floats) -> Measured: ...

    def shares(self, rows: Floats) -> Floats:
        """Return each column's share in each row's distance. A row sums to 1, or is all 0."""


def check_width(rows: Floats, width: int, noun: str = "rows") -> None:
    """Raise unless these are rows of `width` values, since no kernel checks that."""
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(f"expected {noun} of {width} values, not {rows.shape}")


def array_field(fields: Mapping[str, Any], name: str, *shape: int | None) -> Floats:
    """Read a field as finite floats of the given shape, in which None is any length."""
    if name not in fields:
        raise InputError(f"the result lacks the field {name!r}")
    try:
        array = np.array(fields[name], dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the result's {name!r} is not an array of numbers") from None

    if array.shape != shape and not _fits(array.shape, shape):
        raise InputError(f"the result's {name!r} has the shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"the result's {name!r} holds a value that is not a finite number")
    return array


def _fits(shape: tuple[int, ...], pattern: tuple[int | None, ...]) -> bool:
    if len(shape) != len(pattern):
        return False
    return all(wanted in (None, length) for length, wanted in zip(shape, pattern, strict=True))
