"""What every scorer offers, and how it reads a result's fields."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import InputError


class Measured(NamedTuple):
    distance: Floats
    nearest: Ints | None = None  # the nearest cluster


class Scorer(Protocol):
    """Distances to one result. A row is an outlier when its distance is above `threshold`."""

    def measure(self, rows: Floats) -> Measured: ...

    def shares(self, rows: Floats) -> Floats:
        """Each column's share in each row's distance: not negative, and a row sums to 1 or 0."""


def array_field(fields: Mapping[str, Any], name: str, *shape: int | None) -> Floats:
    """A field as finite floats of the given shape, where None is any length."""
    if name not in fields:
        raise InputError(f"the result lacks the field {name!r}")
    try:
        array = np.array(fields[name], dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the result's {name!r} is not an array of numbers") from None
    if array.shape != shape and (
        array.ndim != len(shape)
        or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True))
    ):
        raise InputError(f"the result's {name!r} has the shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"the result's {name!r} holds a value that is not a finite number")
    return array
