"""The demo of `watch`: its source and its sink. The engine between them is the command's own.

The detector is told nothing of what was planted. The count at the end compares the two.
"""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from rich.text import Text

from rfm_stream.blocks import SECOND, Samples, SeriesName
from rfm_stream.cli.demo.console import DemoConsole
from rfm_stream.cli.simulate.telemetry import COLUMNS, COUNTER, EVERY, Planted, Telemetry
from rfm_stream.cli.terminal import Incident, incident_lines, incidents_by_time
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Rows, Sink, Source
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.shaping.options import KAFKA_TIME, Shape, TimeField

_PARTITION = f"{INPUT}0"
_BLOCK_TICKS = 180
_IN_TIME = 3600  # an incident that opens more seconds after a fault is not counted as finding it
_UTC = ZoneInfo("UTC")


class Servers(Source):
    """Gives the past within `seconds`. Then, to `follow` the clock, gives each minute in turn."""

    def __init__(self, model: Telemetry, seconds: float, *, follow: bool) -> None:
        self.finite = not follow
        self._model = model
        self._pace = seconds / (model.end - model.start)  # our seconds for one of the past
        self._blocks = self._each_block()
        self._next = next(self._blocks)
        self._began: float | None = None

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=(), shape=Shape(time=(TimeField(fields=(KAFKA_TIME,)),)))

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._began is None:
            self._began = time.monotonic()
            return [Assigned(frozenset([_PARTITION]))]

        block_time = self._next.times.item(0) // SECOND
        if block_time <= self._model.end:
            due = self._began + (block_time - self._model.start) * self._pace
            wait = due - time.monotonic()
        elif self.finite:
            return [Ended()]
        else:
            wait = block_time - time.time()
        if paused or wait > 0:
            time.sleep(min(max(wait, 0.01), timeout))
            return []

        block = self._next
        self._next = next(self._blocks)
        return [Rows(_PARTITION, block, {})]

    def _each_block(self) -> Iterator[Samples]:
        hosts = self._model.hosts
        series = [
            SeriesName(host, column, "counter" if column == COUNTER else "gauge")
            for host in hosts
            for column in COLUMNS
        ]
        sent = 0  # records, of which each host has one a tick
        for day in self._model.each_day():
            start = 0
            while start < len(day.times):
                # A block lies wholly in the past, or else is a single tick.
                past_ticks = (self._model.end - day.times.item(start)) // EVERY + 1
                ticks = min(max(past_ticks, 1), _BLOCK_TICKS, len(day.times) - start)
                end = start + ticks
                records = ticks * len(hosts)
                yield Samples(
                    times=np.repeat(day.times[start:end] * SECOND, len(series)),
                    codes=np.tile(np.arange(len(series)), ticks),
                    values=day.values[start:end].ravel(),
                    positions=np.repeat(np.arange(sent, sent + records) + 1, len(COLUMNS)),
                    series=series,
                    records=records,
                )
                start = end
                sent += records


class IncidentNarrator(Sink):
    """Prints the incidents as `watch` does, each after what was planted until then."""

    keeps = False

    def __init__(self, model: Telemetry) -> None:
        self._console = DemoConsole()
        self._planted = model.planted
        self._untold = list(self._planted)
        self._raised: list[Incident] = []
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
        """Say how the incidents compare with what was planted."""
        self._tell_until(np.inf)
        found = len([fault for fault in self._planted if self._was_raised(fault)])
        others = len(self._raised) - found
        noun = "incidents" if others > 1 else "incident"
        self._console.print(
            f"\nIn {rows:,} rows it raised {found} of the {len(self._planted)} planted faults, "
            f"and {others or 'no'} other {noun}.\n"
        )

    def _was_raised(self, fault: Planted) -> bool:
        return any(
            incident["key"] == fault.host and 0 <= _opened(incident) - fault.start < _IN_TIME
            for incident in self._raised
        )

    def _tell_until(self, moment: float) -> None:
        """Print the faults that were planted up to this time, and have not been told yet."""
        while self._untold and self._untold[0].start <= moment:
            fault = self._untold.pop(0)
            when = f"{datetime.fromtimestamp(fault.start, _UTC):%Y-%m-%d %H:%M:%S %Z}"
            self._console.print(Text(f"{when}  planted on {fault.host}: {fault.what}", "cyan"))


def _opened(incident: Incident) -> float:
    return datetime.fromisoformat(incident["opened"]).timestamp()
