"""Records the settings that shape stored state, and refuses a restart that does not fit them."""

from dataclasses import fields
from typing import Any

from rfm_stream.engine.state.stored import Manifest
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings
from rfm_stream.tasks.base import Task

# Task fields whose option has another name.
OPTION_OF_FIELD = {"k": "clusters"}


def shaping_settings(task: Task, settings: Settings) -> dict[str, Any]:
    own = {
        OPTION_OF_FIELD.get(field.name, field.name): getattr(task, field.name)
        for field in fields(task)
        if field.name not in task.changeable
    }
    return {"task": task.name, "window": settings.window, "key": settings.reading.key, **own}


def check_fit(manifest: Manifest, task: Task, settings: Settings) -> None:
    now = shaping_settings(task, settings)
    for name, kept in manifest.settings.items():
        if now.get(name) != kept:
            raise _misfit(name, kept, now.get(name))
    wanted = settings.reading.columns
    if wanted and _folded(wanted) not in map(_folded, (manifest.layout.columns, manifest.asked)):
        raise _misfit("columns", ",".join(manifest.layout.columns), ",".join(wanted))


def _folded(names: tuple[str, ...]) -> list[str]:
    return [name.casefold() for name in names]


def _misfit(name: str, kept: Any, now: Any) -> SettingsError:
    flag = "--" + name.replace("_", "-")
    was, given = (f"no {flag}" if value is None else f"{flag} {value}" for value in (kept, now))
    return SettingsError(
        f"the stored state was made with {was}, and this run has {given}: use the stored "
        "setting, or start afresh with `rfm-stream reset`"
    )
