"""The messages that tell of an incident: one when it opens, one when it closes."""

from datetime import UTC, datetime, timedelta
from typing import Any

FORMAT = 1
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def rfc3339(time: int) -> str:
    """Microseconds since the epoch as text, with a fraction only if there is one."""
    return (_EPOCH + timedelta(microseconds=int(time))).isoformat().replace("+00:00", "Z")


def time_of(text: str) -> int:
    """Undo `rfc3339`."""
    return (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1)


def incident_id(key: str | None, opened: int) -> str:
    seconds, micros = divmod(int(opened), 1_000_000)
    return f"{key or ''}/{seconds}" + (f".{micros:06}".rstrip("0") if micros else "")


def incident_message(
    job: str | None,
    key: str | None,
    kind: str,
    opened: int,
    closed: int | None,
    score: float,
    columns: list[dict[str, Any]],
) -> dict[str, Any]:
    """Times are microseconds since the epoch. Without `closed`, the incident is open."""
    return {
        "format": FORMAT,
        "job": job,
        "key": key,
        "id": incident_id(key, opened),
        "kind": kind,
        "state": "open" if closed is None else "closed",
        "opened": rfc3339(opened),
        "closed": None if closed is None else rfc3339(closed),
        "score": round(float(score), 3),
        "columns": columns,
        "scope": "key",
        "group": None,
        "labels": {},
    }
