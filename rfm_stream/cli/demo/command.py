"""The command `rfm-stream demo`. Its heavy imports wait until it runs, so --help is quick."""

import logging
import time
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from rfm_stream.errors import SettingsError
from rfm_stream.settings import SERIES, Settings, TaskOptions

if TYPE_CHECKING:
    from rfm_stream.engine.status import Status

_WINDOW = 1000
_STORE = 200
_END = 1_749_823_200  # of the telemetry, so that a demo without a live page is always the same
_FLEET = "fleet"
_TASKS = {
    "scatter": TaskOptions(task="scatter"),
    "location": TaskOptions(task="location", estimator="shorth"),
    "curves": TaskOptions(task="curves"),
    "clusters": TaskOptions(task="clusters", clusters=3, trim=0.25),
}
_NEXT = """In a browser:  rfm-stream demo --http 9464
On your data:  rfm-stream watch FILE.csv --report report.html
               rfm-stream run FILE.csv"""


def demo(
    context: Context,
    task: Annotated[
        str,
        Option(
            help="Only this: series or fleet (of watch), scatter, location, curves or clusters.",
            show_default="series, fleet, then scatter",
        ),
    ] = "scatter",
    http: Annotated[
        str | None,
        Option(metavar="[HOST:]PORT", help="Serve the first task's live page until stopped."),
    ] = None,
    seconds: Annotated[float, Option(help="How long the demo takes.")] = 12,
) -> None:
    """Show incidents in made-up telemetry, and robust estimates beside the classical ones."""
    known = [*_TASKS, SERIES, _FLEET]
    if task not in known:
        raise SettingsError(f"there is no task {task!r}: choose from {', '.join(known)}")
    if task == _FLEET and http is not None:
        raise SettingsError(
            "for a fleet's live page, pipe `simulate fleet --follow` into `watch - --http 9464`"
        )
    if not 0 <= seconds <= 3600:
        raise SettingsError(f"--seconds must be a number from 0 to 3600, not {seconds:g}")

    from rfm_stream.cli import session
    from rfm_stream.engine.status import Status

    task_source = context.get_parameter_source("task")
    if task_source is None or task_source.name != "DEFAULT":
        tasks = [task]
    elif http is not None:  # a part with a live page never ends, so no other could follow
        tasks = [SERIES]
    else:
        tasks = [SERIES, _FLEET, task]

    for name in tasks:
        status = Status()
        session.stop_on_signals(status)
        if name == SERIES:
            _show_incidents(http, seconds / len(tasks), status)
        elif name == _FLEET:
            from rfm_stream.cli.demo.fleet import show_fleet

            show_fleet(_END, status)
        else:
            _show_baseline(_TASKS[name], http, seconds / len(tasks), status)
        if status.stopping:
            return
    print(_NEXT)


def _show_incidents(http: str | None, seconds: float, status: "Status") -> None:
    from rfm_stream.cli.demo.console import Discard
    from rfm_stream.cli.demo.incidents import IncidentNarrator, Servers
    from rfm_stream.cli.simulate.telemetry import Telemetry
    from rfm_stream.engine import runner
    from rfm_stream.engine.output.outbox import Sinks
    from rfm_stream.engine.protocols import State
    from rfm_stream.tasks.series import Series

    settings = Settings(source="demo", task=TaskOptions(task=SERIES), http=http)
    model = Telemetry(_END if http is None else int(time.time()))
    with _serving(settings, status):
        servers = Servers(model, seconds, follow=http is not None)
        narrator = IncidentNarrator(model)
        sinks = Sinks(Discard(), incidents=narrator)
        runner.run(Series(), settings, servers, State(), sinks, status)
    if not status.stopping:
        narrator.conclude(status.totals.rows)


def _show_baseline(task: TaskOptions, http: str | None, seconds: float, status: "Status") -> None:
    from rfm_stream.cli import session
    from rfm_stream.cli.compile import compile_task
    from rfm_stream.cli.demo.baseline import Narrator, Story
    from rfm_stream.cli.demo.console import Discard
    from rfm_stream.engine import floods, runner
    from rfm_stream.engine.output.outbox import Sinks
    from rfm_stream.engine.protocols import State

    settings = Settings(
        source="demo", task=task, window=_WINDOW, store=_STORE, each=True, http=http
    )
    method = session.build_task(task)
    # A flood of outliers is warned of as a sign of a bad baseline, but these ones are planted.
    logging.getLogger(floods.__name__).setLevel(logging.ERROR)
    with _serving(settings, status):
        compile_task(method, status.touch)  # now, so that the story is told at an even pace
        story = Story(settings, seconds, repeat=http is not None)
        narrator = Narrator(story)
        runner.run(method, settings, story, State(), Sinks(narrator, Discard()), status)
    narrator.conclude(status.totals)


def _serving(settings: Settings, status: "Status") -> AbstractContextManager[object]:
    """Serve the live page for as long as the block runs, if --http asks for it."""
    if settings.http is None:
        return nullcontext()
    from rfm_stream.monitor.server import serve

    return serve(settings, status)
