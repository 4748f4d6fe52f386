"""Results and incidents, for a person at a terminal. A user's names are never read as markup."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain
from typing import Any
from zoneinfo import ZoneInfo

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from rfm_stream.engine.output.incident_text import duration, reading
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch, decode
from rfm_stream.formats.printable import printable

_MOST_ROWS = 30
_COLUMN_CHARACTERS = 12
_COMPONENTS = 3


class TerminalSink(Sink):
    keeps = False

    def __init__(self, *, live: bool) -> None:
        """Live results come too fast for a table each, so they get a line."""
        self._console = Console()
        self._live = live
        self._last: dict[str, Any] | None = None

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for result in (decode(message) for batch in batches for message in batch.messages()):
            if self._live:
                self._last = result
                self._console.print(line(result), no_wrap=True, overflow="ellipsis")
            else:
                self._console.print(table(result, self._console.width))

    def close(self) -> None:
        if self._last and self._last["key"] is None:
            self._console.print(table(self._last, self._console.width))


class IncidentTerminalSink(Sink):
    keeps = False

    def __init__(self, timezone: str = "UTC") -> None:
        self._console, self._zone = Console(), ZoneInfo(timezone)

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for incident in incidents_by_time(batches):
            self._console.print(incident_lines(incident, self._zone), soft_wrap=True)


def incidents_by_time(batches: Sequence[MessageBatch]) -> list[dict[str, Any]]:
    """A checkpoint holds them key by key."""
    incidents = (decode(message) for batch in batches for message in batch.messages())
    return sorted(
        incidents, key=lambda each: datetime.fromisoformat(each["closed"] or each["opened"])
    )


def incident_lines(incident: Mapping[str, Any], zone: ZoneInfo) -> Text:
    """When it opens, a line and one for each column. When it closes, one line."""
    opened = datetime.fromisoformat(incident["opened"])
    closed = incident["closed"] and datetime.fromisoformat(incident["closed"])
    silent, score = incident["kind"] == "silence", incident["score"]
    if not closed:
        verdict = plain("silent", "bold yellow") if silent else plain("opened", "bold red")
        facts = "no rows arrive" if silent else f"score {score:,.1f}"
    else:
        verdict, seconds = plain("closed", "green"), (closed - opened).total_seconds()
        facts = f"after {duration(seconds)}" if seconds else "after one row"
        facts += " of silence" if silent else f", peak score {score:,.1f}"
        facts += ", and is the new normal" * bool(incident.get("accepted"))
    when = plain(f"{(closed or opened).astimezone(zone):%Y-%m-%d %H:%M:%S %Z}", "dim")
    key = [plain(incident["key"], "bold")] if incident["key"] else []
    lines = [Text("  ").join([when, verdict, *key, plain(facts)])]
    lines += [plain(f"    {reading(each)}") for each in ([] if closed else incident["columns"])]
    return Text("\n").join(lines)


def plain(text: object, style: str = "") -> Text:
    return Text(printable(str(text)), style=style)


def line(result: Mapping[str, Any]) -> Text:
    if result["task"] == "series":
        return plain(_standing(result), "yellow" * bool(result.get("incident")))
    centre = result.get("location") or result.get("mean") or [*chain(*result["centres"])]
    key = "" if result["key"] is None else f"{result['key']}  "
    verdict = "".join(f"[{each}]  " for each in _verdicts(result))
    numbers = " ".join("-" if value is None else f"{value:.5g}" for value in centre[:_MOST_ROWS])
    return plain(
        f"{key}window {result['sequence']:,}  {verdict}{numbers}", "yellow" * bool(verdict)
    )


def table(result: Mapping[str, Any], width: int) -> RenderableType:
    key = "" if result["key"] is None else f" of {result['key']}"
    if result["task"] == "series":
        title, remarks = _standing(result), []
    else:
        title = (
            f"{result['task']}{key}: {result['records']:,} rows in {result['sequence']:,} "
            f"window{'s' * (result['sequence'] > 1)}, "
            f"{result['used']:,} of {result['stored']:,} stored windows used"
        )
        remarks = [*_remarks(result), *_verdicts(result)]
    series = _series(result)
    length = len(next(iter(series.values())))
    names = result["columns"] if len(result["columns"]) == length else range(length)
    room = max(
        (width - min(max(len(str(name)) for name in names or [""]), 30)) // _COLUMN_CHARACTERS - 1,
        1,
    )
    shown = dict(list(series.items())[:room])
    grid = Table(box=None, header_style="bold")
    grid.add_column()
    for heading in shown:
        grid.add_column(plain(heading), justify="right", no_wrap=True, max_width=_COLUMN_CHARACTERS)
    for index, name in list(enumerate(names))[:_MOST_ROWS]:
        cells = ("" if each[index] is None else f"{each[index]:.5g}" for each in shown.values())
        grid.add_row(plain(name), *cells)
    remarks += [f"note: {each}" for each in result["notes"]]
    if length > _MOST_ROWS or len(shown) < len(series):
        remarks.append("not all is shown: pipe the output, or use --to FILE, for the whole result")
    return Group(plain(title, "bold"), grid, *map(plain, remarks), Text())


def _standing(result: Mapping[str, Any]) -> str:
    """Of one key of `watch`."""
    state = "learning" if result["learning"] else "normal"
    state = "in an incident" if result.get("incident") else state
    key = f"{result['key']}: " if result["key"] else ""
    return f"{key}{state}, after {result['rows']:,} rows of {len(result['columns']):,} columns"


def _series(result: Mapping[str, Any]) -> dict[str, Sequence[float | None]]:
    """Each holds a number for every column of the data."""
    if result["task"] == "series":
        return {name: result[name] for name in ("expected", "low", "high")}
    if "centres" in result:
        return {f"cluster {index}": centre for index, centre in enumerate(result["centres"])}
    if "mean" in result:
        leading = enumerate(result["components"][:_COMPONENTS], 1)
        return {"mean": result["mean"]} | {f"component {index}": each for index, each in leading}
    series = {"location": result["location"]}
    if "scatter" not in result:
        return series | {"scale": result["scale"]}
    scatter = result["scatter"]
    series["std. dev."] = [row[index] ** 0.5 for index, row in enumerate(scatter)]
    drifted = [row[index] ** 0.5 for index, row in enumerate(result["spread"])]
    if any(wide > 1.1 * own for wide, own in zip(drifted, series["std. dev."], strict=True)):
        series["with drift"] = drifted
    if "coefficients" in result:
        slopes = dict(zip(result["predictors"], result["coefficients"], strict=True))
        series["coefficient"] = [slopes.get(name) for name in result["columns"]]
    return series | {
        f"cov {name}": row for name, row in zip(result["columns"], scatter, strict=True)
    }


def _remarks(result: Mapping[str, Any]) -> Iterator[str]:
    if "intercept" in result:
        yield f"intercept {result['intercept']:.5g}"
    if "weights" in result:
        weights = " ".join(f"{weight:.3f}" for weight in result["weights"])
        yield f"weights {weights}, radius {result['radius']:.5g}"
    yield f"rows beyond a distance of {result['threshold']:.4g} are outliers"


def _verdicts(result: Mapping[str, Any]) -> Iterator[str]:
    if shift := result.get("shift"):
        yield f"shift since window {shift['since']:,} in {', '.join(shift['columns'][:3])}"
    elif result["newest"]["outlying"]:
        yield f"newest window is outlying in {', '.join(result['newest']['columns'][:3])}"
