"""What the demo of `run` shows for each task: three figures, and a classical rival to beat."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.simulation import MODELS

Fields = Mapping[str, Any]  # of a result, of the truth, or of the rival's estimate


class Comparison(NamedTuple):
    """The figures to show for one task."""

    introduction: str
    rival: str
    headings: tuple[str, ...]
    figures: Callable[[Fields], Sequence[float]]
    classical: Callable[[Floats], Fields]  # the rival's estimate from these rows


def _of_scatter(fields: Fields) -> Sequence[float]:
    scatter = fields["scatter"]
    deviation = scatter[0][0] ** 0.5
    correlation = scatter[0][1] / (scatter[0][0] * scatter[1][1]) ** 0.5
    return fields["location"][0], deviation, correlation


def _of_curves(fields: Fields) -> Sequence[float]:
    middle = len(fields["mean"]) // 2
    deviation = fields["covariance"][middle][middle] ** 0.5
    first_eigenvalue = np.linalg.eigvalsh(fields["covariance"])[-1]
    return fields["mean"][middle], deviation, first_eigenvalue


def _of_clusters(fields: Fields) -> Sequence[float]:
    """Measure how far each true centre is from the nearest of those that were found."""
    offsets = MODELS["clusters"].truth["centres"][:, None] - np.asarray(fields["centres"])
    return np.linalg.norm(offsets, axis=2).min(axis=1).tolist()


def _moments(rows: Floats) -> Fields:
    mean = rows.mean(axis=0)
    covariance = np.cov(rows.T)
    return {"location": mean, "mean": mean, "scatter": covariance, "covariance": covariance}


def _kmeans(rows: Floats) -> Fields:
    from scipy.cluster.vq import kmeans2

    # Started at the true centres, which is the best that it could hope for.
    centres, _ = kmeans2(rows, MODELS["clusters"].truth["centres"], minit="matrix")
    return {"centres": centres}


COMPARISONS = {
    "scatter": Comparison(
        "Five correlated sensors. Shown: the first, and its correlation with the second.",
        "mean and covariance",
        ("mean", "std dev", "corr."),
        _of_scatter,
        _moments,
    ),
    "location": Comparison(
        "Five sensors. Shown: the centres of the first three.",
        "mean",
        ("x1", "x2", "x3"),
        lambda fields: fields["location"][:3],
        _moments,
    ),
    "curves": Comparison(
        "Curves of 20 points. Shown: the middle point, and the first eigenvalue.",
        "mean and covariance",
        ("mean", "std dev", "eigenv."),
        _of_curves,
        _moments,
    ),
    "clusters": Comparison(
        "Three clusters in a plane. Shown: how far each centre is from the true one.",
        "k-means",
        ("first", "second", "third"),
        _of_clusters,
        _kmeans,
    ),
}
