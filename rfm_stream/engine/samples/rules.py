"""Chooses what the keys of a job of samples do with their rows."""

from functools import partial
from typing import Any

from rfm_stream.engine.samples.key_stage import KeyRules
from rfm_stream.engine.samples.models import KeyModel, SeriesModel
from rfm_stream.engine.state.stored import KeyStanding
from rfm_stream.engine.status import Status
from rfm_stream.settings import Settings
from rfm_stream.shaping.options import Shape
from rfm_stream.shaping.ticks import Timing
from rfm_stream.tasks.base import Task


def key_rules(
    task: Any, settings: Settings, shape: Shape, status: Status, *, durable: bool, live: bool
) -> KeyRules:
    """`task` is a `Task` of rows, or `Series`. Only the kernels of the one are loaded."""
    timing = Timing.of(settings.reading.shaping, shape.timed)
    rules = partial(KeyRules, timing, expiry=settings.key_expiry, durable=durable, live=live)
    if isinstance(task, Task):
        from rfm_stream.engine.samples.row_model import RowModel

        return rules(partial(RowModel, task, settings=settings, durable=durable), None)
    from rfm_stream.engine.samples.silence import Silence

    def model(key: str) -> KeyModel:
        return SeriesModel(task, key, settings.job, traced=status.observer is not None)

    def silence(standing: KeyStanding, key: str) -> Silence:
        return Silence(standing, settings.job, key, task.accept_after)

    return rules(model, silence if live and shape.timed else None)
