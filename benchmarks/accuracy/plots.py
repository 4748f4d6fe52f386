"""Draw the plots of docs/methods, from seeded data and the product itself."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from benchmarks.accuracy.models import simulated
from benchmarks.tables import Table
from rfm_stream import Clusters, Curves, Fusion, Location, Result, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import MODELS, OUTLIER
from rfm_stream.tasks.base import Task

FOLDER = Path(__file__).parents[2] / "docs" / "methods"

# The colours.
DEFAULT = "#0072b2"
PAPER = "#e69f00"
OTHER = "#009e73"
CLASSICAL = "#cc3311"
DATA = "#bbbbbb"


def fused(task: Task, rows: Floats, window: int = 1000) -> Result:
    fusion = Fusion(task, window)
    fusion.update(rows)
    return fusion.result()


def location(axes: Axes) -> None:
    random = np.random.default_rng(0)
    values = np.where(random.random(100_000) < 0.35, 7, 0) + random.normal(size=100_000)
    axes.hist(values, 120, color=DATA)
    axes.axvline(values.mean(), color=CLASSICAL, label="mean")
    for name, colour in (("median", DEFAULT), ("shorth", OTHER)):
        result = fused(Location(estimator=name), values)
        axes.axvline(result.location[0], color=colour, label=name)
    axes.set(title="Location: clean values around 0, 35% outliers around 7", yticks=[])


def scatter(axes: Axes) -> None:
    random = np.random.default_rng(0)
    rows = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 100_000)
    outlying = random.random(len(rows)) < 0.3
    rows[outlying] = random.normal([9, -2], 1, (outlying.sum(), 2))
    axes.scatter(*rows[:1500].T, 3, DATA)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(0.025)) * np.array([np.cos(angles), np.sin(angles)])
    mest = fused(Scatter(estimator="mest"), rows)
    mcd = fused(Scatter(estimator="mcd"), rows)
    for name, colour, centre, covariance in (
        ("classical", CLASSICAL, rows.mean(axis=0), np.cov(rows.T)),
        ("mest", PAPER, mest.location, mest.scatter),
        ("mcd", DEFAULT, mcd.location, mcd.scatter),
    ):
        ellipse = centre[:, None] + np.linalg.cholesky(covariance) @ circle
        axes.plot(*ellipse, color=colour, label=name)
    axes.set(title="Scatter: 97.5% ellipses with 30% outliers")


def rules(axes: Axes) -> None:
    shares = np.linspace(0, 0.48, 13)
    clean = np.random.default_rng(0).normal(size=(500, 100, 5))
    for rule, colour in (("deepest40", OTHER), ("deepest", PAPER), ("reweighted", DEFAULT)):
        errors = []
        for share in shares:
            windows = clean.copy()
            windows[np.arange(len(windows)) < len(windows) * share] += 100
            result = fused(Scatter(fusion=rule), windows.reshape(-1, 5), 100)
            errors.append(10 * np.linalg.norm(result.location))  # 10 is the root of the window
        axes.semilogy(100 * shares, errors, ".-", color=colour, label=rule)
    axes.set(
        title="Fusion: whole windows go bad",
        xlabel="bad windows, %",
        ylabel="error, in standard deviations\nof a window's location",
    )


def curves(axes: Axes) -> None:
    rows = simulated("curves", 100_000, 0.2, 0).rows
    times = np.linspace(0, 1, 20)
    truth = MODELS["curves"].truth["covariance"].diagonal()
    axes.plot(times, truth, color=DATA, linewidth=6, label="truth")
    axes.plot(times, rows.var(axis=0), color=CLASSICAL, label="classical")
    for name, colour in (("trimmed", PAPER), ("reweighted", DEFAULT)):
        axes.plot(times, fused(Curves(estimator=name), rows).variance, color=colour, label=name)
    axes.set(title="Curves: variance at each point, with 20% outliers", xlabel="t")


def clusters(axes: Axes) -> None:
    rows = simulated("clusters", 100_000, None, 0).rows
    result = fused(Clusters(3, trim=0.35), rows)
    shown = rows[:2500]
    trimmed = result.score(shown).cluster == OUTLIER
    axes.scatter(*shown[trimmed].T, 3, DATA, label="trimmed")
    axes.scatter(*shown[~trimmed].T, 3, DEFAULT, label="in a cluster")
    axes.scatter(*result.centres.T, 60, PAPER, marker="P", label="centres")
    for centre in result.centres:
        axes.add_patch(Circle(centre, result.radius, fill=False, color=PAPER))
    axes.set(title="Clusters: 35% noise, trim 0.35", aspect="equal", xlim=(-13, 17), ylim=(-6, 15))


def draw_all() -> Table:
    yield ("Written",)
    plt.switch_backend("agg")
    plt.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
    for draw in (location, scatter, rules, curves, clusters):
        figure, axes = plt.subplots(figsize=(5.6, 2.7), layout="constrained")
        draw(axes)
        figure.legend(loc="outside right center", frameon=False)
        file = FOLDER / f"{draw.__name__}.png"
        figure.savefig(file, dpi=100)
        yield (file,)
