"""How records become samples and rows. Light to import.

`Shaping` is what the user asked for. `Shape` is what was settled from that and from the first
records, and a job keeps it so that it reads its records in the same way after a restart.
"""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from rfm_stream.errors import SettingsError

KAFKA_TIME = "@timestamp"
KAFKA_KEY = "@key"
OWN_NAME = "@name"  # the field in which an entry of one of `Shape.maps` has its name
STEM = "@stem"  # of the key, as a part of its group's name
AUTOMATIC = "auto"  # what --group says to have the groups of a stored job inferred
NOTHING = "none"  # what an option says for no field at all
NO_TIME = NOTHING

_SECONDS_IN = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_PART = re.compile(r"(?P<count>\d+\.?\d*|\.\d+) ?(?P<unit>ms|min|[smhdw]|$) ?")
_LONGEST = 100 * 365 * 86_400


class Shaping(Struct, frozen=True, kw_only=True):
    """Each described field is also a flag, an RFM_* variable and a key of the TOML file.

    In `extra`, "joined" lets an option be repeated, and joins its values with commas. "whole" keeps
    a value from being split at its commas.
    """

    time: Annotated[
        str | None,
        Meta(
            description="The field with the event time, or DATE,TIME; @timestamp is Kafka's; none.",
            extra={"joined": True},
        ),
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        Meta(description="How to read a date such as 01/02/2026."),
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
    explode: Annotated[
        str | None,
        Meta(description="Arrays whose items are each a record; or none.", extra={"joined": True}),
    ] = None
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
    group: Annotated[
        str | None,
        Meta(
            description="Fields that name the keys that do the same job; @stem; auto; or none.",
            extra={"joined": True},
        ),
    ] = None
    infer: bool = False  # work out whatever is not given, as `watch` and `inspect` do
    compiled: bool = True  # False for a quick look, which should wait for no kernel


class TimeField(Struct, frozen=True):
    """Where a record has its time, and how that is written."""

    fields: tuple[str, ...]  # one; or a date and a time; or a year, a month, a day and so on
    unit: str = "epoch"  # what a number there counts: see `times`
    order: str = ""  # of day, month and year, where a date's spelling does not show it


class Shape(Struct, frozen=True, kw_only=True):
    """How a job's records become samples. Kept with its state, so a new field needs a default.

    A field is named by its path, with dots. In `names`, `values` and `ignored`, * is any text.
    """

    version: int = 1  # a stored shape of a later version is refused
    producer: str = "records"  # the program that wrote them, as a key of `PRODUCERS`
    # A record's time is the first of these that it has. With none, its position stands in.
    time: tuple[TimeField, ...] = ()
    key: tuple[str, ...] = ()
    other_keys: tuple[tuple[str, ...], ...] = ()  # for a record without it: the first that it has
    needs_key: bool = True  # or else a record without one has the empty key
    names: tuple[str, ...] = ()
    spelt_out: tuple[str, ...] = ()  # names whose label is their whole path, as its end is in doubt
    values: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    quality: tuple[str, ...] = ()  # fields that say whether the value beside them is good
    good_quality: int = 0  # 0 for OPC UA, 192 for OPC DA
    is_open: bool = True  # whether a field that is in no list above is judged by its name
    has_states: bool = False  # whether text in place of a value is usual, and so no fault
    # Arrays of objects are read an item at a time, except those read by place or as labels.
    exploded: tuple[str, ...] = ()
    vectors: tuple[str, ...] = ()  # by place: the items become the fields `path.0`, `path.1`, ...
    label_arrays: tuple[str, ...] = ()  # as labels: an item is like {"key": "env", "value": "prod"}
    maps: tuple[str, ...] = ()  # objects with a field for each device, by their fields' prefix
    decimal: str = ""  # see `numerals`
    counter_kind: str = "counter"  # what a series is that its producer calls a counter
    labels: tuple[str, ...] = ()  # fields that say something of the key, such as its zone
    group: tuple[str, ...] = ()  # fields whose texts name the key's group. One may be `STEM`.
    asked_group: str | None = None  # the --group that those follow from, if any

    @property
    def timed(self) -> bool:
        """False where a record's position stands for its time."""
        return bool(self.time)


def seconds_of(flag: str, duration: str | float) -> float:
    """The seconds in a duration. `flag` is the option that an error names.

    >>> seconds_of("--every", "1h30m"), seconds_of("--every", "0.5"), seconds_of("--every", 60)
    (5400.0, 0.5, 60.0)
    """
    text = str(duration).strip().lower()
    parts = list(_PART.finditer(text))
    if parts and "".join(part.group() for part in parts) == text:
        seconds = sum(float(part["count"]) * _SECONDS_IN[part["unit"] or "s"] for part in parts)
        if seconds <= _LONGEST:
            return seconds
    raise SettingsError(f"{flag} is a duration such as 500ms, 10s, 5m, 2h or 1d, not {duration!r}")
