"""The command `rfm-stream inspect`. Its heavy imports wait until it runs, so --help is quick."""

import json
import sys
from contextlib import closing
from typing import Annotated, Any

import typer
from msgspec.structs import replace

from rfm_stream.cli import logs
from rfm_stream.cli.options import READING, resolve, with_settings

_FIRST_RECORDS = 20_000


@with_settings([*READING, "from", "kafka_config", "log_format", "log_level"])
def inspect(
    rows: Annotated[
        bool, typer.Option("--rows", help="Print every row of the source, as JSON when piped.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    records: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many records to look at, without --rows.")
    ] = _FIRST_RECORDS,
    **flags: Any,
) -> None:
    """Show how a source will be read: its time, keys, columns and cadence. Changes nothing."""
    settings = resolve(flags, infer=True)
    # A few records are read in Python sooner than a kernel is loaded, let alone compiled.
    shaping = replace(settings.reading.shaping, compiled=False)
    reading = replace(settings.reading, shaping=shaping)
    # From the latest offset there is nothing to read yet, so that waits for what comes.
    settings = replace(settings, reading=reading, until_end=settings.start != "latest")
    logs.configure(settings.log_format, settings.log_level)

    from rfm_stream.cli import session
    from rfm_stream.cli.inspect import display
    from rfm_stream.cli.inspect.findings import findings
    from rfm_stream.cli.inspect.reading import Inspection
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.status import Status

    status = Status()
    session.stop_on_signals(status)
    with (
        closing(Connectors(settings, status)) as connectors,
        closing(connectors.of(settings.source).source(settings.source)) as source,
    ):
        inspection = Inspection(source, reading, status, limit=None if rows else records)
        if not inspection.begin():
            return
        if rows:
            display.print_rows(inspection.rows(), as_text=sys.stdout.isatty() and not as_json)
            inspection.log_counts()
        elif as_json:
            print(json.dumps(findings(inspection, settings)))
        else:
            display.print_findings(findings(inspection, settings))
