"""A fused result: its fields as attributes, as JSON, and as a model that scores rows.

A result holds all that scoring needs, so one read back from JSON scores as the original did.
Fields that this version does not know are kept as they are.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.library.display import ResultDisplay, ScoresDisplay
from rfm_stream.library.frames import as_matrix, pieces
from rfm_stream.library.result_fields import check_common_fields, from_plain, to_plain
from rfm_stream.scoring.base import Scorer
from rfm_stream.scoring.cells import CellScorer
from rfm_stream.scoring.spectra import point_weights
from rfm_stream.tasks.registry import task_class


@dataclass(frozen=True)
class Scores(ScoresDisplay):
    """What `Result.score` says of each row.

    Attributes
    ----------
    distance
        From the result. It is infinite for a row that cannot be scored. That of a row with
        missing cells is put on the scale of complete rows.
    outlier
        Whether the distance is beyond the result's `threshold`.
    cluster
        For clusters, the index of the nearest centre, or -1 beyond the `radius`. Otherwise None.

    Examples
    --------
    >>> from rfm_stream import Fusion, Scatter
    >>> fusion = Fusion(Scatter())
    >>> fusion.update(np.random.default_rng(0).normal(size=(5000, 2)))
    >>> fusion.result().score([[0, 1], [0, 9]]).outlier
    array([False,  True])
    """

    distance: Floats
    outlier: Flags
    cluster: Ints | None = None

    def __len__(self) -> int:
        return len(self.distance)


class Result(ResultDisplay):
    """A fused estimate, which also scores rows. `Fusion.result` and `Result.from_dict` give one.

    Read a field as `result.location` or `result["location"]`. A result has only the fields of its
    task, and `"scatter" in result` tells. No field holds NaN or infinity.

    Parameters
    ----------
    fields
        The attributes below, by name. They are not checked: `from_dict` does that.

    Attributes
    ----------
    format, job, key, task, columns, window, curve_length
        The version of these fields, and what was estimated.
    sequence, records
        Windows and rows fused since the start.
    stored, used
        Windows in the store, and those that the fusion averaged.
    threshold
        The distance beyond which a row is an outlier.
    thresholds
        Where cells may be missing or bad: the thresholds for rows with 1, 2, ... cells.
    completeness
        Where missing cells are kept: the share of each column's cells that the stored windows
        had. At 0 the column has no baseline, and is not scored.
    newest
        Of the newest window: its `depth`, the share of its rows `trimmed`, whether it is
        `outlying`, and in which `columns`.
    shift
        None, or a lasting change: the window `since` which it has lasted, and its `columns`.
    changes
        The last eight lasting changes of `Fusion.changes`. They stay after a `shift` ends.
    standard_errors
        Those of `location`, `mean`, `centres`, `coefficients` and `intercept`, by these names.
        1.96 of them either way are a 95% interval. It is empty until there are two windows.
    notes
        What is degenerate or surprising, in words.
    phase
        Curves that were folded from a series with times: where they begin, and their tick.
    location
        `Location` and `Scatter`: the centre.
    scale
        `Location`: each column's standard deviation, with the drift between windows.
    scatter, spread
        `Scatter`: the covariance within a window, and that with the drift between windows.
    stretch
        If some columns have long tails: the factor by which scoring widens each.
    least_deviations, emphasis
        `Scatter`: what scoring allows for flags and other sparse columns, and for a hidden group.
    eigenvalues, components
        `Scatter` and `Curves`: the principal variances, largest first, and their axes, one a row.
    target, predictors, coefficients, intercept
        `Scatter(target=...)`: the regression of that column on the others.
    mean, variance, covariance
        `Curves`: the mean curve, the variance at each point and, up to 200 points, the covariance.
    grid
        `Curves(grid=...)`: where the points lie.
    metric
        `Curves`: the model by which a curve's distance is measured.
    centres, weights, radius
        `Clusters`: one centre a row, each one's share of the rows kept, and how far those reach.
    scatters, names
        `Clusters`: each one's covariance if they are elliptical, and its name if it was given one.

    Examples
    --------
    >>> from rfm_stream import Fusion, Result, Scatter
    >>> fusion = Fusion(Scatter(), columns=["a", "b"])
    >>> fusion.update(np.random.default_rng(0).normal([10, 20], size=(5000, 2)))
    >>> saved = fusion.result().to_dict()
    >>> Result.from_dict(saved).location.round()
    array([10., 20.])
    """

    format: int
    job: str | None
    key: str | None
    task: str
    columns: list[str]
    window: int
    curve_length: int
    sequence: int
    records: int
    stored: int
    used: int
    threshold: float
    thresholds: Floats
    completeness: Floats
    newest: dict[str, Any]
    shift: dict[str, Any] | None
    changes: list[dict[str, Any]]
    standard_errors: dict[str, Any]
    notes: list[str]
    phase: dict[str, Any]
    location: Floats
    scale: Floats
    stretch: Floats
    least_deviations: Floats
    emphasis: Floats
    scatter: Floats
    spread: Floats
    eigenvalues: Floats
    components: Floats
    target: str
    predictors: list[str]
    coefficients: Floats
    intercept: float
    mean: Floats
    variance: Floats
    covariance: Floats
    grid: Floats
    metric: dict[str, Any]
    centres: Floats
    radius: float
    weights: Floats
    scatters: Floats
    names: list[str]

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __getattr__(self, name: str) -> Any:
        fields = self.__dict__.get("fields", {})
        if name not in fields:
            raise AttributeError(f"this result has no field {name!r}: it has {', '.join(fields)}")
        return fields[name]

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()

    def __reduce__(self) -> tuple[type[Self], tuple[dict[str, Any]]]:
        return type(self), (self.fields,)

    def __repr__(self) -> str:
        lines = []
        for name, value in self.fields.items():
            lead = f"    {name}="
            if isinstance(value, np.ndarray):
                text = np.array2string(
                    value,
                    max_line_width=100,
                    precision=4,
                    separator=", ",
                    prefix=lead,
                    threshold=64,
                    edgeitems=2,
                )
            else:
                text = repr(value)
            lines.append(f"{lead}{text},\n")
        return f"Result(\n{''.join(lines)})"

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain lists, numbers and strings, ready for JSON."""
        return to_plain(self.fields)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Read back what `to_dict` or `rfm-stream run` wrote. Anything else is an InputError.

        Parameters
        ----------
        fields
            One result, parsed from JSON or msgpack.
        """
        check_common_fields(fields)
        result = cls({name: from_plain(name, value) for name, value in fields.items()})
        try:
            result.scorer.measure(np.zeros((1, result._width)))
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"the result lacks the field {error}") from None
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"the fields of the result do not fit together: {error}") from None
        return result

    @cached_property
    def scorer(self) -> Scorer:
        """What `score` measures with. It takes a matrix of floats, and checks nothing."""
        return task_class(self.task).scorer(self.fields)

    @cached_property
    def cell_scorer(self) -> CellScorer:
        """The scorer for rows with missing or bad cells, however this result was made."""
        return CellScorer.of(self.scorer, self.fields)

    def score(self, rows: Any, missing: Literal["reject", "keep"] | None = None) -> Scores:
        """The distance of each row to this result, and whether it is beyond `threshold`.

        Parameters
        ----------
        rows
            An array, a list, a data frame, or an iterator of frames. With `curve_length`, one
            array or frame of whole curves, or a series of single values that is folded.
        missing
            With "keep", a row with NaN is scored on its other cells. With "reject" it is an
            outlier at an infinite distance, as is always a row with infinity or with no cell.
            By default, as the result was made, with a warning if rows are flagged for NaN.
        """
        if missing not in (None, "reject", "keep"):
            raise SettingsError(f"missing is 'reject' or 'keep', not {missing!r}")
        matrix = self._matrix(rows)
        if missing is None and "completeness" in self.fields:
            missing = "keep"
        scorer = self.scorer

        unscorable = None
        finite = np.isfinite(matrix)
        if not finite.all():
            if missing == "keep":
                scorer = self.cell_scorer
                unscorable = np.isinf(matrix).any(axis=1) | ~finite.any(axis=1)
            else:
                unscorable = ~finite.all(axis=1)
            if missing is None:
                _warn_of_flagged_gaps(matrix)
            matrix = np.where(np.reshape(unscorable, (-1, 1)), 0.0, matrix)

        distance, nearest = scorer.measure(matrix)
        if unscorable is not None:
            distance[unscorable] = np.inf
        outlier = distance > self.threshold
        if nearest is not None:
            radius = self.fields.get("radius", self.threshold)
            nearest = np.where(distance > radius, -1, nearest)
        return Scores(distance, outlier, nearest)

    def component_scores(self, rows: Any) -> Floats:
        """How much of each of the `components` each row holds, one row of scores for each.

        A row is about the centre plus `scores @ components`. The variance of a component's scores
        among clean rows is its eigenvalue.

        Parameters
        ----------
        rows
            As for `score`. A row with a missing cell gets NaN: `impute` can fill it first.
        """
        if "components" not in self.fields:
            raise SettingsError(f"a result of {self.task} has no components: use Scatter or Curves")
        centre = self.mean if "mean" in self.fields else self.location
        weights = point_weights(self.fields.get("grid"), len(centre))
        scores: Floats = (self._matrix(rows) - centre) @ (self.components * weights).T
        return scores

    def bad_cells(self, rows: Any) -> Flags:
        """Which cells are infinite, or too far from what the rest of their row predicts.

        Parameters
        ----------
        rows
            As for `score`. A missing cell is not a bad one.
        """
        matrix = self._matrix(rows)
        infinite = np.isinf(matrix)
        verdicts = self.cell_scorer.bad_cells(np.where(infinite, np.nan, matrix))
        return verdicts.bad | infinite

    def impute(self, rows: Any, bad: bool = False) -> Floats:
        """A copy of the rows, with each missing cell predicted from its row's good cells.

        Parameters
        ----------
        rows
            As for `score`. The copy is an array, with the result's columns in their order.
            Infinity counts as missing. A column without a baseline stays as it is.
        bad
            Also replace the cells that `bad_cells` finds.

        Examples
        --------
        >>> from rfm_stream import Fusion, Scatter
        >>> random = np.random.default_rng(0)
        >>> rows = random.normal(size=(5000, 1)) * [1, 2, 3] + random.normal(0, 0.01, (5000, 3))
        >>> fusion = Fusion(Scatter())
        >>> fusion.update(rows)
        >>> fusion.result().impute([[1, np.nan, 3], [1, 2, 0]], bad=True).round(1)
        array([[1., 2., 3.],
               [1., 2., 3.]])
        """
        matrix = self._matrix(rows)
        return self.cell_scorer.impute(np.where(np.isinf(matrix), np.nan, matrix), bad)

    @property
    def _width(self) -> int:
        return self.fields.get("curve_length") or len(self.columns)

    def _matrix(self, rows: Any) -> Floats:
        """Convert a user's rows to those that the scorer takes, folding a series into curves."""
        columns = tuple(self.columns)
        length = self.fields.get("curve_length")
        if not length:
            parts = [as_matrix(piece, columns)[0] for piece in pieces(rows)]
            if len(parts) == 1:
                return parts[0]
            return np.concatenate([np.empty((0, len(columns))), *parts])

        matrix, names = as_matrix(rows, None)
        if names and columns[0] in names:
            matrix = matrix[:, [names.index(columns[0])]]
        if matrix.shape[1] not in (1, length):
            raise InputError(f"expected single values or curves of {length}, not {matrix.shape[1]}")
        extra = matrix.size % length
        if extra:
            raise InputError(
                f"{matrix.size} values are not whole curves of {length}: drop the last {extra}"
            )
        return np.ascontiguousarray(matrix).reshape(-1, length)


def _warn_of_flagged_gaps(matrix: Floats) -> None:
    count = np.count_nonzero(np.isnan(matrix).any(axis=1))
    if count:
        warnings.warn(
            f"rows that lack a value are flagged, here {count:,}: score(missing='keep') judges "
            "them by their other cells, and missing='reject' flags them without this warning",
            stacklevel=3,
        )
