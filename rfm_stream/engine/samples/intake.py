"""The first stage of samples: it gathers each input partition's blocks, and splits them by key."""

import math
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import Samples
from rfm_stream.engine.intake import Intake
from rfm_stream.engine.protocols import Entries, Position, Rows, partition_number
from rfm_stream.engine.samples.keys.inbox import Parcel
from rfm_stream.engine.samples.keys.watermarks import InputWatermark, Watermarks
from rfm_stream.engine.stages import RunContext
from rfm_stream.engine.state.stored import PROGRESS, Mark, dump, stored_progress
from rfm_stream.shaping.keys import KeySamples, KeySplitter

_AHEAD_SAMPLES = 2**22  # that all inputs together may run ahead of the slowest
_STALLED = 10.0  # seconds without word from an idle partition: its daemon is gone
# A rejection takes the memory of this many samples, and of one more for so many of its bytes.
_SAMPLES_A_REJECTION = 8
_BYTES_A_SAMPLE = 32


class IntakeStage:
    """Turns the blocks that were read since the last checkpoint into a parcel for each input."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._inputs: dict[str, _Input] = {}

    @property
    def partitions(self) -> Collection[str]:
        return self._inputs.keys()

    @property
    def held(self) -> int:
        """How many samples wait for the next checkpoint."""
        return sum(partition.held for partition in self._inputs.values())

    def restore(self, partition: str, entries: Entries) -> Position | None:
        self._inputs[partition] = _Input(partition_number(partition), entries)
        return self._inputs[partition].progress.position

    def drop(self, partitions: Collection[str]) -> None:
        for partition in partitions:
            self._inputs.pop(partition, None)

    def accept(self, event: Rows) -> None:
        block = event.block
        if not isinstance(block, Samples):  # a source's word that a partition has nothing
            block = Samples.none(block.rejections, block.tombstones)
        self._inputs[event.partition].accept(block, event.position)

    def process(self, now: float) -> dict[str, Parcel]:
        """Return the parcels by input. The counts and positions go into the checkpoint."""
        outbox = self._context.outbox
        caught_up = set(self._context.source.caught_up())
        input_count = self._context.source.inputs()

        parcels = {}
        for name, partition in self._inputs.items():
            blocks = partition.take_blocks()
            outbox.account(name, partition.count(blocks))
            if blocks and self._context.state.durable:
                changes: dict[str, bytes | None] = {PROGRESS: dump(partition.progress)}
                outbox.pending.checkpoint.change(name, changes, partition.progress.position)

            keys = partition.split(blocks, now, alone=input_count == 1)
            reached = partition.watermark.value
            mark = Mark(partition.number, input_count, reached, name in caught_up, *self._epochs())
            parcels[name] = Parcel(keys, mark, now)
        return parcels

    def _epochs(self) -> tuple[int, int | None]:
        """As a mark has them."""
        if self._context.epochs is None:
            return 0, None
        manifest = self._context.epochs.manifest
        was_regrouped = manifest.keyed_since < manifest.routed_since
        return manifest.routed_since, manifest.keyed_since if was_regrouped else None

    def far_ahead(self, watermarks: Watermarks | None) -> set[str]:
        """The inputs that should wait for the slowest, or open ticks would fill the memory."""
        most = _AHEAD_SAMPLES // self._context.source.inputs()
        now = self._context.clock()
        return {
            name
            for name, partition in self._inputs.items()
            if partition.samples_ahead(watermarks, now) > most
        }


class _PassedOn(NamedTuple):
    """The samples that one checkpoint took from an input."""

    watermark: float
    sent: float
    samples: int


class _Input:
    """One input partition."""

    def __init__(self, number: int, entries: Entries) -> None:
        self.number = number
        self.progress = stored_progress(entries)
        self.watermark = InputWatermark()
        self.held = 0  # samples since the last checkpoint, and rejections by their size
        self._blocks: list[Samples] = []
        self._splitter = KeySplitter(compiled=True)
        self._ahead: deque[_PassedOn] = deque()

    def accept(self, block: Samples, position: Position) -> None:
        self._blocks.append(block)
        self.progress.position = dict(position)
        self.held += len(block.times)
        for rejection in block.rejections:
            self.held += _SAMPLES_A_REJECTION + len(rejection.raw) // _BYTES_A_SAMPLE

    def take_blocks(self) -> list[Samples]:
        blocks = self._blocks
        self._blocks = []
        self.held = 0
        return blocks

    def count(self, blocks: list[Samples]) -> Intake:
        """Add up what became of the blocks' records, here and in the partition's progress."""
        intake = Intake()
        for block in blocks:
            intake.records += block.records + len(block.rejections)
            intake.tombstones += block.tombstones
            intake.skipped += block.skipped
            intake.rejections += block.rejections

        self.progress.records += intake.records
        self.progress.rejected += len(intake.rejections)
        self.progress.tombstones += intake.tombstones
        return intake

    def split(self, blocks: list[Samples], now: float, alone: bool) -> list[KeySamples]:
        """Split the blocks' samples by key, and move the watermark past them."""
        filled = [block for block in blocks if len(block.times)]
        if not filled:
            return []

        latest = filled[-1:] if alone else filled  # a lone input's watermark holds up no key
        self.watermark.advance(np.concatenate([_record_times(block) for block in latest]))
        reached = -math.inf if self.watermark.value is None else self.watermark.value
        self._ahead.append(_PassedOn(reached, now, sum(len(block.times) for block in filled)))

        return list(self._splitter.split(filled, self.number))

    def samples_ahead(self, watermarks: Watermarks | None, now: float) -> int:
        """How many samples were passed on whose ticks still wait for a slower input."""
        if watermarks is None:
            self._ahead.clear()
            return 0

        is_stalled = now - watermarks.heard_by > _STALLED
        heard_by = watermarks.heard_by if is_stalled else math.inf
        overtaken = 0
        for number, passed in enumerate(self._ahead, 1):
            if passed.watermark <= watermarks.watermark and passed.sent <= heard_by:
                overtaken = number
        for _ in range(overtaken):
            self._ahead.popleft()
        return sum(passed.samples for passed in self._ahead)


def _record_times(block: Samples) -> Ints:
    """The time of each record's first sample."""
    later_starts = (block.positions[1:] != block.positions[:-1]).nonzero()[0] + 1
    return np.append(block.times[0], block.times.take(later_starts))
