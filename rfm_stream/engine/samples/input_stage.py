"""One input partition of samples: gathers blocks, and at a checkpoint splits them by key."""

import math
from collections import deque

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import Samples
from rfm_stream.engine.estimate_stage import Intake
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.samples.watermarks import InputWatermark, Watermarks
from rfm_stream.engine.state.stored import PROGRESS, Progress, dump, load
from rfm_stream.shaping.keys import KeySamples, KeySplitter

_STALLED = 10.0  # seconds without word from an idle partition: its daemon is gone


class InputStage:
    def __init__(self, name: str, entries: Entries) -> None:
        self.name, self.number = name, int(name.rpartition("/")[2])
        self.progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        self.watermark = InputWatermark()
        self.held = 0  # samples and rejections since the last checkpoint
        self._blocks: list[Samples] = []
        self._splitter = KeySplitter(compiled=True)
        self._ahead: deque[tuple[float, float, int]] = deque()  # watermark, when sent, samples

    def accept(self, block: Samples, position: Position) -> None:
        self._blocks.append(block)
        self.held += len(block.times) + sum(8 + len(each.raw) // 32 for each in block.rejections)
        self.progress.position = dict(position)

    def take(
        self, now: float, alone: bool
    ) -> tuple[list[KeySamples], Intake, dict[str, bytes | None]]:
        """The samples, what became of the records, and the state as of the last of them."""
        blocks, self._blocks, self.held = self._blocks, [], 0
        intake = Intake()
        for block in blocks:
            intake.records += block.records + len(block.rejections)
            intake.tombstones += block.tombstones
            intake.skipped += block.skipped
            intake.rejections += block.rejections
        self.progress.records += intake.records
        self.progress.rejected += len(intake.rejections)
        self.progress.tombstones += intake.tombstones
        if filled := [block for block in blocks if len(block.times)]:
            latest = filled[-1:] if alone else filled  # a lone input's watermark holds up no key
            self.watermark.advance(np.concatenate([*map(_record_times, latest)]))
            reached = -math.inf if self.watermark.value is None else self.watermark.value
            self._ahead.append((reached, now, sum(len(block.times) for block in filled)))
        keys = list(self._splitter.split(filled, self.number))
        return keys, intake, {PROGRESS: dump(self.progress)} if blocks else {}

    def ahead_of(self, others: Watermarks | None, now: float) -> int:
        """Samples that were passed on, and whose ticks wait for a slower partition."""
        if others is None:
            self._ahead.clear()
            return 0
        heard_by = others.heard_by if now - others.heard_by > _STALLED else math.inf
        passed = (
            at
            for at, (reached, sent, _) in enumerate(self._ahead, 1)
            if reached <= others.watermark and sent <= heard_by
        )
        for _ in range(max(passed, default=0)):
            self._ahead.popleft()
        return sum(count for *_, count in self._ahead)


def _record_times(block: Samples) -> Ints:
    """Of each record's first sample."""
    later = (block.positions[1:] != block.positions[:-1]).nonzero()[0] + 1
    return np.append(block.times[0], block.times.take(later))
