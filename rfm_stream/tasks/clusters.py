"""The settings of the clusters task. The package `clustering` estimates and fuses under them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from rfm_stream import tuning
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.estimators.registry import descriptions
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.cells import for_fields
from rfm_stream.scoring.likeliest import LikeliestCluster
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.scoring.notes import listed
from rfm_stream.scoring.threshold.calibration import check_sensitivity
from rfm_stream.tasks.base import Method, Scorer, Task
from rfm_stream.tasks.clustering.elliptical import EllipticalMethod
from rfm_stream.tasks.clustering.given import named_centres
from rfm_stream.tasks.clustering.spherical import SphericalMethod
from rfm_stream.tasks.shapes import (
    check_missing,
    checked_count,
    checked_curve_length,
    checked_trim,
    point_names,
)

_MOST_CLUSTERS = 1000
_METHODS: dict[str, Callable[..., Method]] = {
    "spherical": SphericalMethod,
    "elliptical": EllipticalMethod,
}


class _Unset(int):
    """A default that can be told from the same number given on purpose."""


@dataclass(frozen=True, kw_only=True)
class Clusters(Task):
    """The `k` clusters that fit all but a share `trim` of the rows best.

    Parameters
    ----------
    k
        The number of clusters.
    trim
        The share of a window's rows that is left out, up to 0.5.
    fusion_trim
        The share of the stored windows' centres that is left out, up to 0.5.
    fusion
        "reweighted" first leaves out the windows that disagree with the majority. "trimmed" is
        the paper's, and resists only a share `fusion_trim` of bad windows.
    shape
        "spherical" is trimmed k-means. With "elliptical", each cluster has its own covariance.
    centres
        Where to start from, by name, such as {"idle": [0, 20], "full": [9, 65]}. They also set
        `k`, and each cluster has the index and the name of the one that it is nearest to.
    curve_length
        Fold a series of single values into curves of this length, and cluster those.
    sensitivity
        The share of clean rows that may be flagged.
    missing
        "reject" skips a row with NaN. "keep" uses its other cells.

    Examples
    --------
    >>> import numpy as np
    >>> from rfm_stream import Clusters, Fusion
    >>> rows = np.random.default_rng(0).normal(1, 1, size=(20_000, 2))
    >>> rows[::3] += 10
    >>> rows[::20] = 1e6
    >>> fusion = Fusion(Clusters(2))
    >>> fusion.update(rows)
    >>> fusion.result().centres.round()
    array([[ 1.,  1.],
           [11., 11.]])
    """

    name: ClassVar[str] = "clusters"
    estimators: ClassVar[Mapping[str, str]] = descriptions(name)
    changeable: ClassVar[frozenset[str]] = Task.changeable | {"centres"}

    k: int = field(default=_Unset(3), kw_only=False)
    trim: float = 0.1
    fusion_trim: float = 0.1
    fusion: Literal["reweighted", "trimmed"] = "reweighted"
    shape: Literal["spherical", "elliptical"] = "spherical"
    centres: Any = ()  # pairs of a name and its values, once the task is made
    curve_length: int | None = None
    sensitivity: float = tuning.SENSITIVITY
    missing: Literal["reject", "keep"] = "reject"

    def __post_init__(self) -> None:
        check_sensitivity(self.sensitivity)
        check_missing(self.missing)
        if not isinstance(self.fusion, str) or self.fusion not in ("reweighted", "trimmed"):
            raise SettingsError(
                "--fusion is no option of --task clusters, unless it is reweighted or trimmed: "
                f"not {self.fusion!r}"
            )
        if not isinstance(self.shape, str) or self.shape not in _METHODS:
            raise SettingsError(f"--shape is {' or '.join(_METHODS)}, not {self.shape!r}")

        centres = named_centres(self.centres)
        k = checked_count("--clusters", self.k, _MOST_CLUSTERS)
        if centres and k != len(centres) and not isinstance(self.k, _Unset):
            raise SettingsError(f"--clusters is {k}, and --centres gives {len(centres)}")

        vars(self).update(  # as plain numbers, whatever NumPy type they came in
            k=len(centres) or k,
            trim=checked_trim("--trim", self.trim, Clusters.trim),
            fusion_trim=checked_trim("--fusion-trim", self.fusion_trim, Clusters.fusion_trim),
            centres=centres,
            curve_length=checked_curve_length(self.curve_length),
        )

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        names = point_names(columns, self.curve_length)
        for name, centre in self.centres:
            if len(centre) != len(names):
                raise SettingsError(
                    f"--centres gives {len(centre)} values for {name!r}, and a row has "
                    f"{len(names)}: {listed(names)}"
                )

        # A covariance needs more rows than columns.
        rows_a_cluster = 1 if self.shape == "spherical" else 2 * len(names) + 2
        least = math.ceil((self.k * rows_a_cluster + 1) / (1 - self.trim))
        if window < least:
            ample = self.k * max(50, 10 * rows_a_cluster)
            raise SettingsError(
                f"a window of {window} rows is too small for --clusters {self.k} and --trim "
                f"{self.trim:g}: it needs at least {least}, and {ample} or more is better"
            )
        return _METHODS[self.shape](self, names, window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        centres = array_field(fields, "centres", None, None)
        if not centres.size or array_field(fields, "radius") < 0:
            raise InputError("the result has no centres, or a negative radius")
        if "scatters" not in fields:
            return for_fields(NearestCentre(centres), fields)

        k, width = centres.shape
        scatters = array_field(fields, "scatters", k, width, width)
        weights = array_field(fields, "weights", k)
        return for_fields(LikeliestCluster(centres, scatters, weights), fields)
