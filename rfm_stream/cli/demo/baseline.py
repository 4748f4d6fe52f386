"""The demo of `run`: its source and its sink. The engine between them is the command's own.

The rows are seeded, so the figures do not depend on the pace. Both estimates are taken from the
same rows: those of the windows in the store.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rich.text import Text

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Block
from rfm_stream.cli.demo.console import DemoConsole
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Rows, Sink, Source
from rfm_stream.engine.status import Tally
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch, decode
from rfm_stream.settings import Settings
from rfm_stream.simulation import MODELS

Fields = Mapping[str, Any]

_PARTITION = f"{INPUT}0"
_SHARE = 0.2
_LINE = 8  # windows
# For each line of output: what arrives, and the share of outliers in each of its windows.
_CLEAN = "clean rows", [0.0] * _LINE
_DIRTY = "20% outliers", [_SHARE] * _LINE
_BURST = "burst: all bad", [_SHARE] * 3 + [1.0] * 5
_SCRIPT = [*[_CLEAN] * 3, *[_DIRTY] * 5, _BURST, _DIRTY, _BURST, _DIRTY, _BURST, _DIRTY, _DIRTY]
_WINDOWS = _LINE * len(_SCRIPT)
_LEAD, _CELL = 25, 9  # characters


class Comparison(NamedTuple):
    """The figures to show for one task."""

    rows: str
    rival: str
    headings: tuple[str, ...]
    figures: Callable[[Fields], Sequence[float]]  # from a result, or from fields like one
    classical: Callable[[Floats], Fields]


def _of_scatter(fields: Fields) -> Sequence[float]:
    (first, both), (_, second) = (row[:2] for row in fields["scatter"][:2])
    return fields["location"][0], first**0.5, both / (first * second) ** 0.5


def _of_curves(fields: Fields) -> Sequence[float]:
    middle = len(fields["mean"]) // 2
    largest = np.linalg.eigvalsh(fields["covariance"])[-1]
    return fields["mean"][middle], fields["covariance"][middle][middle] ** 0.5, largest


def _of_clusters(fields: Fields) -> Sequence[float]:
    offsets = MODELS["clusters"].truth["centres"][:, None] - np.asarray(fields["centres"])
    return np.linalg.norm(offsets, axis=2).min(axis=1).tolist()


def _moments(rows: Floats) -> Fields:
    mean, covariance = rows.mean(axis=0), np.cov(rows.T)
    return {"location": mean, "mean": mean, "scatter": covariance, "covariance": covariance}


def _kmeans(rows: Floats) -> Fields:
    from scipy.cluster.vq import kmeans2

    # Started at the true centres, which is the best that it could hope for.
    return {"centres": kmeans2(rows, MODELS["clusters"].truth["centres"], minit="matrix")[0]}


_COMPARISONS = {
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


class Story(Source):
    """A window at a time: clean rows, then outliers, then bursts."""

    def __init__(self, settings: Settings, seconds: float, *, repeat: bool) -> None:
        self.settings = settings
        self.model = MODELS.get(settings.task.task, MODELS["scatter"])
        self.windows: dict[int, Floats] = {}  # by sequence, until the narrator is done with them
        self._period, self._repeat = seconds / _WINDOWS, repeat
        self._random = np.random.default_rng(0)
        self._sent = 0
        self._due: float | None = None

    def choose_layout(self, stored: Layout | None) -> Layout:
        return Layout(columns=self.model.columns)

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._due is None:
            self._due = time.monotonic()
            return [Assigned(frozenset([_PARTITION]))]
        if self._sent == _WINDOWS and not self._repeat:
            return [Ended()]
        wait = self._due - time.monotonic()
        if paused or wait > 0 or len(self.windows) >= 2 * self.settings.store:
            time.sleep(min(max(wait, 0.01), timeout))
            return []
        self._due += self._period
        line, place = divmod(self._sent % _WINDOWS, _LINE)
        size, share = self.settings.window, _SCRIPT[line][1][place]
        rows = self.model.draw(self._random, self._random.random(size) < share).rows
        positions = self._sent * size + np.arange(1, size + 1)
        self._sent += 1
        self.windows[self._sent] = rows
        return [Rows(_PARTITION, Block(rows, positions), {})]


class Narrator(Sink):
    """Prints a table, a line at a time."""

    def __init__(self, story: Story) -> None:
        self._story = story
        self._console = DemoConsole()
        self._comparison = comparison = _COMPARISONS[story.settings.task.task]
        self._truth = comparison.figures(story.model.truth)
        self._last: Fields | None = None
        side, headings = 3 * _CELL - 2, "".join(f"{each:>{_CELL}}" for each in comparison.headings)
        self._console.print("rfm-stream run: statistics that outliers do not move\n", style="bold")
        self._console.print(f"{comparison.rows}\nClassical is the plain {comparison.rival}.\n")
        for line in (
            f"{'':{_LEAD}}  {' rfm-stream ':-^{side}}  {' classical ':-^{side}}",
            f"{'rows':>9}  {'arriving':<{_LEAD - 11}}{headings}{headings}",
        ):
            self._console.print(line, style="bold")
        self._print("", "the truth", self._truth, self._truth)

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for result in (decode(message) for batch in batches for message in batch.messages()):
            self._last, sequence, windows = result, result["sequence"], self._story.windows
            windows.pop(sequence - result["stored"], None)
            if sequence % _LINE:
                continue
            stored = [windows[sequence - age] for age in range(result["stored"])]
            classical = self._comparison.classical(np.concatenate(stored))
            arriving = _SCRIPT[(sequence - 1) % _WINDOWS // _LINE][0]
            sides = map(self._comparison.figures, (result, classical))
            self._print(f"{result['records']:,}", arriving, *sides)

    def conclude(self, totals: Tally) -> None:
        if self._last:
            self._console.print(
                f"\nOf {totals.windows:,} windows, {totals.outlying_windows:,} were outlying. "
                f"{totals.outliers / max(totals.scored, 1):.0%} of the rows were flagged.\n"
            )

    def _print(self, rows: str, arriving: str, *sides: Sequence[float]) -> None:
        line = Text(f"{rows:>9}  {arriving:<{_LEAD - 11}}")
        for figures in sides:
            for value, truth in zip(figures, self._truth, strict=True):
                near = abs(value - truth) <= 0.1 * max(abs(truth), 1)
                style = "bold" if not rows else "green" if near else "red"
                line.append(f"{value:>z{_CELL}.2f}", style)
        self._console.print(line)
