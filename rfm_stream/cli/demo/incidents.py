"""The demo of `watch`: its source and its sink. The engine between them is the command's own.

The detector is told nothing of what was planted. The count at the end compares the two.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from rich.text import Text

from rfm_stream.blocks import SECOND, Samples, SeriesName
from rfm_stream.cli.demo.console import DemoConsole
from rfm_stream.cli.simulate.telemetry import COLUMNS, COUNTER, EVERY, Planted, Telemetry
from rfm_stream.cli.terminal import incident_lines, incidents_by_time
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Rows, Sink, Source
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.shaping.options import KAFKA_TIME, Shape, TimeField

_PARTITION = f"{INPUT}0"
_BLOCK_TICKS = 180
_IN_TIME = 3600  # seconds after which an incident is not taken for the one that was planted
_UTC = ZoneInfo("UTC")


class Servers(Source):
    """The past within some seconds. Then, to follow the clock, each minute when it comes."""

    def __init__(self, model: Telemetry, seconds: float, *, follow: bool) -> None:
        self.finite = not follow
        self._model, self._pace = model, seconds / (model.end - model.start)
        self._blocks = self._each_block()
        self._next = next(self._blocks)
        self._began: float | None = None

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=(), shape=Shape(time=(TimeField(fields=(KAFKA_TIME,)),)))

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._began is None:
            self._began = time.monotonic()
            return [Assigned(frozenset([_PARTITION]))]
        first = self._next.times.item(0) // SECOND
        if first <= self._model.end:
            wait = self._began + (first - self._model.start) * self._pace - time.monotonic()
        elif self.finite:
            return [Ended()]
        else:
            wait = first - time.time()
        if paused or wait > 0:
            time.sleep(min(max(wait, 0.01), timeout))
            return []
        block, self._next = self._next, next(self._blocks)
        return [Rows(_PARTITION, block, {})]

    def _each_block(self) -> Iterator[Samples]:
        hosts, sent = self._model.hosts, 0
        kinds = {name: "counter" if name == COUNTER else "gauge" for name in COLUMNS}
        series = [SeriesName(host, name, kind) for host in hosts for name, kind in kinds.items()]
        for times, values in self._model.each_day():
            at = 0
            while at < len(times):
                past = (self._model.end - times.item(at)) // EVERY + 1
                ticks = min(max(past, 1), _BLOCK_TICKS, len(times) - at)
                records = ticks * len(hosts)
                yield Samples(
                    np.repeat(times[at : at + ticks] * SECOND, len(series)),
                    np.tile(np.arange(len(series)), ticks),
                    values[at : at + ticks].ravel(),
                    np.repeat(np.arange(sent, sent + records) + 1, len(COLUMNS)),
                    series,
                    records=records,
                )
                at, sent = at + ticks, sent + records


class IncidentNarrator(Sink):
    """Prints the incidents as `watch` does, each after what was planted until then."""

    keeps = False

    def __init__(self, model: Telemetry) -> None:
        self._console, self._planted = DemoConsole(), model.planted
        self._untold = list(self._planted)
        self._raised: list[Mapping[str, Any]] = []
        self._console.print("rfm-stream watch: from metrics to incidents\n", style="bold")
        self._console.print(
            f"{model.days} days of {model.host_count} made-up servers, with a daily cycle and "
            f"{len(self._planted)} planted faults.\nNo threshold is set.\n"
        )

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for incident in incidents_by_time(batches):
            if incident["state"] == "open":
                self._raised.append(incident)
                self._tell_until(_opened(incident))
            self._console.print(incident_lines(incident, _UTC))

    def conclude(self, rows: int) -> None:
        self._tell_until(np.inf)
        found = sum(any(_is_of(each, fault) for each in self._raised) for fault in self._planted)
        others = len(self._raised) - found
        self._console.print(
            f"\nIn {rows:,} rows it raised {found} of the {len(self._planted)} planted faults, "
            f"and {others or 'no'} other incident{'s' * (others > 1)}.\n"
        )

    def _tell_until(self, moment: float) -> None:
        while self._untold and self._untold[0].start <= moment:
            host, start, _, what = self._untold.pop(0)
            when = f"{datetime.fromtimestamp(start, _UTC):%Y-%m-%d %H:%M:%S %Z}"
            self._console.print(Text(f"{when}  planted on {host}: {what}", "cyan"))


def _opened(incident: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(incident["opened"]).timestamp()


def _is_of(incident: Mapping[str, Any], fault: Planted) -> bool:
    return bool(incident["key"] == fault.host) and 0 <= _opened(incident) - fault.start < _IN_TIME
