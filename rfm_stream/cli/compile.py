"""rfm-stream compile

A kernel is compiled when it is first called, so this puts a little data through every path that
calls one. A test checks that none is left out.
"""

import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from rfm_stream.errors import RfmError

if TYPE_CHECKING:
    from rfm_stream.tasks.base import Task

log = logging.getLogger(__name__)

_WINDOW = 60
_WINDOWS = 20  # enough to look for a shift
_SHORT, _LONG = 3, 256  # long curves are stored in another form


def compile() -> None:
    """Compile every kernel for this CPU now, so that no later run has to."""
    from rfm_stream.jit import cache_directory

    folder = cache_directory()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise RfmError(
            f"cannot write to {folder}: {error.strerror}. Set NUMBA_CACHE_DIR to another folder"
        ) from error
    steps = dict(_steps())
    for number, (name, step) in enumerate(steps.items(), 1):
        log.info("%d of %d: %s", number, len(steps), name)
        step()
    log.info("every kernel is in %s", folder)


def compile_task(task: "Task", progress: Callable[[], None], width: int = _SHORT) -> None:
    """Estimate, fuse, score and report outliers. `progress` is called between the steps."""
    import numpy as np

    from rfm_stream.engine.bound_task import BoundTask, Stream
    from rfm_stream.formats.output.outliers import OutlierEncoder

    bound = BoundTask(task, tuple(map(str, range(width))), _WINDOW, _WINDOWS - 1)
    windows = np.random.default_rng(0).normal(size=(_WINDOWS, _WINDOW, width))
    windows[-2, :, 0] += 1.5  # outlying, and yet near enough to be tried as drift
    stream = Stream(bound, "")
    for window in windows:
        estimate = bound.method.estimate(window[None])
        progress()
        stream.extend(estimate)
    progress()
    scorer, rows = task.scorer(stream.fields()), windows[0]
    progress()
    OutlierEncoder(bound.row_names, "json").encode(
        b"",
        key=None,
        partition=0,
        sequence=1,
        positions=np.arange(len(rows)),
        distances=scorer.measure(rows).distance,
        shares=scorer.shares(rows),
    )


def _steps() -> Iterator[tuple[str, Callable[[], None]]]:
    from rfm_stream.engine.connectors import installed
    from rfm_stream.engine.protocols import Connector
    from rfm_stream.formats.compiling import compile_steps
    from rfm_stream.tasks.registry import TASKS

    for name in TASKS:
        yield f"the {name} task", partial(_compile_variants, name)
    yield from compile_steps()
    for scheme, connector in installed().items():
        if connector.compile is not Connector.compile:
            yield f"the {scheme} connector", connector.compile


def _compile_variants(name: str) -> None:
    from dataclasses import fields

    from rfm_stream.tasks.registry import task_class

    kind = task_class(name)
    options = {field.name for field in fields(kind)}
    variants = [{}, *({"estimator": each} for each in getattr(kind, "estimators", ()))]
    for variant in [*variants, {"fusion": "deepest40"}]:
        if variant.keys() <= options:
            for width in (1, _SHORT, _LONG) if "curve_length" in options else (1, _SHORT):
                compile_task(kind(**variant), lambda: None, width)
