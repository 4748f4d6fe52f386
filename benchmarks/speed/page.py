"""The rows of docs/speed.md: how a measurement is written, and how it is put into the page.

Each table of the page stands between the comments `<!-- NAME -->` and `<!-- end of NAME -->`.
"""

import os
import platform
import re
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed.engine import Start
from benchmarks.speed.kafka_jobs import Measured
from benchmarks.speed.timing import Ratio
from benchmarks.tables import markdown_row, markdown_rule

PAGE = Path(__file__).parents[2] / "docs/speed.md"


class PageTable(NamedTuple):
    headings: str
    naming_cells: int = 1  # a new row replaces the one that begins with so many equal cells


TABLES = {
    "jobs": PageTable(
        "Job | Bytes | Records a second | Wall | CPU | Loop's wall | Loop's CPU "
        "| Ratio, wall | Ratio, CPU | Socket | The loop decodes with"
    ),
    "conditions": PageTable("Condition | Records a second | Wall | CPU | Of the first job's rate"),
    "start": PageTable("Work | Seconds | The imports alone | Times as long"),
    "live": PageTable("What | Measured"),
    "peers": PageTable("Work | Peer | Ours | Peer's | Ratio", naming_cells=2),
    "machine": PageTable("Machine | Cores | Memory | System", naming_cells=0),
}


class Row(NamedTuple):
    table: str
    cells: tuple[str, ...]
    missed: float | None = None  # the target, if the row falls short of it

    def __str__(self) -> str:
        return markdown_row(self.cells)


def job_row(measured: Measured) -> Row:
    job = measured.job
    ours = measured.ours
    missed = job.target if measured.times < job.target else None
    our_cells = (f"{_three_digits(1e6 / ours.wall):,.0f}", f"{ours.wall:.2f}", f"{ours.cpu:.2f}")
    if measured.socket is None:
        return Row("conditions", (job.title, *our_cells, f"{measured.times:.0%}"), missed)

    cells = (
        job.title,
        f"{measured.record_bytes:,.0f}",
        *our_cells,
        f"{measured.peer.wall:.2f}",
        f"{measured.peer.cpu:.2f}",
        f"**{measured.times:.2f}**",
        f"{measured.peer.cpu / ours.cpu:.2f}",
        f"{measured.socket.wall:.3f}",
        job.library,
    )
    return Row("jobs", cells, missed)


def peer_row(ratio: Ratio) -> Row:
    scale = 1
    unit = ratio.unit
    if unit == "s" and ratio.ours < 0.1:
        scale = 1000
        unit = "ms"
    cells = (
        ratio.work,
        ratio.peer,
        f"{_three_digits(scale * ratio.ours):,g} {unit}",
        f"{_three_digits(scale * ratio.theirs):,g} {unit}",
        f"{_three_digits(ratio.times):,g}",
    )
    return Row("peers", cells, ratio.target if ratio.times < ratio.target else None)


def start_row(start: Start) -> Row:
    times = start.seconds / start.imports
    cells = (start.work, f"{start.seconds:.1f}", f"{start.imports:.2f}", f"{times:.1f}")
    return Row("start", cells, start.most_times if times > start.most_times else None)


def write(row: Row) -> None:
    """Put a row into the page, along with the machine that it was measured on."""
    text = _with_row(PAGE.read_text(), row)
    PAGE.write_text(_with_row(text, _machine_row()))


def _three_digits(number: float) -> float:
    return float(f"{number:.3g}")


def _machine_row() -> Row:
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    system = f"{platform.system()}, Python {platform.python_version()}"
    return Row("machine", (_processor(), str(os.cpu_count()), memory, system))


def _processor() -> str:
    facts = Path("/proc/cpuinfo")
    if facts.exists():
        model = re.search(r"model name\s*: (.*)", facts.read_text())
        if model:
            return model[1]
    return platform.machine()


def _with_row(text: str, row: Row) -> str:
    table = TABLES[row.table]
    opening = f"<!-- {row.table} -->\n"
    closing = f"\n<!-- end of {row.table} -->"
    before, rest = text.split(opening)
    old_table, after = rest.split(closing)

    lines = {}
    for line in old_table.strip().split("\n")[2:]:  # past the headings and their rule
        cells = line.removeprefix("| ").split(" | ")
        lines[tuple(cells[: table.naming_cells])] = line
    lines[row.cells[: table.naming_cells]] = str(row)

    headings = table.headings.split(" | ")
    new_table = [markdown_row(headings), markdown_rule(len(headings)), *lines.values()]
    return "\n".join([before + opening, *new_table, closing]) + after
