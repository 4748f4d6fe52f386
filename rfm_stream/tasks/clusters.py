"""The settings of the clusters task. cluster_method.py estimates and fuses under them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from rfm_stream import tuning
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.estimators.registry import descriptions
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.cells import for_fields
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.scoring.threshold.calibration import check_sensitivity
from rfm_stream.tasks.base import Method, Scorer, Task
from rfm_stream.tasks.cluster_method import ClustersMethod
from rfm_stream.tasks.shapes import (
    check_missing,
    checked_count,
    checked_curve_length,
    checked_trim,
    point_names,
)

_MOST_CLUSTERS = 1000


@dataclass(frozen=True, kw_only=True)
class Clusters(Task):
    """The `k` centres nearest to all but a share `trim` of the rows, by Euclidean distance.

    Parameters
    ----------
    k
        The number of clusters.
    trim
        The share of a window's rows that is left out, up to 0.5.
    fusion_trim
        The share of the stored windows' centres that is left out, up to 0.5.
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

    k: int = field(default=3, kw_only=False)
    trim: float = 0.1
    fusion_trim: float = 0.1
    curve_length: int | None = None
    sensitivity: float = tuning.SENSITIVITY
    missing: Literal["reject", "keep"] = "reject"

    def __post_init__(self) -> None:
        check_sensitivity(self.sensitivity)
        check_missing(self.missing)
        vars(self).update(  # as plain numbers, whatever NumPy type they came in
            k=checked_count("--clusters", self.k, _MOST_CLUSTERS),
            trim=checked_trim("--trim", self.trim, Clusters.trim),
            fusion_trim=checked_trim("--fusion-trim", self.fusion_trim, Clusters.fusion_trim),
            curve_length=checked_curve_length(self.curve_length),
        )

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        least = math.ceil((self.k + 1) / (1 - self.trim))
        if window < least:
            raise SettingsError(
                f"a window of {window} rows is too small for --clusters {self.k} and --trim "
                f"{self.trim:g}: it needs at least {least}, and {50 * self.k} or more is better"
            )
        return ClustersMethod(self, point_names(columns, self.curve_length), window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        centres = array_field(fields, "centres", None, None)
        if not centres.size or array_field(fields, "radius") < 0:
            raise InputError("the result has no centres, or a negative radius")
        return for_fields(NearestCentre(centres), fields)
