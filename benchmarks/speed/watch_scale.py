"""How the time and memory of `watch` grow with its samples and keys."""

import os
import resource
import subprocess
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.speed.daemons import COMMAND
from benchmarks.tables import Table
from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import SECOND, Samples, SeriesName
from rfm_stream.cli.session import tune_process
from rfm_stream.engine import runner
from rfm_stream.engine.output.outbox import Sinks
from rfm_stream.engine.protocols import Assigned, Ended, Event, Position, Rows, Source, State
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.settings import Settings
from rfm_stream.shaping.options import Shape, Shaping, TimeField
from rfm_stream.tasks.series import Series
from tests.support.memory import ListSink

START = 1_790_000_100
EVERY = 300
COLUMNS = 20
DAY = 86_400 // EVERY  # in ticks
SAMPLES_A_POLL = 2**17


def readings(chance: np.random.Generator, ticks: Ints, width: int) -> Floats:
    """Noise around a daily cycle, with a row for each tick."""
    cycle = 50 + 10 * np.sin(2 * np.pi * ticks / DAY)
    return cycle[:, None] + chance.normal(size=(len(ticks), width))


class Fleet(Source):
    """A source that gives every key's samples, a few ticks at a time."""

    finite = True

    def __init__(self, keys: int, ticks: int) -> None:
        self._series = [
            SeriesName(f"h{key}", f"m{column}", "auto")
            for key, column in product(range(keys), range(COLUMNS))
        ]
        self._ticks = ticks
        self._chance = np.random.default_rng(0)
        self._at: int | None = None

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=(), shape=Shape(time=(TimeField(("time",)),)))

    def seek(self, partition: str, position: Position | None) -> None:
        self._at = 0

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._at is None:
            return [Assigned(frozenset(["input/0"]))]
        if paused:
            return []
        if self._at == self._ticks:
            return [Ended()]

        width = len(self._series)
        end = min(self._at + SAMPLES_A_POLL // width + 1, self._ticks)
        ticks = np.arange(self._at, end)
        self._at = end

        times = (START + EVERY * ticks).repeat(width) * SECOND
        codes = np.tile(np.arange(width), len(ticks))
        values = readings(self._chance, ticks, width).ravel()
        positions = np.arange(len(codes)) // COLUMNS
        return [Rows("input/0", Samples(times, codes, values, positions, self._series), {})]


def _cpu_and_peak(usage: resource.struct_rusage) -> tuple[str, str]:
    return f"{usage.ru_utime + usage.ru_stime:.1f} s", f"{usage.ru_maxrss / 1024:,.0f} MB"


def history(keys: int = 1000, days: int = 28) -> Table:
    """The engine alone, in this process, on four weeks of many keys."""
    yield "Keys", "Samples", "Rows", "Incidents", "CPU", "Peak memory", "Held by the keys"
    tune_process()
    status = Status()
    settings = Settings(reading=Reading(shaping=Shaping(infer=True), missing="keep"))
    sinks = Sinks(ListSink(), incidents=ListSink())
    runner.run(Series(), settings, Fleet(keys, days * DAY), State(), sinks, status)

    totals = status.totals
    yield (
        keys,
        totals.samples,
        totals.rows,
        totals.incidents.total(),
        *_cpu_and_peak(resource.getrusage(resource.RUSAGE_SELF)),
        f"{status.held_bytes / 2**20:,.0f} MB",
    )


def _write_fleet(file: Path, keys: int, tick_count: int) -> None:
    """Write a CSV file that lists one key after another, so that `watch` has to sort it."""
    chance = np.random.default_rng(0)
    ticks = np.arange(tick_count)
    with file.open("w") as lines:
        print("host,time", *(f"m{column}" for column in range(COLUMNS)), sep=",", file=lines)
        for key in range(keys):
            rows = np.column_stack([START + EVERY * ticks, readings(chance, ticks, COLUMNS)])
            np.savetxt(lines, rows, f"h{key},%d" + ",%.2f" * COLUMNS)


def _watch(file: Path) -> resource.struct_rusage:
    command = [*COMMAND, "watch", file, "--log-level", "warning"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, code, usage = os.wait4(process.pid, 0)
    assert code == 0
    return usage


def growth() -> Table:
    """The command on a file, then on ten times the samples, then on ten times the keys."""
    yield "Keys", "Samples", "CPU", "Peak memory"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "fleet.csv")
        _write_fleet(file, 20, 5000)
        _watch(file)  # compiles
        for keys, ticks in ((20, 5000), (20, 50_000), (200, 5000)):
            _write_fleet(file, keys, ticks)
            yield keys, keys * ticks * COLUMNS, *_cpu_and_peak(_watch(file))
