"""Carries the estimates of windows from one process to another.

They carry their format's version and the settings that made them, also through a pickle, and the
rows that did not fill a window. So nothing is lost, and nothing is fused that does not fit.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.state import stored
from rfm_stream.errors import InputError, RfmError
from rfm_stream.tasks.base import Task

_BYTES = (bytes, bytearray, memoryview)


class _Partition(stored.Stored):
    """The form in bytes. It shares the stored state's version, and its layout of an estimate."""

    settings: dict[str, Any]
    columns: tuple[str, ...]
    rejected: int
    arrays: dict[str, tuple[int, int, bytes]]  # rows, columns and little-endian floats


@dataclass(frozen=True, eq=False, repr=False)
class WindowEstimates:
    """What `Fusion.estimate` makes of some rows, for `Fusion.add`. It can be pickled.

    `len()` gives the number of windows.

    Attributes
    ----------
    settings : dict
        The task, the window, and every other setting that shapes an estimate.
    columns : tuple of str
        The columns that were estimated. Empty if there were no rows to choose them from.
    values : ndarray of shape (windows, size)
        One estimate for each whole window.
    rows : ndarray of shape (rows, width)
        The last rows, which did not fill a window.
    points : ndarray of shape (points, 1)
        With `curve_length`, the last values, which did not fill a curve.
    rejected : int
        Rows that were skipped.
    format : int
        The version of the layout.

    Examples
    --------
    >>> from rfm_stream import Fusion, Scatter, WindowEstimates
    >>> rows = np.random.default_rng(0).normal(size=(2500, 2))
    >>> data = Fusion(Scatter()).estimate(rows).to_bytes()
    >>> WindowEstimates.from_bytes(data)
    <WindowEstimates of scatter: 2 windows of 1,000, 500 rows left over, 0 skipped>
    """

    settings: dict[str, Any]
    columns: tuple[str, ...]
    values: Floats
    rows: Floats
    points: Floats
    rejected: int
    format: int = stored.FORMAT

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_empty(self) -> bool:
        """Whether they were made of no rows at all."""
        return not (len(self.values) or len(self.rows) or len(self.points) or self.rejected)

    def __repr__(self) -> str:
        noun = "window" if len(self) == 1 else "windows"
        return (
            f"<WindowEstimates of {self.settings['task']}: "
            f"{len(self):,} {noun} of {self.settings['window']:,}, "
            f"{len(self.rows):,} rows left over, {self.rejected:,} skipped>"
        )

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        """Return bytes for a column, a file or a message. Every later release reads them."""
        arrays = {
            "values": _packed(self.values),
            "rows": _packed(self.rows),
            "points": _packed(self.points),
        }
        record = _Partition(self.settings, self.columns, self.rejected, arrays, format=self.format)
        return stored.dump(record)

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """Read back what `to_bytes` wrote. Anything else is an InputError."""
        try:
            record = stored.load(bytes(data), _Partition)
            values = _unpacked(*record.arrays["values"])
            rows = _unpacked(*record.arrays["rows"])
            points = _unpacked(*record.arrays["points"])
        except (RfmError, KeyError, ValueError) as error:
            raise InputError(f"cannot read the estimates: {error}") from None
        return cls(record.settings, record.columns, values, rows, points, record.rejected)


def _packed(array: Floats) -> tuple[int, int, bytes]:
    count, width = array.shape
    return count, width, array.astype("<f8", copy=False).tobytes()


def _unpacked(count: int, width: int, data: bytes) -> Floats:
    return np.frombuffer(data, "<f8").astype(np.float64).reshape(count, width)


def listed_estimates(given: Any) -> list[WindowEstimates]:
    """Make a list of what `Fusion.add` was given: one or several estimates, or their bytes."""
    if isinstance(given, _BYTES) or not isinstance(given, Iterable):
        given = [given]
    parts = [
        WindowEstimates.from_bytes(part) if isinstance(part, _BYTES) else part for part in given
    ]
    for part in parts:
        if not isinstance(part, WindowEstimates):
            raise InputError(
                f"add takes what Fusion.estimate gives, not {type(part).__name__}: "
                "rows go to update"
            )
    return parts


def settings_of(task: Task, window: int, missing_values: tuple[float, ...]) -> dict[str, Any]:
    """Return the settings that shape an estimate. The others may differ between processes."""
    settings: dict[str, Any] = {"task": task.name, "window": window}
    for field in fields(task):
        if field.name not in task.changeable:
            settings[field.name] = getattr(task, field.name)
    settings["missing_values"] = list(missing_values)
    return settings


def check_fit(
    estimates: WindowEstimates, settings: dict[str, Any], columns: tuple[str, ...]
) -> None:
    """Refuse estimates by the first setting that differs. Columns that are not yet known fit."""
    theirs = dict(estimates.settings)
    if theirs.get("task") == "clusters":
        theirs.setdefault("shape", "spherical")  # the only one before there was a choice
    ours = dict(settings)
    if estimates.format > stored.FORMAT:
        theirs = {"format": estimates.format}
        ours = {"format": stored.FORMAT}
    elif estimates.columns and columns:
        theirs["columns"] = list(estimates.columns)
        ours["columns"] = list(columns)

    for name, value in theirs.items():
        if ours.get(name) != value:
            raise InputError(
                f"the estimates were made with {name}={value!r}, and this Fusion has "
                f"{name}={ours.get(name)!r}: estimate and add with the same settings"
            )


def check_shapes(estimates: WindowEstimates, size: int, width: int) -> None:
    """Refuse arrays of the wrong width, since kernels trust the shapes that they are given."""
    widths = {"values": size, "rows": width, "points": 1}
    for name, wanted in widths.items():
        array = getattr(estimates, name)
        if len(array) and array.shape[1:] != (wanted,):
            raise InputError(
                f"the estimates are damaged: their {name} have the shape {array.shape}, and these "
                f"settings give {wanted} numbers each"
            )
