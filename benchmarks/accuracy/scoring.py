"""How many rows are flagged, rightly and wrongly, and how soon a shift is reported."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.accuracy.models import MODEL, draw_clean, fit
from benchmarks.tables import Table
from rfm_stream import Clusters, Result, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import OUTLIER, ClustersModel

CHI_SQUARE_LIMIT = 4.529  # the distance that 0.1% of normal rows exceed in 5 columns


class _Stream(NamedTuple):
    name: str
    clean: Floats
    outlier_share: float = 0
    outlier_distance: float = 0


def alerts() -> Table:
    """The share of rows flagged by a model of 200 windows of 1,000 from the same stream."""
    yield "Clean rows", "Outliers", "Clean flagged", "Outliers flagged", "Chi-square would flag"
    random = np.random.default_rng(0)
    normal = draw_clean(1, 200_000)
    heavy = normal / np.sqrt(random.chisquare(6, (len(normal), 1)) / 6)
    drifting = normal + np.linspace(0, 10, len(normal))[:, None]
    streams = [
        _Stream("normal", normal),
        _Stream("t, 6 degrees of freedom", heavy),
        _Stream("normal, drifting by 10 sd", drifting),
        _Stream("normal", normal, 0.2, 8),
        _Stream("normal", normal, 0.2, 6),
        _Stream("normal", normal, 0.05, 5),
        _Stream("normal", normal, 0.2, 5),
    ]
    for stream in streams:
        rows = stream.clean.copy()
        outlying = random.random(len(rows)) < stream.outlier_share
        rows[outlying, 0] += stream.outlier_distance
        result = fit(rows)
        flagged = result.score(rows).outlier

        # The textbook rule allows for neither drift nor long tails.
        textbook = Result({**result.fields, "spread": result.scatter})
        textbook_flagged = textbook.score(rows[~outlying]).distance > CHI_SQUARE_LIMIT

        outliers = "none"
        outliers_flagged = ""
        if stream.outlier_share:
            outliers = f"{stream.outlier_share:.0%} at {stream.outlier_distance} sd"
            outliers_flagged = f"{flagged[outlying].mean():.2%}"
        yield (
            stream.name,
            outliers,
            f"{flagged[~outlying].mean():.2%}",
            outliers_flagged,
            f"{textbook_flagged.mean():.2%} of the clean",
        )


class _Clustered(NamedTuple):
    name: str
    rows: Floats
    outlying: NDArray[np.bool_]


def cluster_alerts() -> Table:
    """The share of rows flagged among three clusters, with 50 windows of 1,000."""
    yield "Rows", "`--trim`", "Clean flagged", "Outliers flagged"
    for name, rows, outlying in _clustered_streams(50_000):
        trims = (0.1, 0.25) if outlying.any() else (0.1,)
        for trim in trims:
            flagged = fit(rows, task=Clusters(trim=trim)).score(rows).outlier
            outliers_flagged = f"{flagged[outlying].mean():.1%}" if outlying.any() else ""
            yield name, trim, f"{flagged[~outlying].mean():.2%}", outliers_flagged


def _clustered_streams(count: int) -> Iterator[_Clustered]:
    random = np.random.default_rng(0)
    groups = random.integers(3, size=(count, 1))
    a_fifth = random.random(count) < 0.2
    normal = random.normal(size=(count, 20))
    noisy = ClustersModel().draw(random, a_fifth)
    centres = 40 * groups * np.eye(20)[1]

    shapes = {"Normal": normal, "One cluster 3 times as wide": normal * np.where(groups, 1, 3)}
    for freedom in (6, 3):
        spread = np.sqrt(random.chisquare(freedom, groups.shape) / freedom)
        shapes[f"t, {freedom} degrees of freedom"] = normal / spread
    for name, rows in shapes.items():
        yield _Clustered(f"{name}, 20 columns", rows + centres, np.zeros(count, dtype=np.bool_))

    moved = normal.copy()
    moved[a_fifth, 0] += 8
    tight = np.where(a_fifth[:, None], normal / 10, normal)
    tight[a_fifth, 0] += 8
    yield _Clustered("20% at 8 sd, 2 columns", (moved + centres)[:, :2], a_fifth)
    yield _Clustered("20% at 8 sd, 20 columns", moved + centres, a_fifth)
    yield _Clustered("The same, a tenth as wide", tight + centres, a_fifth)
    yield _Clustered("The paper's model with 20% noise", noisy.rows, noisy.labels == OUTLIER)


def shifts() -> Table:
    """20 runs of 500 clean windows. After each run, one column moves by 1 sd for 20 windows."""
    yield "Window", "False shifts", "Clean windows called outlying", "Windows to report, at most"
    clean_count = 500
    moved_count = 20
    for window in (100, 1000):
        method = Scatter().bind(MODEL.columns, window)
        always_clean = method.fuser(1000)
        false_shifts = 0
        outlying_windows = 0
        delays = []
        for seed in range(20):
            rows = draw_clean(seed, (clean_count + moved_count) * window)
            windows = rows.reshape(-1, window, 5)
            windows[clean_count:, :, seed % 5] += 1
            estimates = method.estimate(windows)

            for estimate in estimates[:clean_count, None]:
                always_clean.extend(estimate)
                fields = always_clean.fields()
                if fields["shift"] is not None:
                    false_shifts += 1
                if fields["newest"]["outlying"]:
                    outlying_windows += 1

            moving = method.fuser(1000)
            moving.extend(estimates[:clean_count])
            delay = 0
            while delay < moved_count and not moving.fields()["shift"]:
                moving.extend(estimates[clean_count + delay, None])
                delay += 1
            delays.append(delay)
        yield window, false_shifts, outlying_windows, max(delays)
