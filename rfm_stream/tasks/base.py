"""What the engine asks of a task.

A `Task` is settings. Once the columns and the window are known it gives a `Method`, which turns
windows into estimates and makes one `Fuser` a key. Three rules hold for all of them:

- An estimate depends on its window alone: not on the batch, the thread or earlier calls.
- A fuser's fields depend on the ordered estimates alone: not on how they were batched, on how
  often fields were asked for, or on a `restore` in between.
- Any finite rows give finite estimates and fields. A task whose `missing` is "keep" also takes NaN
  for a missing cell. Its estimates may then hold NaN, and its fields still do not.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from rfm_stream.arrays import Flags, Floats
from rfm_stream.scoring.base import Measured, Scorer

__all__ = ["Fuser", "Measured", "Method", "Scorer", "Task"]


class Fuser(Protocol):
    """One key's bounded store, and the result that follows from it."""

    outlying: Flags  # the verdict on each stored window, oldest first, as of the last `fields()`

    def extend(self, estimates: Floats) -> list[dict[str, Any]]:
        """Append estimates, one a row, evicting the oldest beyond the store's size.

        Return the changes of the baseline that they show.
        """

    def fields(self) -> dict[str, Any]:
        """Return the task's part of a result: `used`, `newest`, `threshold`, `notes` and the rest.

        Values are plain Python or NumPy arrays that the caller may keep.
        """

    def memory(self) -> bytes:
        """Return what evicted windows left behind, such as past changes."""

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        """Fill a new fuser with the last of `sequence` estimates, oldest first.

        They fit in the store, but its size and the fusion rule may have changed since `memory`.
        """

    @property
    def nbytes(self) -> int:
        """The bytes held. They grow with the estimates stored, not with the store's size."""


class Method(Protocol):
    """A task, bound to its columns and window."""

    @property
    def size(self) -> int:
        """The number of floats in one estimate."""

    @property
    def result_size(self) -> int:
        """The most numbers that one result holds."""

    def estimate(self, windows: Floats) -> Floats:
        """Turn C-contiguous (windows, rows, width) into (windows, size), on any thread."""

    def fuser(self, store: int) -> Fuser:
        """Make an empty fuser that holds up to `store` estimates."""


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A task's settings, named as the options of `run`. A wrong value is a SettingsError."""

    name: ClassVar[str]
    # Fields that leave stored estimates as they are, and so may change when a job restarts.
    changeable: ClassVar[frozenset[str]] = frozenset({"fusion", "fusion_trim", "sensitivity"})

    @abstractmethod
    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        """Return the method for these columns and this window.

        Raise SettingsError, with a value that would work, if they do not suit the settings.
        With `curve_length` there is one column, and windows arrive folded to that width.
        """

    @classmethod
    @abstractmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        """Build the scorer from a result's fields, fresh or read back from JSON."""
