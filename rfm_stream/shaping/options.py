"""How records become samples and rows. Light to import."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from rfm_stream.errors import SettingsError

KAFKA_TIME, NO_TIME = "@timestamp", "none"
_UNITS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_PART = re.compile(r"(\d+\.?\d*|\.\d+) ?(ms|min|[smhdw]|$) ?")
_LONGEST = 100 * 365 * 86_400


class Shaping(Struct, frozen=True, kw_only=True):
    """Each described field is also a flag, an RFM_* variable and a key of the TOML file."""

    time: Annotated[
        str | None,
        Meta(description="The field with the event time; @timestamp is Kafka's; or none."),
    ] = None
    every: Annotated[
        str | None, Meta(description="The length of a tick, such as 10s. Default: each key's own.")
    ] = None
    grace: Annotated[
        str | None, Meta(description="How long a tick waits for samples that are out of order.")
    ] = None
    timezone: Annotated[str, Meta(description="For seasons, and for times that name no zone.")] = (
        "UTC"
    )
    names: Annotated[
        tuple[str, ...] | None, Meta(description="Fields whose texts name a series.")
    ] = None
    values: Annotated[
        tuple[str, ...] | None, Meta(description="Fields that hold the values of a series.")
    ] = None
    explode: Annotated[str | None, Meta(description="An array whose items are each a record.")] = (
        None
    )
    where: Annotated[
        tuple[str, ...] | None,
        Meta(
            description="Read only records with FIELD=PATTERN or FIELD!=PATTERN. Repeat for more.",
            extra={"whole": True},
        ),
    ] = None
    counters: Annotated[
        tuple[str, ...] | None,
        Meta(description="Patterns of cumulative columns, which become rates; or none."),
    ] = None
    angles: Annotated[
        tuple[str, ...] | None,
        Meta(description="Patterns of columns in degrees, where 359 is next to 0."),
    ] = None
    infer: bool = False  # work out whatever is not given


class Shape(Struct, frozen=True, kw_only=True):
    """How a job's records become samples. Kept with its state, so a new field needs a default."""


def seconds_of(flag: str, duration: str | float) -> float:
    """
    >>> seconds_of("--every", "1h30m"), seconds_of("--every", "0.5"), seconds_of("--every", 60)
    (5400.0, 0.5, 60.0)
    """
    text = str(duration).strip().lower()
    parts = list(_PART.finditer(text))
    if parts and "".join(part[0] for part in parts) == text:
        seconds = sum(float(part[1]) * _UNITS[part[2] or "s"] for part in parts)
        if seconds <= _LONGEST:
            return seconds
    raise SettingsError(f"{flag} is a duration such as 500ms, 10s, 5m, 2h or 1d, not {duration!r}")
