"""The two kinds of task that the engine runs.

`run` gives the engine a `Task`, which fuses windows of rows into a baseline. `watch` gives it
`Series`, which finds incidents. Code that has the task tells them apart with
`isinstance(task, Task)`, and code that has only the settings asks `Settings.watching`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from rfm_stream.settings import SERIES

if TYPE_CHECKING:  # importing `Series` loads the detector, which `run` should not wait for
    from rfm_stream.tasks.base import Task
    from rfm_stream.tasks.series import Series

JobTask: TypeAlias = "Task | Series"


def is_watch_result(result: Mapping[str, Any]) -> bool:
    """Whether a published result describes a key of `watch`, and not a baseline of `run`."""
    return result["task"] == SERIES
