"""The demo of `run`: its source and its sink. The engine between them is the command's own.

The rows are seeded, so the figures do not depend on the pace. Both estimates are taken from the
same rows: those of the windows in the store.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rich.text import Text

from rfm_stream.arrays import Floats
from rfm_stream.blocks import Block
from rfm_stream.cli.demo.comparisons import COMPARISONS, Fields
from rfm_stream.cli.demo.console import DemoConsole
from rfm_stream.cli.terminal import decode_batches
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Rows, Sink, Source
from rfm_stream.engine.status import Tally
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import Settings
from rfm_stream.simulation import MODELS


class _Scene(NamedTuple):
    """The windows of one line of output."""

    label: str
    outlier_shares: list[float]  # of each window


_PARTITION = f"{INPUT}0"
_SCENE_WINDOWS = 8
_CLEAN = _Scene("clean rows", [0.0] * _SCENE_WINDOWS)
_DIRTY = _Scene("20% outliers", [0.2] * _SCENE_WINDOWS)
_BURST = _Scene("burst: all bad", [0.2] * 3 + [1.0] * 5)
_SCRIPT = [_CLEAN] * 3 + [_DIRTY] * 5 + [_BURST, _DIRTY] * 3 + [_DIRTY]
_WINDOWS = _SCENE_WINDOWS * len(_SCRIPT)

# The widths of the table's columns, in characters.
_COUNT_WIDTH = 9
_LABEL_WIDTH = 14
_FIGURE_WIDTH = 9
_NEAR = 0.1  # a figure within this share of the truth is shown in green


def _scene_of(window: int) -> _Scene:
    """Return the scene of a window, counting from 0. The script repeats after its end."""
    return _SCRIPT[window % _WINDOWS // _SCENE_WINDOWS]


class Story(Source):
    """Gives a window at a time, over `seconds`: clean rows, then outliers, then bursts."""

    def __init__(self, settings: Settings, seconds: float, *, repeat: bool) -> None:
        self.settings = settings
        self.model = MODELS.get(settings.task.task, MODELS["scatter"])
        self.windows: dict[int, Floats] = {}  # by sequence, until the narrator is done with them
        self._period = seconds / _WINDOWS
        self._repeat = repeat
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
        narrator_lags = len(self.windows) >= 2 * self.settings.store
        if paused or wait > 0 or narrator_lags:
            time.sleep(min(max(wait, 0.01), timeout))
            return []
        self._due += self._period
        return [Rows(_PARTITION, self._next_window(), {})]

    def _next_window(self) -> Block:
        size = self.settings.window
        share = _scene_of(self._sent).outlier_shares[self._sent % _SCENE_WINDOWS]
        is_outlier = self._random.random(size) < share
        rows = self.model.draw(self._random, is_outlier).rows
        positions = self._sent * size + np.arange(1, size + 1)
        self._sent += 1
        self.windows[self._sent] = rows
        return Block(rows, positions)


class Narrator(Sink):
    """Prints a table with a line for each scene: our figures beside the classical ones."""

    def __init__(self, story: Story) -> None:
        self._story = story
        self._console = DemoConsole()
        self._comparison = COMPARISONS[story.settings.task.task]
        self._truth = self._comparison.figures(story.model.truth)
        self._has_results = False
        self._print_head()

    def write(self, batches: Sequence[MessageBatch]) -> None:
        for result in decode_batches(batches):
            self._has_results = True
            left_the_store = result["sequence"] - result["stored"]
            self._story.windows.pop(left_the_store, None)
            if result["sequence"] % _SCENE_WINDOWS == 0:
                self._print_scene(result)

    def conclude(self, totals: Tally) -> None:
        if self._has_results:
            self._console.print(
                f"\nOf {totals.windows:,} windows, {totals.outlying_windows:,} were outlying. "
                f"{totals.outliers / max(totals.scored, 1):.0%} of the rows were flagged.\n"
            )

    def _print_head(self) -> None:
        comparison = self._comparison
        console = self._console
        console.print("rfm-stream run: statistics that outliers do not move\n", style="bold")
        console.print(f"{comparison.introduction}\nClassical is the plain {comparison.rival}.\n")

        side_width = len(comparison.headings) * _FIGURE_WIDTH - 2
        sides = f"  {' rfm-stream ':-^{side_width}}  {' classical ':-^{side_width}}"
        headings = "".join(f"{heading:>{_FIGURE_WIDTH}}" for heading in comparison.headings)
        console.print(_lead("", "") + sides, style="bold")
        console.print(_lead("rows", "arriving") + headings + headings, style="bold")

        line = Text(_lead("", "the truth"))
        for value in (*self._truth, *self._truth):
            line.append(_figure(value), "bold")
        console.print(line)

    def _print_scene(self, result: Fields) -> None:
        sequence = result["sequence"]
        stored = [self._story.windows[sequence - age] for age in range(result["stored"])]
        classical = self._comparison.classical(np.concatenate(stored))

        line = Text(_lead(f"{result['records']:,}", _scene_of(sequence - 1).label))
        for estimate in (result, classical):
            for value, truth in zip(self._comparison.figures(estimate), self._truth, strict=True):
                is_near = abs(value - truth) <= _NEAR * max(abs(truth), 1)
                line.append(_figure(value), "green" if is_near else "red")
        self._console.print(line)


def _lead(count: str, label: str) -> str:
    return f"{count:>{_COUNT_WIDTH}}  {label:<{_LABEL_WIDTH}}"


def _figure(value: float) -> str:
    return f"{value:>z{_FIGURE_WIDTH}.2f}"
