"""The command `rfm-stream status`. Its heavy imports wait until it runs, so --help is quick."""

import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from rfm_stream.cli.options import resolve, with_settings

if TYPE_CHECKING:
    from rich.table import Table

JOB_OPTIONS = ("job", "state", "kafka_config")  # those that name a job
_TOTALS = "records", "fused", "waiting", "rejected", "lag", "daemons"
_MOST_COLUMNS_SHOWN = 30
_MOST_KEYS_SHOWN = 20


@with_settings(JOB_OPTIONS)
def status(**flags: Any) -> None:
    """Show a job's stored settings, its counts, and how far it lags."""
    settings = resolve(flags, needs_source=False)

    from rfm_stream.cli.status.counts import describe
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.status import Status

    with closing(Connectors(settings, Status())) as connectors:
        connector, address = connectors.state_home()
        report = {"job": settings.job} | describe(connector.inspect(address))

    if sys.stdout.isatty():
        _show(report)
    else:
        print(json.dumps(report))


def _show(report: Mapping[str, Any]) -> None:
    from rich.console import Console

    from rfm_stream.cli.result_text import plain

    console = Console()
    settings = [
        f"{name}={value}" for name, value in report["settings"].items() if value is not None
    ]
    console.print(plain(" ".join(settings) or "nothing has been read yet", "bold"))
    console.print(plain(f"columns: {', '.join(report['columns'][:_MOST_COLUMNS_SHOWN])}"))
    console.print(plain(", ".join(f"{name} {report[name]:,}" for name in _TOTALS)))

    keys = report["keys"]
    if report["partitions"]:
        console.print("", _table(report["partitions"]))
    if keys:
        console.print("", _table(keys[:_MOST_KEYS_SHOWN]))
    if len(keys) > _MOST_KEYS_SHOWN:
        console.print(f"{len(keys):,} keys in all: pipe the output to see them")


def _table(rows: Sequence[Mapping[str, Any]]) -> "Table":
    from rich.table import Table

    from rfm_stream.cli.result_text import plain

    headings = rows[0].keys()
    table = Table(*headings, box=None)
    for row in rows:
        table.add_row(*(plain("" if cell is None else cell) for cell in row.values()))
    return table
