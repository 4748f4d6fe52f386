"""The first stage of rows: it cuts one input partition's blocks into windows, key by key.

Rows that do not yet fill a window wait here, and are part of the partition's stored state.
"""

from collections.abc import Callable, Iterator, Sequence

import msgspec
import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block, Rejection
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.intake import BROKEN_CURVE, EXPIRED, KEY_LIMIT, Group, Intake, dropped_letter
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.state.journal import Journal
from rfm_stream.engine.state.stored import POINTS, PROGRESS, ROWS, UNSCORED, dump, stored_progress
from rfm_stream.shaping.windowing.waiting import Waiting

_QUEUE_BYTES = 600  # the Python objects behind one key


class EstimateStage:
    """One input partition of rows."""

    def __init__(self, name: str, bound: BoundTask, entries: Entries, durable: bool) -> None:
        self.name = name
        self._bound = bound
        self._durable = durable
        self.progress = stored_progress(entries)
        self._has_moved = False  # since the last checkpoint

        self._windower = bound.windower()
        self.rows = self._windower.rows
        self.points = self._windower.points  # of unfinished curves
        self.unscored = Waiting(bound.width + 1)  # each after its position, until a result exists

        self._rows_journal = Journal(self.rows, ROWS, entries)
        self._points_journal = Journal(self.points, POINTS, entries)
        self._unscored_journal = Journal(self.unscored, UNSCORED, entries)

    @property
    def nbytes(self) -> int:
        held = self.rows.nbytes + self.points.nbytes + self.unscored.nbytes
        return held + _QUEUE_BYTES * len(self.rows.queues)

    def accept(
        self,
        block: Block,
        position: Position,
        now: float,
        refusal: Callable[[], str | None],
        keep_rows: bool,
    ) -> Intake:
        """Cut the windows that a block fills, and keep the rows that are left.

        `refusal` is asked about each new key, and says why it may not be added. A key that fills no
        window has a group only with `keep_rows`.
        """
        intake = Intake(len(block.rows) + len(block.rejections), block.tombstones, block.skipped)
        intake.rejections += block.rejections

        for key, rows, positions in self._windower.split(block):
            cause = None if key in self.rows.queues else refusal()
            if cause:
                intake.rejections += _refuse(key, rows, positions, cause)
                continue

            folded = self._windower.fold(key, rows, positions)
            if len(folded.spoiled):
                intake.dropped += [
                    dropped_letter(key, curve, BROKEN_CURVE) for curve in folded.spoiled
                ]

            group = self._group_of(key, folded.rows, folded.positions)
            if group.windows or keep_rows:
                intake.groups.append(group)
            intake.windows += self._windower.cut(key, folded.rows, now)

        self.progress.position = dict(position)
        self._count(intake)
        return intake

    def idle_keys(self, before: float) -> list[str]:
        """The keys whose last row came before this time."""
        return [key for key, queue in self.rows.queues.items() if queue.seen < before]

    def expire(self, keys: Sequence[str]) -> Intake:
        """Forget these keys. Their waiting rows become dead letters."""
        intake = Intake()
        is_folded = bool(self._bound.curve_length)
        for key in keys:
            for values in (*self.rows.remove(key), self.points.remove(key).ravel()):
                dropped = dropped_letter(key, values, EXPIRED, is_folded)
                if dropped.records:
                    intake.dropped.append(dropped)
        if keys:
            self._count(intake)
        return intake

    def without_windows(self, since: float) -> list[str]:
        """The keys with a row since then, of which no window has told the fuse stage."""
        queues = self.rows.queues
        return [key for key, queue in queues.items() if not queue.taken and queue.seen >= since]

    def intake_changes(self) -> dict[str, bytes | None]:
        """The changes that bring the stored state up to the last block that was accepted."""
        changes: dict[str, bytes | None] = {}
        if self._durable and self._has_moved:
            changes[PROGRESS] = dump(self.progress)
            changes |= self._rows_journal.changes()
            changes |= self._points_journal.changes()
        self.rows.touched.clear()
        self.points.touched.clear()
        self._has_moved = False
        return changes

    def scoring_changes(self) -> dict[str, bytes | None]:
        """The changes that bring the stored state up to the last block that was scored."""
        changes: dict[str, bytes | None] = {}
        if self._durable and self.unscored.touched:
            changes = self._unscored_journal.changes()
        self.unscored.touched.clear()
        return changes

    def _group_of(self, key: str, rows: Floats, positions: Ints) -> Group:
        """Say which windows these rows will complete, before they are cut."""
        window = self._bound.window
        queue = self.rows.queues.get(key)
        earlier_windows = queue.taken // window if queue else 0
        held = self.rows.count(key)
        windows = (held + len(rows)) // window
        return Group(key, rows, positions, earlier_windows, windows, window - held)

    def _count(self, intake: Intake) -> None:
        self.progress.records += intake.records
        self.progress.rejected += len(intake.rejections)
        self.progress.rejected += sum(dropped.records for dropped in intake.dropped)
        self.progress.tombstones += intake.tombstones
        self._has_moved = True


def _refuse(key: str, rows: Floats, positions: Ints, cause: str) -> Iterator[Rejection]:
    is_real = ~np.isinf(rows[:, 0])  # infinity holds the place of a value that was rejected before
    for row, position in zip(rows[is_real].tolist(), positions[is_real].tolist(), strict=True):
        yield Rejection(position, KEY_LIMIT, cause, msgspec.json.encode(row), key=key)
