"""What groups cost, and whether a job stays flat while its pods come and go."""

import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.speed.daemons import COMMAND
from benchmarks.tables import Table
from rfm_connectors.sqlite import SqliteState
from rfm_stream.blocks import AUTO, SECOND, Membership, Samples, SeriesName
from rfm_stream.cli.simulate.fleet import COLUMNS, Fleet
from rfm_stream.cli.simulate.producers import RENDERINGS, of_fleet
from rfm_stream.engine import runner
from rfm_stream.engine.output.outbox import Sinks
from rfm_stream.engine.protocols import Assigned, Ended, Event, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.settings import SERIES, Settings, TaskOptions
from rfm_stream.shaping.options import Shape, Shaping, TimeField
from rfm_stream.tasks.series import Series
from tests.support.memory import ListSink

END = 1_796_133_600
TURNS = 3
LIVE_TICKS = 120
MINUTES_A_DAY = 1440


def _csv_by_minute(model: Fleet) -> Iterator[str]:
    table = RENDERINGS["table"]
    yield ",".join(table.fields) + "\n"
    for due in of_fleet(model, table):
        yield "".join(",".join(map(str, row)) + "\n" for row in due.rows)


def _cpu_of_backlog(file: Path, group: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [*COMMAND, "watch", file, "--group", group, "--log-level", "error"]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


class Live(Source):
    """Five hours of history, and then one tick for each checkpoint, as a caught-up job has it."""

    def __init__(self, model: Fleet, size: int, status: Status) -> None:
        self._status = status
        hours = list(islice(model.each_hour(), 5 + LIVE_TICKS // 60))
        self._times = SECOND * np.concatenate([hour.times for hour in hours])
        self._values = np.concatenate([hour.values for hour in hours])
        self._series = []
        for number, pod in enumerate(sorted(hours[0].pods, key=lambda pod: pod.service)):
            group = f"group{number // size}" if size else ""
            membership = Membership(group, (("node", pod.node), ("zone", pod.zone)))
            self._series += [SeriesName(pod.name, name, AUTO, membership) for name in COLUMNS]
        by_service = np.argsort([pod.service for pod in hours[0].pods], kind="stable")
        self._values = self._values[:, by_service]
        self._at = -1
        self.began = 0.0  # the CPU time at the end of the history

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=(), shape=Shape(time=(TimeField(("time",)),)))

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        width = len(self._series)
        history = len(self._times) - LIVE_TICKS
        if self._at < 0:
            self._at = 0
            return [Assigned(frozenset(["input/0"]))]
        if paused or self._status.totals.samples < self._at * width:
            time.sleep(timeout if timeout < 0.1 else 0.001)
            return []
        if self._at == len(self._times):
            return [Ended()]
        if self._at == history:
            self.began = time.process_time()

        ticks = slice(self._at, max(self._at + 1, history))
        self._at = ticks.stop
        times = self._times[ticks].repeat(width)
        codes = np.arange(len(times)) % width
        block = Samples(times, codes, self._values[ticks].ravel(), codes, self._series)
        return [Rows("input/0", block, {})]


def _cpu_live(model: Fleet, size: int) -> float:
    status = Status()
    reading = Reading(shaping=Shaping(infer=True), missing="keep")
    settings = Settings(task=TaskOptions(task=SERIES), reading=reading, interval=0)
    source = Live(model, size, status)
    with tempfile.TemporaryDirectory() as folder, closing(SqliteState(Path(folder, "s"))) as state:
        runner.run(
            Series(), settings, source, state, Sinks(ListSink(), incidents=ListSink()), status
        )
    return time.process_time() - source.began


def cost() -> Table:
    """The CPU time with groups over that with `--group none`, as the median of some turns."""
    yield "Job", "Without groups", "With groups", "Ratio"

    def row(job: str, turns: list[tuple[float, float]]) -> Sequence[object]:
        alone, grouped = (statistics.median(each) for each in zip(*turns, strict=True))
        return job, f"{alone:.1f} s", f"{grouped:.1f} s", f"{grouped / alone:.2f}"

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "fleet.csv")
        for pods, days in ((120, 14), (1000, 2)):
            with file.open("w") as text:
                text.writelines(_csv_by_minute(Fleet(END, "quiet", days, pods)))
            turns = [
                (_cpu_of_backlog(file, "none"), _cpu_of_backlog(file, "auto")) for _ in range(TURNS)
            ]
            yield row(f"A backlog of {days} days, {pods:,} pods of 8 services", turns)

    model = Fleet(END, "quiet")
    for size in (15, 3, 1):
        turns = [(_cpu_live(model, 0), _cpu_live(model, size)) for _ in range(TURNS)]
        yield row(f"Live with a state file, 120 pods in groups of {size}", turns)


def churn() -> Table:
    """A week through a pipe into one daemon with a state file. 1,000 pods each live an hour."""
    yield "Day", "Pods so far", "Memory", "State", "Situations"
    minutes = _csv_by_minute(Fleet(END, "churn", days=7, pod_count=1000))
    with tempfile.TemporaryDirectory() as folder:
        state, situations = Path(folder, "state"), Path(folder, "situations")
        flags = ["--state", state, "--situations", situations, "--log-level", "error"]
        command = [*COMMAND, "watch", "-", "--format", "csv", *flags]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as daemon:
            assert daemon.stdin
            for day in range(1, 8):
                # An hour at a time, since what is read ahead would count as memory.
                for _ in range(24):
                    daemon.stdin.write("".join(islice(minutes, 60)).encode())
                    daemon.stdin.flush()
                    _wait_until_idle(daemon.pid)
                pages = situations.read_text().count('"state":"open"')
                yield day, 24_000 * day, _memory(daemon.pid), _stored(state), pages


def _wait_until_idle(pid: int) -> None:
    def busy_ticks() -> int:
        return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))

    before = -100
    while (now := busy_ticks()) - before > 5:
        before = now
        time.sleep(0.2)


def _memory(pid: int) -> str:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return f"{pages * resource.getpagesize() / 2**20:,.0f} MB"


def _stored(state: Path) -> str:
    return f"{state.stat().st_size / 2**20:,.0f} MB"
