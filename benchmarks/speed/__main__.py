"""python -m benchmarks.speed [NAME ...]: the tables of docs/speed.md. Run nothing else meanwhile.

Each row is printed as it is measured. A row that fails is named, and the others go on.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed import engine as engine_speed
from benchmarks.speed import kafka_jobs as kafka_speed
from benchmarks.speed import live as live_speed
from benchmarks.speed import scatter as scatter_speed
from benchmarks.speed import shapes as shapes_speed
from benchmarks.speed.bench import running_bench
from benchmarks.speed.daemons import COMMAND
from benchmarks.speed.timing import Ratio

PAGE = Path(__file__).parents[2] / "docs/speed.md"
PARTS = ("start", "live", "estimators", "files")
ON_REQUEST = ("frameworks",)  # it installs Quix Streams, and takes two minutes
HEADINGS = {
    "jobs": "Job | Bytes | Records a second | Wall | CPU | Loop's wall | Loop's CPU "
    "| Ratio, wall | Ratio, CPU | Socket | The loop decodes with",
    "conditions": "Condition | Records a second | Wall | CPU | Of the first job's rate",
    "start": "Work | Seconds | The imports alone | Times as long",
    "live": "What | Measured",
    "peers": "Work | Peer | Ours | Peer's | Ratio",
    "machine": "Machine | Cores | Memory | System",
}


class Row(NamedTuple):
    table: str
    cells: tuple[str, ...]
    missed: float | None = None  # the target, if the row falls short of it

    def __str__(self) -> str:
        return f"| {' | '.join(self.cells)} |"


def _job_row(found: kafka_speed.Measured) -> Row:
    job, size, ours, peer, socket = found
    missed = job.target if found.times < job.target else None
    own = f"{float(f'{1e6 / ours.wall:.3g}'):,.0f}", f"{ours.wall:.2f}", f"{ours.cpu:.2f}"
    if socket is None:
        return Row("conditions", (job.title, *own, f"{found.times:.0%}"), missed)
    theirs = f"{peer.wall:.2f}", f"{peer.cpu:.2f}"
    ratios = f"**{found.times:.2f}**", f"{peer.cpu / ours.cpu:.2f}"
    cells = job.title, f"{size:,.0f}", *own, *theirs, *ratios, f"{socket.wall:.3f}", job.library
    return Row("jobs", cells, missed)


def _peer_rows(ratios: Iterable[Ratio]) -> Iterator[Row]:
    for each in ratios:
        scale, unit = (1000, "ms") if each.unit == "s" and each.ours < 0.1 else (1, each.unit)
        costs = (f"{float(f'{scale * cost:.3g}'):,g} {unit}" for cost in (each.ours, each.theirs))
        times = f"{float(f'{each.times:.3g}'):,g}"
        missed = each.target if each.times < each.target else None
        yield Row("peers", (each.work, each.peer, *costs, times), missed)


def _start_rows(path: Path | None) -> Iterator[Row]:
    for work, ours, imports, most in engine_speed.starts(path):
        cells = work, f"{ours:.1f}", f"{imports:.2f}", f"{ours / imports:.1f}"
        yield Row("start", cells, most if ours / imports > most else None)


def _machine() -> Row:
    facts = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", facts.read_text() if facts.exists() else "")
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    system = f"{platform.system()}, Python {platform.python_version()}"
    return Row(
        "machine", (model[1] if model else platform.machine(), str(os.cpu_count()), memory, system)
    )


def written(page: str, row: Row) -> str:
    """With this row between its table's markers, in place of any that measured the same."""
    opening, closing = f"<!-- {row.table} -->\n", f"\n<!-- end of {row.table} -->"
    before, rest = page.split(opening)
    table, after = rest.split(closing)
    naming = {"peers": 2, "machine": 0}.get(row.table, 1)  # how many cells name a row
    lines = {tuple(line[2:].split(" | ")[:naming]): line for line in table.strip().split("\n")[2:]}
    lines[row.cells[:naming]] = str(row)
    heading = HEADINGS[row.table]
    top = f"| {heading} |", "|---" * (heading.count("|") + 1) + "|"
    return "\n".join([before + opening, *top, *lines.values(), closing]) + after


def main() -> None:
    usual = [*kafka_speed.JOBS, *PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join([*usual, *ON_REQUEST])}")
    parser.add_argument("--write", action="store_true", help="put the rows into docs/speed.md")
    parser.add_argument("--scale", type=float, default=1, help="times the usual number of records")
    parser.add_argument("--turns", type=int, default=3, help="that each Kafka job and peer takes")
    parser.add_argument("--file", type=Path, help="a CSV file for `start`, in place of a made one")
    given = parser.parse_args()
    names, scale, failed = given.names or usual, given.scale, False
    if unknown := set(names) - {*usual, *ON_REQUEST}:
        parser.error(f"there is no row {', '.join(unknown)}")
    subprocess.run([*COMMAND, "compile"], check=True, capture_output=True)
    with ExitStack() as stack:
        bench = cache(lambda: stack.enter_context(running_bench()))

        def jobs(group: list[str]) -> Iterator[Row]:
            return map(_job_row, kafka_speed.measure(bench(), group, scale, given.turns))

        def alone(rows: Callable[[], Iterable[Row]]) -> Iterable[Row]:
            stack.close()  # even an idle broker takes a little
            return rows()

        parts: dict[str, Callable[[], Iterable[Row]]] = {
            **{group[0]: partial(jobs, group) for group in kafka_speed.groups(names)},
            "live": lambda: (Row("live", each) for each in live_speed.measure(bench(), scale)),
            "frameworks": lambda: _peer_rows(live_speed.frameworks(bench(), scale)),
            "start": partial(alone, partial(_start_rows, given.file)),
            "estimators": partial(
                alone, lambda: _peer_rows([*scatter_speed.measure(), *shapes_speed.measure()])
            ),
            "files": partial(alone, lambda: _peer_rows(engine_speed.files(scale))),
        }
        for name in (each for each in parts if each in names):
            try:
                for row in parts[name]():
                    print(row, f"MISSED {row.missed:g}" if row.missed else "", flush=True)
                    if given.write:
                        PAGE.write_text(written(written(PAGE.read_text(), row), _machine()))
            except Exception:
                print(f"{name} FAILED\n{traceback.format_exc()}", file=sys.stderr)
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
