"""rfm-stream status"""

import json
import sys
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from rfm_stream.cli.options import resolve, with_settings

JOB_OPTIONS = ("job", "state", "kafka_config")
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
    from rich.table import Table

    from rfm_stream.cli.terminal import plain

    console = Console()
    kept = (f"{name}={value}" for name, value in report["settings"].items() if value is not None)
    console.print(plain(" ".join(kept) or "nothing has been read yet", "bold"))
    console.print(plain(f"columns: {', '.join(report['columns'][:30])}"))
    totals = "records", "fused", "waiting", "rejected", "lag", "daemons"
    console.print(plain(", ".join(f"{name} {report[name]:,}" for name in totals)))
    for rows in (report["partitions"], report["keys"][:_MOST_KEYS_SHOWN]):
        if rows:
            table = Table(*rows[0], box=None)
            for row in rows:
                table.add_row(*(plain("" if each is None else each) for each in row.values()))
            console.print("", table)
    if len(report["keys"]) > _MOST_KEYS_SHOWN:
        console.print(f"{len(report['keys']):,} keys in all: pipe the output to see them")
