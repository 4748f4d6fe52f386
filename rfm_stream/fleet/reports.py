"""What the keys tell the stage that makes situations. It is relayed and stored as declared here."""

from collections.abc import Mapping
from typing import Any, Self

from msgspec import Struct

from rfm_stream.detection.incidents import time_of


class Enrolment(Struct, array_like=True, tag=True):
    """From this time, there is one key more with these labels, or one fewer."""

    time: int
    change: int
    labels: dict[str, str]


class Report(Struct, array_like=True, tag=True):
    """An incident as of this time. Times are microseconds."""

    time: int
    id: str
    every: int  # the length of its key's tick
    opened: int
    closed: int | None
    score: float
    weight: float  # what counts as evidence
    key: str | None
    group: str | None
    is_of_group: bool
    labels: dict[str, str]
    columns: list[str]  # as the key's peers know them. A silence has none.
    is_high: bool | None  # its first column, over what was expected

    @classmethod
    def of(
        cls, time: int, every: int, incident: Mapping[str, Any], columns: list[str], weight: float
    ) -> Self:
        first: Mapping[str, Any] = next(iter(incident["columns"]), {})
        is_known = first.get("value") is not None and first.get("expected") is not None
        return cls(
            time=time,
            id=incident["id"],
            every=every,
            opened=time_of(incident["opened"]),
            closed=time_of(incident["closed"]) if incident["closed"] else None,
            score=incident["score"],
            weight=weight,
            key=incident["key"],
            group=incident["group"],
            is_of_group=incident["scope"] == "group",
            labels=incident["labels"],
            columns=list(dict.fromkeys(columns)),
            is_high=first["value"] > first["expected"] if is_known else None,
        )
