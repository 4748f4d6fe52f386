"""Checks the arguments of `Fusion`, so that a wrong one is refused at once and by its name."""

import math
import operator
from numbers import Real
from typing import Any

from rfm_stream.errors import SettingsError


def positive_count(name: str, value: Any) -> int:
    """Return the value as an int, if it is a whole number of any type from 1 up."""
    try:
        count = operator.index(value)
    except TypeError:
        count = 0
    if count < 1:
        raise SettingsError(f"{name} must be a whole number from 1 up, not {value!r}")
    return count


def sorted_missing_values(values: Any) -> tuple[float, ...]:
    """Put none, one or several numbers in one form, so that equal settings compare equal."""
    if values is None:
        return ()
    given = [values] if isinstance(values, Real | str) else values
    try:
        numbers = {float(value) for value in given}
    except (TypeError, ValueError):
        raise SettingsError(
            f"missing_values must be numbers, such as [-200, -999], not {values!r}"
        ) from None
    return tuple(sorted(number for number in numbers if not math.isnan(number)))
