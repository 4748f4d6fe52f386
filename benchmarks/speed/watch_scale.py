"""python -m benchmarks.speed.watch_scale [growth|history]: how `watch` grows with samples and keys.

growth: the command on CSV files that list one key after another, at ten times the samples and at
ten times the keys. history: the engine with 1,000 keys of 20 columns and four weeks of rows.
"""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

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

START, EVERY, COLUMNS = 1_790_000_100, 300, 20
DAY = 86_400 // EVERY


def readings(chance: np.random.Generator, ticks: np.ndarray, width: int) -> np.ndarray:
    cycle = 50 + 10 * np.sin(2 * np.pi * ticks / DAY)
    return cycle[:, None] + chance.normal(size=(len(ticks), width))


class Fleet(Source):
    """Every key's samples, a few ticks at a time."""

    finite = True

    def __init__(self, keys: int, ticks: int) -> None:
        self._series = [
            SeriesName(f"h{k}", f"m{c}", "auto") for k in range(keys) for c in range(COLUMNS)
        ]
        self._ticks, self._chance = ticks, np.random.default_rng(0)
        self._at: int | None = None

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=(), shape=Shape(time=(TimeField(("time",)),)))

    def seek(self, partition: str, position: Position | None) -> None:
        self._at = 0

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._at is None:
            return [Assigned(frozenset(["input/0"]))]
        if paused or self._at == self._ticks:
            return [] if paused else [Ended()]
        width = len(self._series)
        ticks = np.arange(self._at, min(self._at + 2**17 // width + 1, self._ticks))
        self._at += len(ticks)
        times, codes = (
            (START + EVERY * ticks).repeat(width) * SECOND,
            np.tile(np.arange(width), len(ticks)),
        )
        values, positions = (
            readings(self._chance, ticks, width).ravel(),
            np.arange(len(codes)) // COLUMNS,
        )
        return [Rows("input/0", Samples(times, codes, values, positions, self._series), {})]


def history(keys: int = 1000, days: int = 28) -> None:
    tune_process()
    status, incidents = Status(), ListSink()
    settings = Settings(reading=Reading(shaping=Shaping(infer=True), missing="keep"))
    sinks = Sinks(ListSink(), incidents=incidents)
    runner.run(Series(), settings, Fleet(keys, days * DAY), State(), sinks, status)
    usage, totals = resource.getrusage(resource.RUSAGE_SELF), status.totals
    print(
        f"{keys:,} keys, {totals.samples:,} samples in {totals.rows:,} rows: peak "
        f"{usage.ru_maxrss / 1024:,.0f} MB, keys {status.held_bytes / 2**20:,.0f}; "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU; {totals.incidents.total()} incidents"
    )


def watched(folder: Path, keys: int, ticks: int) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of one run."""
    file, chance, steps = folder / "fleet.csv", np.random.default_rng(0), np.arange(ticks)
    with file.open("w") as lines:
        print("host,time", *(f"m{column}" for column in range(COLUMNS)), sep=",", file=lines)
        for key in range(keys):
            rows = np.column_stack([START + EVERY * steps, readings(chance, steps, COLUMNS)])
            np.savetxt(lines, rows, f"h{key},%d" + ",%.2f" * COLUMNS)
    command = [sys.executable, "-m", "rfm_stream", "watch", file, "--log-level", "warning"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, code, usage = os.wait4(process.pid, 0)
    assert code == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def growth() -> None:
    print("| Keys | Samples | CPU | Peak memory |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        watched(Path(folder), 20, 5000)  # compiles
        for keys, ticks in ((20, 5000), (20, 50_000), (200, 5000)):
            seconds, megabytes = watched(Path(folder), keys, ticks)
            print(f"| {keys} | {keys * ticks * COLUMNS:,} | {seconds:.1f} s | {megabytes:.0f} MB |")


if __name__ == "__main__":
    {"growth": growth, "history": history}[sys.argv[1] if sys.argv[1:] else "growth"]()
