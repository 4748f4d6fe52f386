"""A kernel is compiled when it is first called, so these steps put a little data through every
path that calls one. A test checks that none is left out.

Imports stand inside the functions, so that `--help` does not wait for numba.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

from rfm_stream.errors import SettingsError

if TYPE_CHECKING:
    from rfm_stream.arrays import Floats
    from rfm_stream.engine.bound_task import BoundTask, Stream
    from rfm_stream.engine.job_task import JobTask
    from rfm_stream.formats.options import Layout
    from rfm_stream.tasks.base import Task

# A step's name, and the function that takes it.
NamedStep = tuple[str, Callable[[], None]]

_WINDOW = 60
_WINDOWS = 20  # enough to look for a shift
_FEW_COLUMNS = 3
_LONG_CURVE = 256  # such curves are stored in another form


def every_step() -> Iterator[NamedStep]:
    """Each step can be pickled, for another process to take."""
    from rfm_stream.engine.connectors import installed
    from rfm_stream.engine.protocols import Connector
    from rfm_stream.formats import compiling as rows
    from rfm_stream.formats.samples import compiling as samples
    from rfm_stream.tasks.registry import TASKS

    for name in TASKS:
        yield from _task_steps(name)
    yield "watch", _compile_detection
    yield "fleets", _compile_fleets
    yield "keys and ticks", _compile_shaping
    yield from rows.compile_steps()
    yield from samples.compile_steps()
    for scheme, connector in installed().items():
        if connector.compile is not Connector.compile:
            yield f"the {scheme} connector", connector.compile


def compile_task(task: "Task", progress: Callable[[], None], width: int = _FEW_COLUMNS) -> None:
    """Estimate, fuse, score and report outliers. `progress` is called between the steps."""
    from rfm_stream.engine.bound_task import Stream

    bound, windows = _sample(task, width)
    stream = Stream(bound, "")
    for window in windows:
        estimate = bound.method.estimate(window[None])
        progress()
        stream.extend(estimate)
    progress()
    _report_outliers(stream, windows[-1], progress)


def compile_job(task: "JobTask", progress: Callable[[], None]) -> None:
    """All that a job needs once its records are decoded."""
    from rfm_stream.tasks.base import Task

    _compile_shaping()
    progress()
    if not isinstance(task, Task):
        _compile_detection()
        progress()
        _compile_fleets()
        return
    with suppress(SettingsError):  # its settings may name columns, or need longer windows
        compile_task(task, progress, getattr(task, "curve_length", None) or _FEW_COLUMNS)


def compile_decoder(layout: "Layout") -> None:
    from rfm_stream.formats import compiling as rows
    from rfm_stream.formats.samples import compiling as samples

    if layout.shape is None:
        rows.compile_format(layout.format)
    else:
        samples.compile_format(layout.format)


def compile_later_stages(task: "JobTask", outliers: bool) -> None:
    """Compile what a job needs last, without waiting for what it needs first."""
    from rfm_stream.tasks.base import Task

    if not isinstance(task, Task):
        _compile_detection()
        _compile_fleets()
        return

    # The job comes late to the last part of its estimator, and then waits for nothing else.
    if getattr(task, "estimator", None) == "mcd":
        _compile_restart()
    if task.name == "curves":
        _compile_operator()
    _compile_judging()
    _compile_fusion(task, outliers)


def _task_steps(name: str) -> Iterator[NamedStep]:
    """One step for a task's defaults, and one for each setting that brings in other kernels."""
    from rfm_stream.tasks.registry import task_class

    task_type = task_class(name)
    options = {field.name for field in fields(task_type)}
    widths = [1, _FEW_COLUMNS]
    if "curve_length" in options:
        widths.append(_LONG_CURVE)
    if name == "scatter":
        yield "--task scatter, in many columns", _compile_screening
    yield f"--task {name}", partial(_compile_widths, task_type(), widths)

    other_estimators = list(getattr(task_type, "estimators", ()))[1:]
    settings = [("estimator", estimator) for estimator in other_estimators]
    settings += [("fusion", "trimmed" if name == "clusters" else "deepest40")]
    settings += [("missing", "keep"), ("shape", "elliptical")]
    for option, value in settings:
        if option in options:
            task = task_type(**{option: value})
            narrow = widths[:2] if option == "shape" else widths
            yield f"--task {name} --{option} {value}", partial(_compile_widths, task, narrow)


def _compile_widths(task: "Task", widths: list[int]) -> None:
    for width in widths:
        compile_task(task, lambda: None, width)


