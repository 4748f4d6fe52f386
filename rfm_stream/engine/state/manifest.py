"""Records the settings that shape stored state, and refuses a restart that does not fit them."""

from dataclasses import fields
from typing import Any

from rfm_stream.engine.state.stored import Manifest
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings
from rfm_stream.tasks.base import Task

# Task fields whose option has another name.
OPTION_OF_FIELD = {"k": "clusters"}
_SHAPING = ("time", "every", "timezone", "names", "values", "explode", "counters", "angles")
_LATER = dict.fromkeys(_SHAPING) | {"timezone": "UTC", "missing": "reject"}  # and their defaults


def shaping_settings(task: Any, settings: Settings) -> dict[str, Any]:
    """Settings that version 1 lacked are left out while they are at their defaults."""
    reading = settings.reading
    if isinstance(task, Task):
        names = (field.name for field in fields(task) if field.name not in task.changeable)
        own = {OPTION_OF_FIELD.get(name, name): getattr(task, name) for name in names}
        own = {"window": settings.window, **own}
    else:
        own = {"season": settings.season}
    own |= {"missing": reading.missing}
    if reading.shaped:
        own |= {name: _plain(getattr(reading.shaping, name)) for name in _SHAPING}
    own = {name: value for name, value in own.items() if (name, value) not in _LATER.items()}
    return {"task": task.name, "window": own.pop("window", None), "key": reading.key, **own}


def _plain(value: Any) -> Any:
    return ",".join(value) if isinstance(value, tuple) else value


def check_fit(manifest: Manifest, task: Any, settings: Settings) -> None:
    was, now = _LATER | manifest.settings, _LATER | shaping_settings(task, settings)
    for name in manifest.settings | was:
        if now.get(name) != was[name]:
            raise _misfit(name, was[name], now.get(name))
    if manifest.layout.shape is not None:
        if list(manifest.asked) != list(settings.reading.columns or manifest.asked):
            raise _misfit(
                "columns", _plain(manifest.asked) or None, _plain(settings.reading.columns)
            )
        return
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
