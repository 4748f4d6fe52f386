"""Accuracy of the location and scatter tasks, of fusion, and of alerts, on seeded models.

    python -m benchmarks.accuracy.tasks [SECTION ...]

Each section prints a Markdown table. Without a name, all of them run.
"""

import sys
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from rfm_stream import Clusters, Fusion, Result, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import OUTLIER, ClustersModel, ScatterModel
from rfm_stream.tasks.base import Task

Table = Iterator[tuple[object, ...]]  # the header, then the rows

MODEL = ScatterModel()
TRUTH = MODEL.truth["scatter"]


def draw(seed: int, rows: int, outliers: float = 0.0) -> tuple[Floats, Floats]:
    """Rows of the paper's model, and the clean ones among them."""
    random = np.random.default_rng(seed)
    outlying = random.random(rows) < outliers
    drawn = MODEL.draw(random, outlying).rows
    return drawn, drawn[~outlying]


def fit(rows: Floats, window: int = 1000, task: Task | None = None) -> Result:
    fusion = Fusion(task or Scatter(), window, max(1, len(rows) // window), workers=1)
    fusion.update(rows)
    return fusion.result()


def error(scatter: Floats) -> float:
    return float(np.linalg.norm(scatter - TRUTH) / np.linalg.norm(TRUTH))


def far() -> Table:
    """The paper's model, a million rows, window 1,000. Mean and worst of 10 seeds."""
    yield "Outliers", "Location error", "Worst", "Scatter error", "Worst", "Clean rows' covariance"
    for share in (0.0, 0.2, 0.4):
        errors = []
        for seed in range(10):
            rows, clean = draw(seed, 10**6, share)
            result = fit(rows)
            oracle = error(np.cov(clean.T))
            errors.append((np.linalg.norm(result.location), error(result.scatter), oracle))
        mean, worst = np.mean(errors, axis=0), np.max(errors, axis=0)
        yield f"{share:.0%}", mean[0], worst[0], mean[1], worst[1], mean[2]


def near() -> Table:
    """Scatter error with 20% outliers nearby, 200 windows of 1,000. Worst of three directions."""
    yield "Mahalanobis distance", "As wide as the clean rows", "A tenth as wide", "One point"
    directions = np.array([[1.0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [1, -1, 0, 0, 0]])
    for distance in (6, 8, 12):
        worst = {1.0: 0.0, 0.1: 0.0, 0.0: 0.0}
        for width, direction in product(worst, directions):
            rows = draw(0, 200_000)[0]
            outlying = np.random.default_rng(1).random(len(rows)) < 0.2
            unit = direction / np.sqrt(direction @ np.linalg.solve(TRUTH, direction))
            rows[outlying] = rows[outlying] * width + distance * unit
            worst[width] = max(worst[width], error(fit(rows).scatter))
        yield distance, *worst.values()


def bias() -> Table:
    """Relative bias of the variances, against the clean rows' own, in 2 million rows."""
    yield "Window", "No outliers", "20%", "40%"
    for window in (30, 100, 1000):
        cells = []
        for share in (0.0, 0.2, 0.4):
            rows, clean = draw(0, 2 * 10**6, share)
            cells.append(f"{fit(rows, window).scatter.trace() / clean.var(axis=0).sum() - 1:+.2%}")
        yield window, *cells


def bursts() -> Table:
    """500 windows of 1,000, some moved in one column whose unit is 10,000 times smaller.

    The move, and the largest error of a column, are in standard deviations of a window's mean.
    The worst of bad windows first, last and scattered.
    """
    rules = ("reweighted", "deepest40", "deepest")
    yield "Bad windows", "Moved by", *rules
    units, noise = np.array([1, 1, 1e-4, 1, 1]), 1000**-0.5
    clean = draw(0, 500_000)[0].reshape(500, 1000, 5)
    orders = np.arange(500), np.arange(500)[::-1], np.random.default_rng(0).permutation(500)
    for share, move in product((0.1, 0.3, 0.49), (3, 5, 10, 1000)):
        worst = dict.fromkeys(rules, 0.0)
        for rule, order in product(rules, orders):
            windows = clean.copy()
            windows[order < share * 500, :, 2] += move * noise
            location = fit(windows.reshape(-1, 5) * units, task=Scatter(fusion=rule)).location
            worst[rule] = max(worst[rule], np.abs(location / units).max() / noise)
        yield f"{share:.0%}", move, *worst.values()


def overlap() -> Table:
    """Of 40 runs with 49% of the windows moved in one column, those that err by at most 1.

    The move and the error are in standard deviations of a window's mean. Windows have 200 rows.
    """
    moves, noise = (3, 4, 5, 6, 8), 200**-0.5
    yield "Store", *(f"Moved by {move}" for move in moves)
    method = Scatter().bind(MODEL.columns, 200)
    for store in (50, 100, 200, 500, 1000):
        within = np.zeros(len(moves))
        for seed in range(40):
            clean = method.estimate(draw(seed, store * 200)[0].reshape(store, 200, 5))
            for at, move in enumerate(moves):
                estimates, fuser = clean.copy(), method.fuser(store)
                estimates[: store * 49 // 100, 2] += move * noise  # the estimator is equivariant
                fuser.extend(estimates)
                within[at] += np.abs(fuser.fields()["location"]).max() <= noise
        yield f"{store:,}", *(f"{count / 40:.0%}" for count in within)


def alerts() -> Table:
    """Share of rows flagged by a model of 200 windows of 1,000 from the same stream."""
    yield "Clean rows", "Outliers", "Clean flagged", "Outliers flagged", "Chi-square would flag"
    random = np.random.default_rng(0)
    normal = draw(1, 200_000)[0]
    heavy = normal / np.sqrt(random.chisquare(6, (len(normal), 1)) / 6)
    drifting = normal + np.linspace(0, 10, len(normal))[:, None]
    cases = [("normal", normal, 0, 0), ("t, 6 degrees of freedom", heavy, 0, 0)]
    cases += [("normal, drifting by 10 sd", drifting, 0, 0)]
    cases += [("normal", normal, *at) for at in ((0.2, 8), (0.2, 6), (0.05, 5), (0.2, 5))]
    for name, clean, share, distance in cases:
        rows, outlying = clean.copy(), random.random(len(clean)) < share
        rows[outlying, 0] += distance
        result = fit(rows)
        flagged = result.score(rows).outlier
        plain = Result({**result.fields, "spread": result.scatter}).score(rows[~outlying])
        yield (
            name,
            f"{share:.0%} at {distance} sd" if share else "none",
            f"{flagged[~outlying].mean():.2%}",
            f"{flagged[outlying].mean():.2%}" if share else "",
            f"{np.mean(plain.distance > 4.529):.2%} of the clean",
        )


def cluster_alerts() -> Table:
    """The same for three clusters, with 50 windows of 1,000."""
    yield "Rows", "`--trim`", "Clean flagged", "Outliers flagged"
    random = np.random.default_rng(0)
    groups, none = random.integers(3, size=(50_000, 1)), np.zeros(50_000, dtype=np.bool_)
    fifth, normal = random.random(50_000) < 0.2, random.normal(size=(50_000, 20))
    noisy = ClustersModel().draw(random, fifth)
    moved, tight = normal.copy(), np.where(fifth[:, None], normal / 10, normal)
    for rows in (moved, tight):
        rows[fifth, 0] += 8
    shapes = {"Normal": normal, "One cluster 3 times as wide": normal * np.where(groups, 1, 3)}
    for freedom in (6, 3):
        spread = np.sqrt(random.chisquare(freedom, groups.shape) / freedom)
        shapes[f"t, {freedom} degrees of freedom"] = normal / spread
    apart = 40 * groups * np.eye(20)[1]
    cases = [(f"{name}, 20 columns", rows + apart, none, 0.1) for name, rows in shapes.items()]
    for name, rows, outlying in (
        ("20% at 8 sd, 2 columns", (moved + apart)[:, :2], fifth),
        ("20% at 8 sd, 20 columns", moved + apart, fifth),
        ("The same, a tenth as wide", tight + apart, fifth),
        ("The paper's model with 20% noise", noisy.rows, noisy.labels == OUTLIER),
    ):
        cases += [(name, rows, outlying, trim) for trim in (0.1, 0.25)]
    for name, rows, outlying, trim in cases:
        flagged = fit(rows, task=Clusters(trim=trim)).score(rows).outlier
        found = f"{flagged[outlying].mean():.1%}" if outlying.any() else ""
        yield name, trim, f"{flagged[~outlying].mean():.2%}", found


def shifts() -> Table:
    """10,000 clean windows, with one column moved by 1 sd for a while after each 500 of them."""
    yield "Window", "False shifts", "Clean windows called outlying", "Windows to report, at most"
    for window in (100, 1000):
        method = Scatter().bind(MODEL.columns, window)
        fuser, false, outlying, slowest = method.fuser(1000), 0, 0, 0
        for seed in range(20):
            windows = draw(seed, 520 * window)[0].reshape(520, window, 5)
            windows[500:, :, seed % 5] += 1
            estimates = method.estimate(windows)
            for estimate in estimates[:500, None]:
                fuser.extend(estimate)
                fields = fuser.fields()
                false += fields["shift"] is not None
                outlying += fields["newest"]["outlying"]
            moved, delay = method.fuser(1000), 0
            moved.extend(estimates[:500])
            while delay < 20 and not moved.fields()["shift"]:
                moved.extend(estimates[500 + delay, None])
                delay += 1
            slowest = max(slowest, delay)
        yield window, false, outlying, slowest


SECTIONS: list[Callable[[], Table]] = [
    far,
    near,
    bias,
    bursts,
    overlap,
    alerts,
    cluster_alerts,
    shifts,
]


def print_sections(sections: list[Callable[[], Table]], names: list[str]) -> None:
    known = {section.__name__: section for section in sections}
    if unknown := set(names) - set(known):
        sys.exit(f"there is no section {unknown.pop()!r}: choose from {', '.join(known)}")
    for name in names or known:
        print(f"\n{name}: {(known[name].__doc__ or '').splitlines()[0]}\n")
        for number, row in enumerate(known[name]()):
            cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
            print(f"| {' | '.join(cells)} |", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    print_sections(SECTIONS, sys.argv[1:])
