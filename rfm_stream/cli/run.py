"""rfm-stream run"""

import sys
from typing import Any

from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, WATCHING, resolve, with_settings
from rfm_stream.errors import SettingsError


@with_settings(OPTIONS.keys() - WATCHING)
def run(**flags: Any) -> None:
    """Estimate a robust baseline of a topic, a file or standard input."""
    settings = resolve(flags)
    logs.configure(settings.log_format, settings.log_level, timed="://" in settings.source)
    if settings.to_format == "msgpack" and settings.to == "-" and sys.stdout.isatty():
        raise SettingsError("msgpack is not for a terminal: pipe it, or use --to FILE")
    from rfm_stream.cli import job, session

    job.run_job(lambda: session.build_task(settings.task, settings.reading.missing), settings)
