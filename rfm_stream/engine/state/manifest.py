"""Records the settings that shape stored state, and refuses a restart that does not fit them."""

from dataclasses import fields
from typing import Any

from rfm_stream.engine.job_task import JobTask
from rfm_stream.engine.state.stored import Manifest
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings
from rfm_stream.tasks.base import Task

# Task fields whose option has another name.
OPTION_OF_FIELD = {"k": "clusters"}
_SHAPING = ("time", "every", "timezone", "names", "values", "explode", "counters", "angles")
# Settings that version 1 lacked. They are left out of a manifest while they are at these defaults.
_LATER_DEFAULTS = dict.fromkeys(_SHAPING) | {
    "timezone": "UTC",
    "missing": "reject",
    "shape": "spherical",
}


def shaping_settings(task: JobTask, settings: Settings) -> dict[str, Any]:
    """The settings that a job must keep for as long as it keeps its state, by option name."""
    reading = settings.reading
    shaping: dict[str, Any] = {"task": task.name, "window": None, "key": reading.key}
    if isinstance(task, Task):
        shaping["window"] = settings.window
        for field in fields(task):
            if field.name not in task.changeable:
                shaping[OPTION_OF_FIELD.get(field.name, field.name)] = getattr(task, field.name)
    else:
        shaping["season"] = settings.season

    shaping["missing"] = reading.missing
    if reading.shaped:
        for name in _SHAPING:
            shaping[name] = _as_flag(getattr(reading.shaping, name))

    defaults = _LATER_DEFAULTS.items()
    return {name: value for name, value in shaping.items() if (name, value) not in defaults}


def check_fit(manifest: Manifest, task: JobTask, settings: Settings) -> None:
    """Raise SettingsError for the first setting that differs from the stored one."""
    kept = _LATER_DEFAULTS | manifest.settings
    given = _LATER_DEFAULTS | shaping_settings(task, settings)
    # The manifest's own order comes first, so that another task is reported before its options.
    for name in manifest.settings | kept:
        if given.get(name) != kept[name]:
            raise _misfit(name, kept[name], given.get(name))
    if settings.reading.columns:
        _check_columns(manifest, settings.reading.columns)


def _check_columns(manifest: Manifest, wanted: tuple[str, ...]) -> None:
    if manifest.layout.shape is not None:
        # For samples they are patterns, so only the same words are sure to mean the same.
        if list(wanted) != list(manifest.asked):
            raise _misfit("columns", _as_flag(manifest.asked) or None, _as_flag(wanted))
    elif _folded(wanted) not in (_folded(manifest.layout.columns), _folded(manifest.asked)):
        raise _misfit("columns", ",".join(manifest.layout.columns), ",".join(wanted))


def _as_flag(value: Any) -> Any:
    """A setting as it would be written on the command line."""
    return ",".join(value) if isinstance(value, tuple) else value


def _folded(names: tuple[str, ...]) -> list[str]:
    return [name.casefold() for name in names]


def _misfit(name: str, kept: object, given: object) -> SettingsError:
    flag = "--" + name.replace("_", "-")
    return SettingsError(
        f"the stored state was made with {_with_value(flag, kept)}, and this run has "
        f"{_with_value(flag, given)}: use the stored setting, or start afresh with "
        "`rfm-stream reset`"
    )


def _with_value(flag: str, value: object) -> str:
    return f"no {flag}" if value is None else f"{flag} {value}"
