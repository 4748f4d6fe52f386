"""The command `rfm-stream run`."""

from typing import Any

from msgspec.structs import replace

from rfm_stream import tuning
from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, SCORING, WATCHING, resolve, with_settings
from rfm_stream.errors import SettingsError
from rfm_stream.settings import ALL_WINDOWS, DEFAULT_STORE


@with_settings(OPTIONS.keys() - {*WATCHING, *SCORING})
def run(**flags: Any) -> None:
    """Estimate a robust baseline of a topic, a file or standard input."""
    settings = resolve(flags)
    logs.configure(settings.log_format, settings.log_level, timed="://" in settings.source)

    if settings.shuffle and settings.store == DEFAULT_STORE:
        settings = replace(settings, store=ALL_WINDOWS)
    if settings.changes and settings.store < tuning.LEAST_STORE:
        raise SettingsError(f"--changes needs a --store of at least {tuning.LEAST_STORE} windows")

    from rfm_stream.cli import job, session  # not at the top, so that --help is quick

    job.run_job(lambda: session.build_task(settings.task, settings.reading.missing), settings)
