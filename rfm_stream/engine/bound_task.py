"""A task bound to its columns, window and store, and one key's progress under it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.fusion.randomness import neighbours_are_alike
from rfm_stream.shaping.windowing.windows import Windower
from rfm_stream.tasks.base import Method, Task
from rfm_stream.tuning import SENSITIVITY

RESULT_FORMAT = 1
CHANGE_FORMAT = 1


@dataclass(frozen=True)
class BoundTask:
    """A task with all that it needs to run. Making one raises SettingsError if that cannot work."""

    task: Task
    columns: tuple[str, ...]
    window: int
    store: int
    job: str | None = None
    keyed: bool = False
    method: Method = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if self.curve_length and len(self.columns) != 1:
            raise SettingsError(
                f"--curve-length folds a series of single values, but there are "
                f"{len(self.columns)} columns: choose one with --columns, or leave it out if "
                "each row is a whole curve"
            )
        object.__setattr__(self, "method", self.task.bind(self.columns, self.window))

    @cached_property
    def curve_length(self) -> int | None:
        return getattr(self.task, "curve_length", None)

    @cached_property
    def estimate_bytes(self) -> int:
        return np.dtype(np.float64).itemsize * self.method.size

    @property
    def sensitivity(self) -> float:
        return getattr(self.task, "sensitivity", SENSITIVITY)

    @property
    def width(self) -> int:
        """The number of values in a row as the task sees it, which may be a folded curve."""
        return self.curve_length or len(self.columns)

    @property
    def row_names(self) -> Sequence[str]:
        """A name for each of those values."""
        if self.curve_length:
            return [f"{self.columns[0]}[{point}]" for point in range(self.curve_length)]
        return self.columns

    def windower(self) -> Windower:
        keep_missing = getattr(self.task, "missing", None) == "keep"
        return Windower(self.width, self.window, self.curve_length, keep_missing)

    def short_result(self, key: str, rows: Floats) -> dict[str, Any]:
        """Estimate rows that fall short of a window as one window of their own."""
        noun = "curve" if self.curve_length else "row"
        counted = f"{len(rows):,} {noun}s" if len(rows) > 1 else f"{len(rows)} {noun}"
        try:
            bound = replace(self, window=len(rows))
        except SettingsError as error:
            raise InputError(f"too few to estimate, at {counted}: {error}") from error

        stream = Stream(bound, key)
        stream.extend(bound.method.estimate(rows[None].copy()))
        note = f"short of a window of {self.window:,}, so one of {counted} stands in"
        return stream.fields([note])


class Stream:
    """One key's fuser, and the counts that stand in its results."""

    def __init__(self, bound: BoundTask, key: str) -> None:
        self.bound = bound
        self.key = key
        self.fuser = bound.method.fuser(bound.store)
        self.sequence = 0  # how many windows were fused
        self.stored = 0  # how many of them are in the store
        self._judged = 0  # the sequence at the last `judge`

    @property
    def oldest_stored(self) -> int:
        """The sequence of the oldest window in the store, counted from 1."""
        return self.sequence - self.stored + 1

    def extend(self, estimates: Floats) -> list[dict[str, Any]]:
        """Fuse the estimates, and return a message for each change of the baseline they show."""
        changes = self.fuser.extend(estimates)
        self.sequence += len(estimates)
        self.stored = min(self.stored + len(estimates), self.bound.store)
        key = self.key if self.bound.keyed else None
        heading = {"format": CHANGE_FORMAT, "job": self.bound.job, "key": key}
        return [heading | change for change in changes]

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self.fuser.restore(estimates, sequence, memory)
        self.sequence = sequence
        self._judged = sequence
        self.stored = len(estimates)

    def judge(self) -> int:
        """Count the outlying windows since the last call. Call it right after `fields`."""
        new = self.sequence - self._judged
        self._judged = self.sequence
        if not new:
            return 0
        return int(np.count_nonzero(self.fuser.outlying[-new:]))

    def coverage(self) -> str:
        """Words for a result of a store that has overflowed."""
        return f"the result covers the last {self.stored:,} of {self.sequence:,} windows"

    def follows_an_order(self) -> bool:
        """Whether the stored windows plainly are no random subsamples, as shuffled rows give."""
        estimates = getattr(self.fuser, "estimates", None)
        if estimates is None or self.bound.curve_length:
            return False
        return neighbours_are_alike(estimates)

    def baseline(self) -> dict[str, Any]:
        """The fields that a scorer needs. A fuser that can give just these does it sooner."""
        quick_fields = getattr(self.fuser, "baseline", None)
        if quick_fields is None or self.bound.curve_length:
            return self.fields()
        return {"columns": self.bound.columns, "sequence": self.sequence} | quick_fields()

    def fields(self, notes: Sequence[str] = ()) -> dict[str, Any]:
        """The key's result. `notes` go before the fuser's own."""
        bound = self.bound
        fields: dict[str, Any] = {
            "format": RESULT_FORMAT,
            "job": bound.job,
            "key": self.key if bound.keyed else None,
            "task": bound.task.name,
            "columns": list(bound.columns),
            "window": bound.window,
            "sequence": self.sequence,
            "records": self.sequence * bound.window,
            "stored": self.stored,
        }
        if bound.curve_length:
            fields["curve_length"] = bound.curve_length
        fields.update(self.fuser.fields())
        if notes:
            fields["notes"] = [*notes, *fields["notes"]]
        return fields
