"""Robust statistics of streams: estimate each window, then fuse the estimates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rfm_stream.errors import InputError, RfmError, SettingsError
from rfm_stream.version import __version__ as __version__

if TYPE_CHECKING:
    from rfm_stream.library.estimates import WindowEstimates
    from rfm_stream.library.fusion import Fusion
    from rfm_stream.library.incident import Incident
    from rfm_stream.library.result import Result, Scores
    from rfm_stream.library.watcher import Watcher
    from rfm_stream.tasks.clusters import Clusters
    from rfm_stream.tasks.curves import Curves
    from rfm_stream.tasks.location import Location
    from rfm_stream.tasks.scatter import Scatter


__all__ = [
    "Clusters",
    "Curves",
    "Fusion",
    "Incident",
    "InputError",
    "Location",
    "Result",
    "RfmError",
    "Scatter",
    "Scores",
    "SettingsError",
    "Watcher",
    "WindowEstimates",
]

# Loaded on first use, so that `rfm-stream --help` does not wait for numba.
_HOMES = {
    "Clusters": "tasks.clusters",
    "Curves": "tasks.curves",
    "WindowEstimates": "library.estimates",
    "Fusion": "library.fusion",
    "Incident": "library.incident",
    "Location": "tasks.location",
    "Result": "library.result",
    "Scatter": "tasks.scatter",
    "Scores": "library.result",
    "Watcher": "library.watcher",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