def _compile_restart() -> None:
    """The last parts of `mcd` search for a shelf and for a hidden group."""
    import numpy as np

    from rfm_stream.estimators.scatter.fit import Fit
    from rfm_stream.estimators.scatter.shelf import take_in_shelf
    from rfm_stream.estimators.scatter.starts import hidden_group

    white = np.random.default_rng(0).normal(size=(_FEW_COLUMNS, _WINDOW))
    roots = np.ones(_WINDOW)
    distances = np.ones(_WINDOW)
    along = np.empty(_WINDOW)
    by_column = np.ones(_FEW_COLUMNS)
    matrix = np.eye(_FEW_COLUMNS)
    take_in_shelf(Fit(by_column, matrix, matrix, white, distances, roots, along, by_column), 1.0)
    hidden_group(white, white, roots, distances, _WINDOW // 2, along)


def _compile_screening() -> None:
    """In a wide window, `mcd` first looks for a group that lies apart in some column."""
    import numpy as np

    from rfm_stream.estimators.scatter.screening import rows_apart

    window = np.random.default_rng(0).normal(size=(4 * _WINDOW, _FEW_COLUMNS))
    window[::5, 0] += 10
    rows_apart(window)


def _compile_operator() -> None:
    """The last part of an estimator of curves saves their covariance."""
    import numpy as np

    from rfm_stream.estimators.curves.operator import save

    curves = np.random.default_rng(0).normal(size=(_WINDOW, _FEW_COLUMNS))
    kept = np.ones(_WINDOW, dtype=np.bool_)
    ample_estimate = np.zeros(curves.size)
    save(curves, kept, 1, ample_estimate)


def _compile_judging() -> None:
    """Every task judges its windows, and calibrates the threshold of its rows."""
    import numpy as np

    from rfm_stream.fusion.consensus import find_consensus
    from rfm_stream.scoring.threshold.calibration import calibrate
    from rfm_stream.tuning import SENSITIVITY

    random = np.random.default_rng(0)
    find_consensus(random.normal(size=(_FEW_COLUMNS, _WINDOWS)), np.zeros(_FEW_COLUMNS))
    calibrate(random.uniform(size=_WINDOW), _FEW_COLUMNS, SENSITIVITY)


def _compile_fusion(task: "Task", outliers: bool) -> None:
    """Made-up estimates reach all that follows the estimator."""
    import numpy as np

    from rfm_stream.engine.bound_task import Stream

    width = getattr(task, "curve_length", None) or _FEW_COLUMNS
    bound, windows = _sample(task, width)
    estimates = np.random.default_rng(0).uniform(0.2, 0.21, (_WINDOWS, bound.method.size))
    estimates[-2, 0] += 0.1  # an outlying window

    stream = Stream(bound, "")
    stream.extend(estimates)
    if outliers:
        _report_outliers(stream, windows[-1], lambda: None)
    stream.fields()


def _sample(task: "Task", width: int) -> tuple["BoundTask", "Floats"]:
    """The task bound to `width` columns, and windows that take each of its paths."""
    import numpy as np

    from rfm_stream.engine.bound_task import BoundTask

    windows = np.random.default_rng(0).normal(size=(_WINDOWS, _WINDOW, width))
    windows[-2, :, 0] += 1.5  # an outlying window, and yet near enough to be tried as drift
    windows[-1, 0, 0] = 100.0  # an outlier
    if getattr(task, "missing", None) == "keep" and width > 1:
        windows[:, 1::7, 0] = np.nan
        windows[:, ::9, 1] = np.nan
        windows[3, :, 1] = np.nan  # a whole column of one window

    is_folded = bool(getattr(task, "curve_length", None))
    column_count = 1 if is_folded else width
    columns = tuple(map(str, range(column_count)))
    return BoundTask(task, columns, _WINDOW, store=_WINDOWS - 1), windows


def _report_outliers(stream: "Stream", rows: "Floats", progress: Callable[[], None]) -> None:
    import numpy as np

    from rfm_stream.formats.output.outliers import OutlierEncoder, OutlierOrigin, PlacedRows

    scorer = stream.bound.task.scorer(stream.fields())
    progress()

    encoder = OutlierEncoder(stream.bound.row_names, "json")
    placed = PlacedRows(rows, np.arange(len(rows)))
    origin = OutlierOrigin(b"", key=None, partition=0, sequence=1)
    threshold = -1.0  # which every row exceeds
    encoder.flag_rows(scorer, threshold, placed, origin)


def _compile_detection() -> None:
    """One kernel holds the whole method."""
    import numpy as np

    from rfm_stream.blocks import GAUGE, SECOND
    from rfm_stream.detection.detector import Detector, Options
    from rfm_stream.shaping.key_rows import KeyRows

    times = np.zeros(1, np.int64)
    detector = Detector(Options())
    detector.update([KeyRows("", ("a",), (GAUGE,), SECOND, times, np.zeros((1, 1)), times)])
    detector.fields("")


def _compile_fleets() -> None:
    import numpy as np

    from rfm_stream.blocks import GAUGE, SECOND
    from rfm_stream.fleet.peer_group import PeerGroup
    from rfm_stream.fleet.roll import Roll
    from rfm_stream.shaping.key_rows import KeyRows

    times = np.zeros(1, np.int64)
    group = PeerGroup(Roll(SECOND), patience=SECOND)
    group.follow(
        [KeyRows("a", ("a",), (GAUGE,), SECOND, times, np.zeros((1, 1)), times)], {"a": ()}
    )
    group.may_end_quietly("a")
    group.is_only("a")


def _compile_shaping() -> None:
    import numpy as np

    from rfm_stream.blocks import SECOND, Block, Samples, SeriesName
    from rfm_stream.shaping.keys import WORTH_A_KERNEL
    from rfm_stream.shaping.options import Shaping
    from rfm_stream.shaping.rows import rows_by_key
    from rfm_stream.shaping.windowing.windows import groups

    ticks = np.arange(WORTH_A_KERNEL)
    one_series = np.zeros_like(ticks)
    samples = Samples(SECOND * ticks, one_series, np.sin(ticks), ticks, [SeriesName("", "a")])
    list(rows_by_key([samples], Shaping()))

    one_keyed_row = Block(np.zeros((1, 1)), ticks[:1], ticks[:1], ["a"])
    list(groups(one_keyed_row))
