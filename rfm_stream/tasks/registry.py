"""Every task, by the name that `--task` and a result give it."""

from importlib import import_module

from rfm_stream.errors import SettingsError
from rfm_stream.tasks.base import Task

# Named rather than imported: a run loads the kernels of its own task only.
TASKS = {
    "scatter": "rfm_stream.tasks.scatter:Scatter",
    "location": "rfm_stream.tasks.location:Location",
    "curves": "rfm_stream.tasks.curves:Curves",
    "clusters": "rfm_stream.tasks.clusters:Clusters",
}


def task_class(name: str) -> type[Task]:
    """Import the task of this name."""
    if name not in TASKS:
        raise SettingsError(f"there is no task {name!r}: choose from {', '.join(TASKS)}")
    module, _, attribute = TASKS[name].partition(":")
    return getattr(import_module(module), attribute)
