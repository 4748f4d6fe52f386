"""`Fusion`, which does in a Python program what `rfm-stream run` does for one key.

It cuts windows, estimates them and keeps their store with the engine's own parts, so both give the
same result. Its attributes are pickled by name, and so keep their names.
"""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.cores import available_cpus, single_threaded_blas
from rfm_stream.engine.pool import share_out
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.roles import suspicions
from rfm_stream.fusion.randomness import ORDER_NOTE
from rfm_stream.library.arguments import positive_count, sorted_missing_values
from rfm_stream.library.estimates import (
    WindowEstimates,
    check_fit,
    check_shapes,
    listed_estimates,
    settings_of,
)
from rfm_stream.library.frames import as_matrix, pieces, with_gaps
from rfm_stream.library.interrupts import HeldInterrupt
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed
from rfm_stream.settings import ALL_WINDOWS, DEFAULT_STORE, DEFAULT_WINDOW
from rfm_stream.shaping.windowing.windows import Windower
from rfm_stream.tasks.base import Task

_STEP_BYTES = 16 * 1024 * 1024  # bounds any copy that is made of a large input
_STORE_ALL = "Fusion(store='all') fuses them all"
_QUESTIONED_ROWS = 200  # enough to tell that a column is an id or a time


class Fusion:
    """Cuts rows into windows, estimates each, and fuses the last `store` estimates.

    The result depends on the rows and their order alone: not on `workers`, nor on how the rows
    were split between calls. One instance serves one thread at a time.

    Parameters
    ----------
    task : Scatter, Location, Curves or Clusters
        What to estimate.
    window : int, default 1000
        Rows in a window. Fewer than half of them may be bad.
    store : int or "all", default 1000
        Windows that are fused. Older ones are forgotten.
    columns : list of str, optional
        Picks from a table, or names the columns of an array. By default the first rows settle
        them: a table gives those that hold mostly numbers.
    workers : int, optional
        Threads that estimate. By default one for each CPU.
    missing : {"reject", "keep"}, optional
        Whether a row with a missing cell (NaN, null or infinity) is skipped, or used with the cells
        that it has. By default as the task says, which is "reject".
    missing_values : float or list of float, optional
        Values that stand for a missing cell, such as -200.

    Attributes
    ----------
    waiting : int
        Rows that are short of a window, and so not yet in the result.
    rejected : int
        Rows that were skipped, each time with a warning.
    changes : list of dict
        Every lasting change of the baseline so far, oldest first. Each has the `window` in which it
        began and the one that it was `found_at`, counted from 0, `what` changed, and its `columns`.

    References
    ----------
    Aaron, Cholaquidis, Fraiman and Ghattas, "Robust Fusion Methods for Structured Big Data",
    https://arxiv.org/abs/1804.01858.

    Examples
    --------
    >>> import numpy as np
    >>> from rfm_stream import Fusion, Scatter
    >>> rows = np.random.default_rng(0).normal(10, 1, size=(20_000, 2))
    >>> rows[::5] = 1e6
    >>> fusion = Fusion(Scatter(), window=1000, store=1000)
    >>> fusion.update(rows)
    >>> fusion.result().location.round(1)
    array([10., 10.])

    The same, with each half estimated on its own:

    >>> parts = [Fusion(Scatter()).estimate(half) for half in np.split(rows, 2)]
    >>> joined = Fusion(Scatter())
    >>> joined.add(parts)
    >>> joined.result() == fusion.result()
    True
    """

    def __init__(
        self,
        task: Task,
        window: int = DEFAULT_WINDOW,
        store: int | Literal["all"] = DEFAULT_STORE,
        *,
        columns: list[str] | tuple[str, ...] | None = None,
        workers: int | None = None,
        missing: Literal["reject", "keep"] | None = None,
        missing_values: float | Iterable[float] | None = None,
    ) -> None:
        if not isinstance(task, Task):
            raise SettingsError(f"task must be an object such as Scatter(), not {task!r}")
        if isinstance(columns, str):
            raise SettingsError(f"columns must be a list of names, such as [{columns!r}]")
        if missing not in (None, "reject", "keep"):
            raise SettingsError(f"missing must be 'reject' or 'keep', not {missing!r}")

        if missing is not None:
            changes: dict[str, Any] = {"missing": missing}
            task = replace(task, **changes)
        self._task = task
        self._window = positive_count("window", window)
        self._store = ALL_WINDOWS if store == "all" else positive_count("store", store)
        self._workers = available_cpus() if workers is None else positive_count("workers", workers)
        self._columns = None if columns is None else tuple(map(str, columns))
        self._missing_values = sorted_missing_values(missing_values)
        self._chooses_columns = columns is None  # and may yet warn of its choice
        self._flat_shape: object = None  # the first call's length, or its index
        self._reset()

    @property
    def waiting(self) -> int:
        """Rows that are short of a window."""
        return self._windower.rows.rows

    @property
    def rejected(self) -> int:
        """Rows that were skipped for their missing cells."""
        return self._rejected

    @property
    def changes(self) -> list[dict[str, Any]]:
        """Every lasting change of the baseline so far."""
        return copy.deepcopy(self._changes)

    def update(self, rows: Any) -> None:
        """Add any number of rows.

        Parameters
        ----------
        rows : array-like or table
            An array, a list, a pandas, Polars or Arrow table, or an iterator of tables.

        Raises
        ------
        KeyboardInterrupt
            After Ctrl-C, once the windows in hand are fused. An unbroken first part of the rows
            has then been taken, and a note on the exception says how many.
        """
        taken_before = self._rows_taken()
        windows_before = self._stream.sequence if self._stream else 0
        rejected_before = self._rejected
        spoiled_columns: dict[str, None] = {}  # a set that keeps its order
        try:
            for matrix, stream in self._matrices(rows):
                spoiled_columns |= dict.fromkeys(self._take(matrix, stream.bound))
        except KeyboardInterrupt as interrupt:
            taken = self._rows_taken() - taken_before
            interrupt.add_note(f"Fusion.update took the first {taken:,} rows of this call")
            raise
        self._warn_of_skipped(self._rejected - rejected_before, list(spoiled_columns))
        self._question_table(windows_before)

    def estimate(self, rows: Any) -> WindowEstimates:
        """Estimate the windows of one partition, in any process. This object does not change.

        Parameters
        ----------
        rows : array-like or table
            As for `update`.

        Returns
        -------
        WindowEstimates
            For `add`. They include the last rows, which did not fill a window.
        """
        twin = copy.copy(self)
        twin._reset()
        parts: list[Floats] = []
        for matrix, stream in twin._matrices(rows):
            twin._estimate(twin._usable(matrix), stream.bound, parts.append)
        return WindowEstimates(
            settings=self._settings(),
            columns=twin._columns or (),
            values=np.concatenate(parts) if parts else np.empty((0, 0)),
            rows=twin._windower.rows.remove(""),
            points=twin._windower.points.remove(""),
            rejected=twin._rejected,
        )

    def add(self, estimates: WindowEstimates | bytes | Iterable[WindowEstimates | bytes]) -> None:
        """Fuse what `estimate` made elsewhere, in the order given.

        Rows that were left over join those that wait here, and make windows with them. Where each
        partition is a multiple of the window, the result is that of `update`, bit for bit.

        Parameters
        ----------
        estimates : WindowEstimates, their bytes, or an iterable of either

        Raises
        ------
        InputError
            If any were made with other settings or columns. Then none is added.
        """
        parts = listed_estimates(estimates)
        columns = self._columns
        if not columns:
            columns = next((part.columns for part in parts if part.columns), ())
        for part in parts:
            check_fit(part, self._settings(), columns)

        parts = [part for part in parts if not part.is_empty]
        if not parts:
            return
        self._check_whole_curves(parts)
        stream = self._begin(columns) if self._stream is None else self._stream
        for part in parts:
            check_shapes(part, stream.bound.method.size, stream.bound.width)

        had_forgotten = stream.sequence > stream.stored
        for part in parts:
            if len(part):
                with single_threaded_blas():
                    self._fuse(part.values)
            self._estimate([part.rows], stream.bound, self._fuse)
            self._windower.points.add("", part.points)
            self._rejected += part.rejected

        self._warn_of_skipped(sum(part.rejected for part in parts), [])
        if not had_forgotten and stream.sequence > stream.stored:
            warnings.warn(f"{stream.coverage()}: {_STORE_ALL}", stacklevel=2)

    def result(self) -> Result:
        """Fuse the stored estimates.

        Returns
        -------
        Result
            Before the first window is full, its rows stand as one short window, with a note.
        """
        stream = self._stream
        if stream is None or not (stream.sequence or self.waiting):
            cause = "call update(rows)"
            if self._rejected:
                cause = f"all {self._rejected:,} were skipped"
            raise InputError(f"there is no result before the first usable row: {cause}")
        with single_threaded_blas():
            if stream.sequence:
                return Result(stream.fields())
            rows = self._windower.rows.queues[""].values().reshape(self.waiting, -1)
            return Result(stream.bound.short_result("", rows))

    @property
    def _keeps_missing(self) -> bool:
        return getattr(self._task, "missing", None) == "keep"

    @property
    def _folds_curves(self) -> bool:
        return bool(getattr(self._task, "curve_length", None))

    def _follows_an_order(self) -> bool:
        return self._stream is not None and self._stream.follows_an_order()

    def _settings(self) -> dict[str, Any]:
        return settings_of(self._task, self._window, self._missing_values)

    def _reset(self) -> None:
        self._stream: Stream | None = None
        self._windower = Windower(1, self._window)  # stands in until the columns are known
        self._rejected = 0
        self._changes: list[dict[str, Any]] = []

    def _take(self, matrix: Floats, bound: BoundTask) -> list[str]:
        """Fuse the matrix's rows, and return the columns for which any were skipped."""
        rejected_before = self._rejected
        with HeldInterrupt() as interrupt:
            self._estimate(interrupt.cut_short(self._usable(matrix)), bound, self._fuse)
        if self._rejected == rejected_before or self._keeps_missing:
            return []
        is_complete = np.isfinite(matrix).all(axis=0)
        return [bound.columns[index] for index in np.flatnonzero(~is_complete)]

    def _rows_taken(self) -> int:
        """Count the rows of input so far: fused, waiting or skipped."""
        if self._stream is None:
            return 0
        whole = self._stream.sequence * self._window + self.waiting + self._rejected
        return whole * (self._stream.bound.curve_length or 1) + self._windower.points.rows

    def _fuse(self, estimates: Floats) -> None:
        assert self._stream is not None
        self._changes += self._stream.extend(estimates)

    def _begin(self, columns: tuple[str, ...]) -> Stream:
        bound = BoundTask(self._task, columns, self._window, self._store)
        self._columns = columns
        self._windower = bound.windower()
        self._stream = Stream(bound, "")
        return self._stream

    def _check_whole_curves(self, parts: list[WindowEstimates]) -> None:
        """Refuse parts that would follow an unfinished curve."""
        unfinished = self._windower.points.rows
        if not unfinished:
            unfinished = sum(len(part.points) for part in parts[:-1])
        if unfinished:
            raise InputError(
                f"a partition ends {unfinished:,} values into a curve, which shifts every later "
                "curve: cut the series at multiples of curve_length"
            )

    def _matrices(self, rows: Any) -> Iterator[tuple[Floats, Stream]]:
        """Give each piece of the input as a matrix, with the stream, which the first one begins."""
        for piece in pieces(rows):
            matrix, names = as_matrix(piece, self._columns)
            if not len(matrix):
                continue
            matrix = with_gaps(matrix, self._missing_values)
            if self._chooses_columns:
                self._question_columns(piece, matrix, names)

            stream = self._stream
            if stream is None:
                numbered = tuple(f"x{index + 1}" for index in range(matrix.shape[1]))
                stream = self._begin(self._columns or names or numbered)
            yield matrix, stream

    def _usable(self, matrix: Floats) -> Iterator[Floats]:
        """Give the rows that the task can take, a step at a time, and count the others."""
        step = max(_STEP_BYTES // matrix[0].nbytes, self._window * self._workers)
        for start in range(0, len(matrix), step):
            rows = matrix[start : start + step]
            if self._keeps_missing and np.isinf(rows).any():
                rows = np.where(np.isinf(rows), np.nan, rows)
            if self._folds_curves:
                folded = self._windower.fold("", rows, np.arange(len(rows)))
                self._rejected += len(folded.spoiled)
                yield folded.rows
                continue

            finite = np.isfinite(rows)
            if not finite.all():
                is_usable = finite.any(axis=1) if self._keeps_missing else finite.all(axis=1)
                rows = rows[is_usable]
                self._rejected += len(finite) - len(rows)
            yield rows

    def _estimate(
        self, steps: Iterable[Floats], bound: BoundTask, take: Callable[[Floats], None]
    ) -> None:
        """Cut windows from each step's rows, and hand their estimates to `take`, in order."""
        with single_threaded_blas(), ThreadPoolExecutor(self._workers) as pool:
            pending: Iterable[Floats] = ()
            for rows in steps:
                # Each step is prepared and queued while the workers are busy with the last.
                batches: list[Floats] = []
                for stack in self._windower.cut("", rows):
                    batches += share_out(stack, self._workers)
                run = pool.map if self._workers > 1 and len(batches) > 1 else map
                queued = run(bound.method.estimate, batches)

                for estimates in pending:
                    take(estimates)
                pending = queued
            for estimates in pending:
                take(estimates)

    def _warn_of_skipped(self, count: int, columns: list[str]) -> None:
        if count:
            cause = "no value" if self._keeps_missing else "NaN or infinity"
            where = f", in {listed(columns)}" if columns else ""
            warnings.warn(f"skipped {count:,} rows that hold {cause}{where}", stacklevel=3)

    def _question_table(self, windows_before: int) -> None:
        """Warn if one call filled the store, and its result is not of that whole table."""
        stream = self._stream
        if stream is None:
            return
        given = stream.sequence - windows_before
        if given < max(stream.stored, 1):
            return
        if given > stream.stored:
            warnings.warn(f"{stream.coverage()}: {_STORE_ALL}", stacklevel=3)
        if stream.follows_an_order():
            advice = "for a baseline of the whole table, shuffle its rows"
            warnings.warn(f"{ORDER_NOTE}: {advice}", stacklevel=3)

    def _question_columns(self, rows: Any, matrix: Floats, names: tuple[str, ...] | None) -> None:
        """Warn, once, if the columns that were chosen are probably not those that were meant."""
        sample = dict(zip(names or (), matrix[:_QUESTIONED_ROWS].T, strict=False))
        doubts = list(suspicions(sample))

        # A short flat sequence is read as a column. If the next is just like it, both were rows.
        is_short_column = 1 < len(matrix) == matrix.size < self._window
        is_flat = not names and is_short_column and np.ndim(rows) < 2
        shape = list(rows.index) if is_flat and hasattr(rows, "iloc") else len(matrix)
        if is_flat and self._flat_shape == shape:
            doubts = [f"each call's {len(matrix)} values are read as rows of one column"]
        self._flat_shape = shape

        may_be_a_row = is_flat and not doubts and not self._folds_curves
        self._chooses_columns = may_be_a_row and self._stream is None
        for doubt in doubts:
            warnings.warn(f"{doubt}: name the columns with Fusion(columns=[...])", stacklevel=4)
