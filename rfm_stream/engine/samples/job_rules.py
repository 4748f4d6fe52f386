"""Works out, from a job's task and settings, the rules that the stages of its keys follow."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from rfm_stream.engine.job_task import JobTask
from rfm_stream.engine.samples.delivery import incident_sinks
from rfm_stream.engine.samples.keys.batch import KeyStage
from rfm_stream.engine.samples.keys.rules import KeyRules, ResultsWanted, SilenceRules
from rfm_stream.engine.stages import RunContext
from rfm_stream.reasons import listed
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.options import Shape
from rfm_stream.tasks.base import Task

if TYPE_CHECKING:  # only `watch` loads it
    from rfm_stream.tasks.series import Series


def key_rules(task: JobTask, shape: Shape, context: RunContext) -> KeyRules:
    settings = context.settings
    timing = Timing.of(settings.reading.shaping, shape.timed)
    timing = timing._replace(is_steady=bool(getattr(task, "curve_length", None)))
    live = not context.source.finite

    silence = None
    if live and shape.timed and not isinstance(task, Task):
        silence = SilenceRules(settings.job, task.accept_after)

    return KeyRules(
        timing=timing,
        new_judge=_judge_maker(task, shape, context),
        new_fleets=None if isinstance(task, Task) else _fleet_maker(task),
        results=_results_wanted(context),
        silence=silence,
        expiry=settings.key_expiry,
        durable=context.state.durable,
        live=live,
        warns_of_crowding=not timing.every,
        names_losses=True,
        key_name=f"the key {listed(shape.key)}",
        tries_keys=shape.timed,
    )


def _judge_maker(
    task: JobTask, shape: Shape, context: RunContext
) -> Callable[[KeyRules], KeyStage]:
    """Each stage is imported only here, so that a job loads the kernels of its own."""
    settings = context.settings
    if not isinstance(task, Task):
        from rfm_stream.engine.samples.keys.detecting import DetectionStage

        is_observed = context.status.observer is not None
        return partial(DetectionStage, task=task, job=settings.job, traced=is_observed)

    from rfm_stream.engine.samples.keys.modelling import ModelStage
    from rfm_stream.engine.samples.models.rows import RowModel

    new_model = partial(
        RowModel,
        task,
        settings=settings,
        durable=context.state.durable,
        timed=shape.timed,
        finite=context.source.finite,
    )
    return partial(ModelStage, new_model=new_model)


def _fleet_maker(task: "Series") -> Callable[[KeyRules], tuple[KeyStage, KeyStage]]:
    from rfm_stream.engine.samples.keys.fleets import fleet_stages

    return partial(fleet_stages, options=task.options)


def _results_wanted(context: RunContext) -> ResultsWanted:
    sinks = context.outbox.sinks
    is_observed = context.status.observer is not None
    reports_incidents = bool(incident_sinks(sinks))
    publishes_as_it_goes = not context.source.finite or sinks.relay is not None
    return ResultsWanted(
        on_news=reports_incidents or publishes_as_it_goes or is_observed,
        on_rows=reports_incidents and is_observed,
        on_restore=reports_incidents or is_observed,
        at_end=True,
    )
