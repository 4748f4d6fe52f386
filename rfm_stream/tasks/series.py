"""The task of `watch`: the settings by which incidents are found in the rows of each key."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from rfm_stream.detection.detector import Detector, Trace, Update
from rfm_stream.detection.incidents import incident_message
from rfm_stream.errors import SettingsError

__all__ = ["Detector", "Series", "Trace", "Update", "incident_message"]

_SHORTEST = 1e-3  # seconds
_LONGEST = 100 * 366 * 86_400  # seconds; keeps sums of microseconds inside 64 bits


@dataclass(frozen=True, kw_only=True)
class Series:
    """Learns what each column usually does, and raises an incident when a key departs from it.

    Parameters
    ----------
    season
        "auto" for daily and weekly cycles, "none", or the length of one cycle in seconds.
    min_score
        The score at which an incident opens. Raise it for fewer incidents.
    accept_after
        Seconds after which a change that still lasts is the new normal. None: by the cadence.
    timezone
        The IANA name of the zone whose clocks the cycles follow.

    Examples
    --------
    >>> import numpy as np
    >>> values = np.random.default_rng(0).normal(180, 2, (1000, 1))
    >>> values[900:920] += 30
    >>> minute = 60_000_000
    >>> detector = Series().detector("kiln-a", "plant")
    >>> update = detector.update(minute * np.arange(1000), values, ["temp"], minute)
    >>> [(message["state"], message["opened"]) for message in update.incidents]
    [('open', '1970-01-01T15:00:00Z'), ('closed', '1970-01-01T15:00:00Z')]
    """

    name: ClassVar[str] = "series"

    season: str | float = "auto"
    min_score: float = 1.0
    accept_after: float | None = None
    timezone: str = "UTC"

    def __post_init__(self) -> None:
        if self.season not in ("auto", "none") and not _is_duration(self.season):
            raise SettingsError(
                f"season must be auto, none or a duration of 1 ms to 100 years, not {self.season!r}"
            )
        if not _between(self.min_score, math.ulp(0), 1e6):
            raise SettingsError(
                f"min_score must be above 0 and at most a million, not {self.min_score!r}"
            )
        if self.accept_after is not None and not _is_duration(self.accept_after):
            raise SettingsError(
                f"accept_after must be a duration of 1 ms to 100 years, not {self.accept_after!r}"
            )
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise SettingsError(
                f"unknown timezone {self.timezone!r}: give an IANA name, such as Europe/Berlin"
            ) from None

    def detector(self, key: str | None = None, job: str | None = None) -> Detector:
        """A new detector for one key. `key` and `job` go into its messages."""
        return Detector(key, job, self.season, self.min_score, self.accept_after, self.timezone)


def _is_duration(value: object) -> bool:
    return _between(value, _SHORTEST, _LONGEST)


def _between(value: object, low: float, high: float) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return low <= float(value) <= high
