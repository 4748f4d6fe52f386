"""Changes of the baseline, true and false, and how often intervals cover the truth."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from benchmarks.accuracy.models import fit
from benchmarks.tables import Table
from rfm_stream import Clusters, Curves, Location, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import ScatterModel
from rfm_stream.tasks.base import Method

TASKS = (Scatter(), Location(), Curves())
MODEL = ScatterModel(20)
WINDOW = 1000
CENTRES = np.array([[0.0, 0, 0], [0, 10, 0], [9, 0, 0]])


def _estimates(method: Method, count: int, seed: int, alter: Callable[[Floats], Floats]) -> Floats:
    """Windows of the paper's model, with 20% outliers. `alter` changes the clean rows."""
    random = np.random.default_rng(seed)
    outlying = random.random(count * WINDOW) < 0.2
    rows = MODEL.draw(random, outlying).rows
    rows[~outlying] = alter(rows[~outlying])
    return method.estimate(rows.reshape(count, WINDOW, -1))


def _is_found(method: Method, before: Floats, after: Floats) -> bool:
    """Whether there is just one change, found within 10 windows and dated to within 2."""
    changes = method.fuser(1000).extend(np.vstack([before, after]))
    if len(changes) != 1:
        return False
    is_dated = abs(changes[0]["window"] - len(before)) <= 2
    return is_dated and changes[0]["found_at"] < len(before) + 10


def found_and_false() -> Table:
    """Each stream draws its windows from a pool of estimates. A change comes after 100 windows."""
    yield (
        "Task",
        "A shift of 0.25 sd",
        "A variance that doubles",
        "False changes",
        "With a tenth of the windows bad",
        "With those in bursts of 5",
    )
    one_column = np.eye(20)[3]
    for task in TASKS:
        random = np.random.default_rng(0)
        method = task.bind(MODEL.columns, WINDOW)
        usual = _estimates(method, 2500, 1, lambda rows: rows)
        shifted = _estimates(method, 200, 2, lambda rows: rows + 0.25 * one_column)
        wider = _estimates(method, 200, 3, lambda rows: rows * np.sqrt(1 + one_column))
        bad = _estimates(method, 200, 4, lambda rows: rows + 5)

        found = []
        for changed in (shifted, wider):
            trials = [
                _is_found(method, random.permutation(usual)[:100], random.permutation(changed)[:30])
                for _ in range(100)
            ]
            found.append(f"{np.mean(trials):.0%}")

        false = [0, 0, 0]
        for _ in range(25):
            scattered = random.random(2000) < 0.1
            in_bursts = np.arange(2000) % 50 >= 45
            for case, is_bad in enumerate([np.zeros(2000, bool), scattered, in_bursts]):
                stream = random.permutation(usual)[:2000]
                stream[is_bad] = random.choice(bad, np.count_nonzero(is_bad))
                false[case] += len(method.fuser(1000).extend(stream))
        yield f"`{task.name}`", *found, *false


def coverage() -> Table:
    """300 runs of 30 windows of 200 rows in 3 columns, which follow an autoregression."""
    names = ("location", "mean", "centres", "coefficients", "intercept")
    yield "Correlation of neighbouring rows", *(f"`{name}`" for name in names)
    for memory in (0.0, 0.9, 0.99):
        random = np.random.default_rng(0)
        covered: dict[str, list[Floats]] = {name: [] for name in names}
        for _ in range(300):
            noise = random.normal(size=(8000, 3)) * np.sqrt(1 - memory**2)
            rows = lfilter([1], [1, -memory], noise, axis=0)[2000:]
            related = rows.copy()
            related[:, 0] += 1 + rows[:, 1:] @ [1, 2]
            clustered = rows + CENTRES[random.integers(3, size=len(rows))]

            regression = fit(related, 200, Scatter(target="x1"))
            results = [regression, fit(rows, 200, Curves())]
            results += [fit(clustered, 200, Clusters(centres=CENTRES)), regression, regression]
            truths = ([1, 0, 0], 0, CENTRES, [1, 2], 1)
            for name, result, truth in zip(names, results, truths, strict=True):
                errors = np.abs(result[name] - np.array(truth))
                covered[name].append(errors <= 1.96 * result.standard_errors[name])
        yield f"{memory:g}", *(f"{np.mean(covered[name]):.1%}" for name in names)
