"""An incident or a situation in the form of Alertmanager's API.

An alert's labels are its identity there, so they follow from its first message alone.
"""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from rfm_stream.engine.output.incident_text import is_situation, reading, summary
from rfm_stream.errors import SettingsError

Message = Mapping[str, Any]

# An alert outlives a restart of its daemon, and ends by itself if the daemon is gone for good.
ALERT_LIFETIME_SECONDS = 900.0
# Alertmanager tells nobody of an alert that ended before its group was flushed.
_LEAST_FIRING_SECONDS = 60.0
# An end that is in Alertmanager's future resolves nothing, and our clock may be ahead of its own.
_CLOCK_LEAD_SECONDS = 60.0
_USUAL_LEVEL = "warning"
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_]|^(?=[0-9])")
_LISTED_KEYS = 20


class Levels(NamedTuple):
    """The levels of --severity, each after the least score that has it."""

    steps: tuple[tuple[float, str], ...] = ()

    @classmethod
    def of(cls, texts: Sequence[str]) -> Self:
        steps = []
        for text in texts:
            name, _, number = (part.strip() for part in text.partition("="))
            try:
                score = float(number)
            except ValueError:
                score = math.nan
            if not name or not 0 <= score < math.inf:
                raise SettingsError(f"--severity is LEVEL=SCORE, as in critical=5, not {text!r}")
            steps.append((score, name))
        return cls(tuple(sorted(steps)))

    def at(self, score: float) -> str:
        reached = [name for least, name in self.steps if score >= least]
        return reached[-1] if reached else _USUAL_LEVEL


NO_LEVELS = Levels()


def alert(messages: Sequence[Message], sent: int, levels: Levels, now: float) -> dict[str, Any]:
    """Return the latest of these messages as an alert. The receiver has had `sent` of them."""
    message = messages[-1]

    # A producer's clock may be ahead, and an alert that ends before it starts is refused.
    past = now - _CLOCK_LEAD_SECONDS
    starts = min(datetime.fromisoformat(message["opened"]).timestamp(), past - 1)
    if message["state"] != "closed":
        ends = now + ALERT_LIFETIME_SECONDS
    elif sent:
        ends = past
    else:
        ends = now + _LEAST_FIRING_SECONDS

    return {
        "labels": {name: text for name, text in _labels(messages[0], levels).items() if text},
        "annotations": {name: text for name, text in _annotations(message).items() if text},
        "startsAt": datetime.fromtimestamp(starts, UTC).isoformat(),
        "endsAt": datetime.fromtimestamp(ends, UTC).isoformat(),
    }


def _labels(opening: Message, levels: Levels) -> dict[str, str | None]:
    """A label of the source that has the name of one of ours gets `exported_` before it."""
    own = _of_situation(opening) if is_situation(opening) else _of_incident(opening)
    own["severity"] = levels.at(opening.get("score") or 0.0)
    own["rfm_job"] = opening.get("job")

    labels = {}
    for name, text in opening.get("labels", {}).items():
        allowed = _NOT_IN_A_NAME.sub("_", name)
        labels[f"exported_{allowed}" if allowed in own else allowed] = text
    return labels | own


def _of_incident(opening: Message) -> dict[str, str | None]:
    labels = {
        "alertname": "RfmIncident",
        "key": opening.get("key"),
        "kind": opening["kind"],
        "incident": opening["id"],  # or the end of one would resolve the key's next
    }
    if "scope" in opening:  # one that an earlier release opened must stay the same alert
        labels["scope"] = opening["scope"]
        labels["group"] = opening["group"]
        labels["column"] = opening["columns"][0]["name"] if opening["columns"] else None
    return labels


def _of_situation(opening: Message) -> dict[str, str | None]:
    return {
        "alertname": "RfmSituation",
        "situation": opening["id"],
        "group": opening["group"],
        "column": next(iter(opening["columns"]), None),
    }


def _annotations(message: Message) -> dict[str, str | None]:
    annotations = {
        "score": None if message.get("score") is None else f"{message['score']:.3g}",
        "opened": message["opened"],
        "closed": message.get("closed"),
    }
    if not is_situation(message):
        description = "\n".join(map(reading, message["columns"]))
        return {"summary": summary(message), "description": description} | annotations

    keys = message["keys"]
    lines = [f"First: {message['first']}"] if message["first"] else []
    if len(keys) > 1:
        more = f" and {len(keys) - _LISTED_KEYS:,} more" if len(keys) > _LISTED_KEYS else ""
        lines.append(f"Keys: {', '.join(keys[:_LISTED_KEYS])}{more}")
    return {"summary": message["summary"], "description": "\n".join(lines)} | annotations
