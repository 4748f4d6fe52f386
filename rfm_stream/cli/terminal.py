"""Sinks that show results and incidents to a person at a terminal."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from typing import Any

from rich.console import Console
from rich.text import Text

from rfm_stream.cli.result_text import plain, result_line, result_table
from rfm_stream.engine.output.incident_text import duration, reading
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch, decode
from rfm_stream.zones import zone_of

Incident = Mapping[str, Any]


class TerminalSink(Sink):
    """Shows each result as a table. `live` results come too fast for that, and get a line each."""

    keeps = False

    def __init__(self, *, live: bool) -> None:
        self._console = Console()
        self._live = live
        self._last_live: dict[str, Any] | None = None

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for result in decode_batches(batches):
            if self._live:
                self._last_live = result
                self._console.print(result_line(result), no_wrap=True, overflow="ellipsis")
            else:
                self._console.print(result_table(result, self._console.width))

    def close(self) -> None:
        # Without keys the last result is the outcome of the whole run, so it gets its table.
        if self._last_live and self._last_live["key"] is None:
            self._console.print(result_table(self._last_live, self._console.width))


class IncidentTerminalSink(Sink):
    """Shows incidents as they open and close, with their times in the given zone."""

    keeps = False

    def __init__(self, timezone: str = "UTC") -> None:
        self._console = Console()
        self._zone = zone_of(timezone)

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for incident in incidents_by_time(batches):
            self._console.print(incident_lines(incident, self._zone), soft_wrap=True)


class SituationTerminalSink(IncidentTerminalSink):
    """Shows situations as they open, grow and close."""

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for situation in decode_batches(batches):
            self._console.print(situation_line(situation, self._zone), soft_wrap=True)


def situation_line(situation: Mapping[str, Any], zone: tzinfo) -> Text:
    when = _time_of_news(situation).astimezone(zone)
    verdict = {
        "open": plain("SITUATION", "bold white on red"),
        "grown": plain("has grown", "bold red"),
        "closed": plain("is over  ", "green"),
    }[situation["state"]]
    stamp = plain(f"{when:%Y-%m-%d %H:%M:%S %Z}", "dim")
    return Text("  ").join([stamp, verdict, plain(situation["summary"])])


def decode_batches(batches: Sequence[MessageBatch]) -> Iterator[dict[str, Any]]:
    for batch in batches:
        for message in batch.messages():
            yield decode(message)


def incidents_by_time(batches: Sequence[MessageBatch]) -> list[dict[str, Any]]:
    """Decode a checkpoint's incidents, which come key by key, and put them in the order of time."""
    return sorted(decode_batches(batches), key=_time_of_news)


def incident_lines(incident: Incident, zone: tzinfo) -> Text:
    """Describe an incident in a line. One that opens has a further line for each of its columns."""
    when = _time_of_news(incident).astimezone(zone)
    is_closed = bool(incident["closed"])
    verdict, facts = _closing(incident) if is_closed else _opening(incident)

    parts = [plain(f"{when:%Y-%m-%d %H:%M:%S %Z}", "dim"), verdict]
    if incident["key"]:
        parts.append(plain(incident["key"], "bold"))
    parts.append(plain(facts))

    lines = [Text("  ").join(parts)]
    if not is_closed:
        lines += [plain(f"    {reading(column)}") for column in incident["columns"]]
    return Text("\n").join(lines)


def _time_of_news(incident: Incident) -> datetime:
    return datetime.fromisoformat(incident["closed"] or incident["opened"])


def _opening(incident: Incident) -> tuple[Text, str]:
    """Return the verdict and the facts of an incident that opens."""
    if incident["kind"] == "silence":
        return plain("silent", "bold yellow"), "no rows arrive"
    return plain("opened", "bold red"), f"score {incident['score']:,.1f}"


def _closing(incident: Incident) -> tuple[Text, str]:
    """Return the verdict and the facts of an incident that closes."""
    opened = datetime.fromisoformat(incident["opened"])
    closed = datetime.fromisoformat(incident["closed"])
    seconds = (closed - opened).total_seconds()
    facts = f"after {duration(seconds)}" if seconds else "after one row"
    if incident["kind"] == "silence":
        facts += " of silence"
    else:
        facts += f", peak score {incident['score']:,.1f}"
    if incident.get("accepted"):
        facts += ", and is the new normal"
    return plain("closed", "green"), facts
