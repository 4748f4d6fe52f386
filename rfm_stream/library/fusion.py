"""The engine as an object that is fed rows."""

import operator
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.cores import available_cpus, single_threaded_blas
from rfm_stream.engine.pool import share_out
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.roles import suspicions
from rfm_stream.library.frames import as_matrix
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW
from rfm_stream.shaping.windows import Windower
from rfm_stream.tasks.base import Task

_STEP_BYTES = 16 * 1024 * 1024  # bounds any copy that is made of a large input


class Fusion:
    """Cuts rows into windows, estimates each, and fuses the last `store` estimates.

    The result depends on the rows and their order alone: not on `workers`, nor on how the rows
    were split between calls. One instance serves one thread at a time.

    >>> import numpy as np
    >>> from rfm_stream import Fusion, Scatter
    >>> rows = np.random.default_rng(0).normal(10, 1, size=(20_000, 2))
    >>> rows[::5] = 1e6
    >>> fusion = Fusion(Scatter(), window=1000, store=1000)
    >>> fusion.update(rows)
    >>> fusion.result().location.round(1)
    array([10., 10.])
    """

    def __init__(
        self,
        task: Task,
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        *,
        columns: list[str] | tuple[str, ...] | None = None,
        workers: int | None = None,
    ) -> None:
        """`columns` picks from a DataFrame, or names the columns of an array."""
        if not isinstance(task, Task):
            raise SettingsError(f"task must be an object such as Scatter(), not {task!r}")
        if isinstance(columns, str):
            raise SettingsError(f"columns must be a list of names, such as [{columns!r}]")
        self._task = task
        self._window = _positive("window", window)
        self._store = _positive("store", store)
        self._workers = available_cpus() if workers is None else _positive("workers", workers)
        self._columns = None if columns is None else tuple(map(str, columns))
        self._chooses_columns = columns is None
        self._flat_shape: object = None  # the first call's length, or its index
        self._stream: Stream | None = None
        self._windower = Windower(1, self._window)
        self._rejected = 0

    @property
    def waiting(self) -> int:
        """Rows that are short of a window."""
        return self._windower.rows.rows

    @property
    def rejected(self) -> int:
        """Rows that were skipped for holding NaN or infinity."""
        return self._rejected

    def update(self, rows: Any) -> None:
        """Add any number of rows: an array, a list or a DataFrame."""
        matrix, names = as_matrix(rows, self._columns)
        if not len(matrix):
            return
        if self._chooses_columns:
            self._question_columns(rows, matrix, names)
        stream = self._stream or self._begin(matrix.shape[1], names)
        step = max(_STEP_BYTES // matrix[0].nbytes, self._window * self._workers)
        before = self._rejected
        with single_threaded_blas(), ThreadPoolExecutor(self._workers) as pool:
            pending: Iterable[Floats] = ()
            for start in range(0, len(matrix), step):
                # Each step is prepared and queued while the workers are busy with the last.
                batches = self._cut(self._usable(matrix[start : start + step], stream.bound))
                run = pool.map if self._workers > 1 and len(batches) > 1 else map
                earlier, pending = pending, run(stream.bound.method.estimate, batches)
                for estimates in earlier:
                    stream.extend(estimates)
            for estimates in pending:
                stream.extend(estimates)
        if self._rejected > before:
            spoilt = np.flatnonzero(~np.isfinite(matrix).all(axis=0))
            where = listed([stream.bound.columns[at] for at in spoilt] or stream.bound.columns)
            skipped = f"skipped {self._rejected - before:,} rows that hold NaN or infinity"
            warnings.warn(f"{skipped}, in {where}", stacklevel=2)

    def result(self) -> Result:
        """Before the first window is full, its rows stand as one short window, with a note."""
        stream = self._stream
        if stream is None or not (stream.sequence or self.waiting):
            cause = (
                f"all {self._rejected:,} were skipped" if self._rejected else "call update(rows)"
            )
            raise InputError(f"there is no result before the first usable row: {cause}")
        with single_threaded_blas():
            if stream.sequence:
                return Result(stream.fields())
            rows = self._windower.rows.queues[""].values().reshape(self.waiting, -1)
            return Result(stream.bound.short_result("", rows))

    def _question_columns(self, rows: Any, matrix: Floats, names: tuple[str, ...] | None) -> None:
        """Warns once. Flat calls of one short length may be rows, but are read as one column."""
        doubts = list(suspicions(dict(zip(names or (), matrix[:200].T, strict=False))))
        is_flat = not names and 1 < len(matrix) == matrix.size < self._window and np.ndim(rows) < 2
        shape = list(rows.index) if is_flat and hasattr(rows, "iloc") else len(matrix)
        if is_flat and self._flat_shape == shape:
            doubts = [f"each call's {len(matrix)} values are read as rows of one column"]
        may_recur = is_flat and not doubts and not getattr(self._task, "curve_length", None)
        self._chooses_columns, self._flat_shape = may_recur and not self._stream, shape
        for doubt in doubts:
            warnings.warn(f"{doubt}: name the columns with Fusion(columns=[...])", stacklevel=3)

    def _begin(self, width: int, names: tuple[str, ...] | None) -> Stream:
        columns = self._columns or names or tuple(f"x{index + 1}" for index in range(width))
        bound = BoundTask(self._task, columns, self._window, self._store)
        self._columns, self._windower = columns, bound.windower()
        self._stream = Stream(bound, "")
        return self._stream

    def _usable(self, matrix: Floats, bound: BoundTask) -> Floats:
        if bound.curve_length:
            curves, _, spoiled = self._windower.fold("", matrix, np.arange(len(matrix)))
            self._rejected += len(spoiled)
            return curves
        finite = np.isfinite(matrix)
        if finite.all():
            return matrix
        usable = matrix[finite.all(axis=1)]
        self._rejected += len(matrix) - len(usable)
        return usable

    def _cut(self, rows: Floats) -> list[Floats]:
        stacks = self._windower.cut("", rows)
        return [batch for stack in stacks for batch in share_out(stack, self._workers)]


def _positive(name: str, value: Any) -> int:
    try:
        if operator.index(value) >= 1:
            return operator.index(value)
    except TypeError:
        pass
    raise SettingsError(f"{name} must be a whole number from 1 up, not {value!r}")
