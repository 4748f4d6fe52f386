"""rfm-stream watch"""

from typing import Any

from msgspec.structs import replace

from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, resolve, with_settings
from rfm_stream.settings import NOWHERE, SERIES, Settings, TaskOptions

_FOR_RUN = {*TaskOptions.__struct_fields__, "window", "store", "outliers", "each"}


@with_settings(OPTIONS.keys() - _FOR_RUN)
def watch(**flags: Any) -> None:
    """Learn what is usual in a topic or a file of metrics, and report the incidents."""
    settings = resolve(flags, infer=True, defaults={"to": NOWHERE})
    settings = replace(settings, task=TaskOptions(task=SERIES))
    logs.configure(settings.log_format, settings.log_level, timed="://" in settings.source)
    from rfm_stream.cli import job

    job.run_job(lambda: _task(settings), settings)


def _task(settings: Settings) -> Any:
    from rfm_stream.library.watcher import series_task

    timezone = settings.reading.shaping.timezone
    return series_task(settings.season, settings.min_score, settings.accept_after, timezone)
