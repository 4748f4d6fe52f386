"""rfm-stream demo"""

from contextlib import ExitStack
from typing import Annotated

from typer import Option

from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings, TaskOptions

_WINDOW = 1000
_STORE = 200
_TASKS = {
    "scatter": TaskOptions(task="scatter"),
    "location": TaskOptions(task="location", estimator="shorth"),
    "curves": TaskOptions(task="curves"),
    "clusters": TaskOptions(task="clusters", clusters=3, trim=0.25, fusion_trim=0.3),
}


def demo(
    task: Annotated[str, Option(help="scatter, location, curves or clusters.")] = "scatter",
    http: Annotated[
        str | None,
        Option(metavar="[HOST:]PORT", help="Serve the live page, and repeat until stopped."),
    ] = None,
    seconds: Annotated[float, Option(help="How long the demo takes.")] = 12,
) -> None:
    """Show the robust estimate beside the classical one, as outliers and bursts arrive."""
    if task not in _TASKS:
        raise SettingsError(f"there is no task {task!r}: choose from {', '.join(_TASKS)}")
    if not 0 <= seconds <= 3600:
        raise SettingsError(f"--seconds must be a number from 0 to 3600, not {seconds:g}")
    from rfm_stream.cli import session
    from rfm_stream.cli.compile import compile_task
    from rfm_stream.cli.demo.story import Discard, Narrator, Story
    from rfm_stream.engine import runner
    from rfm_stream.engine.output.outbox import Sinks
    from rfm_stream.engine.protocols import State
    from rfm_stream.engine.status import Status

    settings = Settings(
        source="demo", task=_TASKS[task], window=_WINDOW, store=_STORE, each=True, http=http
    )
    status, method = Status(), session.build_task(settings.task)
    with ExitStack() as stack:
        if http is not None:
            from rfm_stream.monitor.server import serve

            stack.enter_context(serve(settings, status))
        compile_task(method, status.touch)  # now, so that the story is told at an even pace
        session.stop_on_signals(status)
        story = Story(settings, seconds, repeat=http is not None)
        narrator = Narrator(story)
        runner.run(method, settings, story, State(), Sinks(narrator, Discard()), status)
    narrator.conclude(status.totals)
