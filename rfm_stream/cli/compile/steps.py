"""A kernel is compiled when it is first called, so these put a little data through every path that
calls one. A test checks that none is left out."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rfm_stream.arrays import Floats
    from rfm_stream.engine.bound_task import BoundTask, Stream
    from rfm_stream.tasks.base import Task

_WINDOW = 60
_WINDOWS = 20  # enough to look for a shift
_SHORT, _LONG = 3, 256  # long curves are stored in another form
_SERIES_ROWS = 3000  # of ten minutes each: enough to learn a weekly season


def every_step() -> Iterator[tuple[str, Callable[[], None]]]:
    """By name. Each can be pickled, for another process to take."""
    from rfm_stream.engine.connectors import installed
    from rfm_stream.engine.protocols import Connector
    from rfm_stream.formats import compiling as rows
    from rfm_stream.formats.samples import compiling as samples
    from rfm_stream.tasks.registry import TASKS, task_class

    for name in TASKS:
        kind = task_class(name)
        options = {field.name for field in fields(kind)}
        widths = (1, _SHORT, _LONG) if "curve_length" in options else (1, _SHORT)
        variants = [{"estimator": each} for each in getattr(kind, "estimators", ())]
        for variant in [{}, *variants[1:], {"fusion": "deepest40"}, {"missing": "keep"}]:
            if variant.keys() <= options:
                flags = "".join(f" --{option} {value}" for option, value in variant.items())
                yield f"--task {name}{flags}", partial(_compile_widths, kind(**variant), widths)
    yield "watch", _compile_series
    yield "keys and ticks", _compile_shaping
    yield from rows.compile_steps()
    yield from samples.compile_steps()
    for scheme, connector in installed().items():
        if connector.compile is not Connector.compile:
            yield f"the {scheme} connector", connector.compile


def compile_task(task: "Task", progress: Callable[[], None], width: int = _SHORT) -> None:
    """Estimate, fuse, score and report outliers. `progress` is called between the steps."""
    from rfm_stream.engine.bound_task import Stream

    bound, windows = _sample(task, width)
    stream = Stream(bound, "")
    for window in windows:
        estimate = bound.method.estimate(window[None])
        progress()
        stream.extend(estimate)
    progress()
    _report(stream, windows[-1], progress)


def compile_later_stages(task: Any, outliers: bool) -> None:
    """All that follows the estimator, which made-up estimates reach without waiting for it."""
    import numpy as np

    from rfm_stream.engine.bound_task import Stream
    from rfm_stream.tasks.base import Task

    if not isinstance(task, Task):
        _compile_learning()
        return _compile_series()
    bound, windows = _sample(task, getattr(task, "curve_length", None) or _SHORT)
    estimates = np.random.default_rng(0).uniform(0.2, 0.21, (_WINDOWS, bound.method.size))
    estimates[-2, 0] += 0.1
    stream = Stream(bound, "")
    stream.extend(estimates)
    if outliers:
        _report(stream, windows[-1], lambda: None)
    stream.fields()
    return None


def _compile_widths(task: "Task", widths: tuple[int, ...]) -> None:
    for width in widths:
        compile_task(task, lambda: None, width)


def _sample(task: "Task", width: int) -> tuple["BoundTask", "Floats"]:
    import numpy as np

    from rfm_stream.engine.bound_task import BoundTask

    columns = ("0",) if getattr(task, "curve_length", None) else tuple(map(str, range(width)))
    windows = np.random.default_rng(0).normal(size=(_WINDOWS, _WINDOW, width))
    windows[-2, :, 0] += 1.5  # outlying, and yet near enough to be tried as drift
    windows[-1, 0, 0] = 100.0
    if getattr(task, "missing", None) == "keep" and width > 1:
        windows[:, 1::7, 0] = windows[:, ::9, 1] = windows[3, :, 1] = np.nan
    return BoundTask(task, columns, _WINDOW, _WINDOWS - 1), windows


def _report(stream: "Stream", rows: "Floats", progress: Callable[[], None]) -> None:
    import numpy as np

    from rfm_stream.formats.output.outliers import OutlierEncoder

    scorer = stream.bound.task.scorer(stream.fields())
    progress()
    encoder, positions = OutlierEncoder(stream.bound.row_names, "json"), np.arange(len(rows))
    encoder.flag(scorer, -1.0, rows, b"", positions=positions, key=None, partition=0, sequence=1)


def _compile_learning() -> None:
    """What follows a window of scored rows, reached without scoring any."""
    import numpy as np

    from rfm_stream.blocks import SECOND
    from rfm_stream.detection.baseline import Baseline
    from rfm_stream.detection.explaining import band_now
    from rfm_stream.detection.tuning import RELINK, TUNING

    baseline = Baseline(600 * SECOND, "auto", "UTC", TUNING)
    baseline.rearrange(np.full(_SHORT, -1))
    for _ in range(RELINK):
        baseline.windows.filled = baseline.windows.length
        baseline.fuse_if_due()
    band_now(baseline)


def _compile_series() -> None:
    import numpy as np

    from rfm_stream.blocks import SECOND
    from rfm_stream.tasks.series import Series

    every, ticks = 600 * SECOND, np.arange(_SERIES_ROWS)
    values = np.random.default_rng(0).normal(size=(_SERIES_ROWS, _SHORT))
    values += 5 * np.sin(2 * np.pi * ticks / 144)[:, None]
    values[::50, 1] = np.nan
    values[-400:, 0] += 50
    detector = Series().detector()
    detector.update(every * ticks, values, ("a", "b", "c"), every, trace=True)
    detector.fields()


def _compile_shaping() -> None:
    import numpy as np

    from rfm_stream.blocks import SECOND, Block, Samples, SeriesName
    from rfm_stream.shaping.keys import WORTH_A_KERNEL
    from rfm_stream.shaping.options import Shaping
    from rfm_stream.shaping.rows import rows_by_key
    from rfm_stream.shaping.windows import groups

    ticks = np.arange(WORTH_A_KERNEL)
    block = Samples(SECOND * ticks, 0 * ticks, np.sin(ticks), ticks, [SeriesName("", "a")])
    list(rows_by_key([block], Shaping()))
    list(groups(Block(np.zeros((1, 1)), ticks[:1], ticks[:1], ["a"])))
