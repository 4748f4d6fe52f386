"""The command `rfm-stream watch`."""

from functools import partial
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, SCORING, resolve, with_settings
from rfm_stream.settings import NOWHERE, SERIES, Settings, TaskOptions

if TYPE_CHECKING:
    from rfm_stream.tasks.series import Series

_FOR_RUN = {
    *TaskOptions.__struct_fields__,
    "window",
    "store",
    "shuffle",
    "outliers",
    "changes",
    "each",
}


@with_settings(OPTIONS.keys() - {*_FOR_RUN, *SCORING})
def watch(**flags: Any) -> None:
    """Learn what is usual in a topic or a file of metrics, and report the incidents."""
    settings = resolve(flags, infer=True, defaults={"to": NOWHERE})
    settings = replace(settings, task=TaskOptions(task=SERIES))
    logs.configure(settings.log_format, settings.log_level, timed="://" in settings.source)

    from rfm_stream.cli import job  # not at the top, so that --help is quick

    job.run_job(partial(_build_task, settings), settings)


def _build_task(settings: Settings) -> "Series":
    from rfm_stream.engine.samples.keys.detecting import series_task

    timezone = settings.reading.shaping.timezone
    return series_task(settings.season, settings.min_score, settings.accept_after, timezone)
