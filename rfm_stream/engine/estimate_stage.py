"""One input partition: blocks in, full windows out, and the state of the rows in between."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block, Rejection
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.state.journal import Journal
from rfm_stream.engine.state.stored import POINTS, PROGRESS, ROWS, UNSCORED, Progress, dump, load
from rfm_stream.shaping.waiting import Waiting

KEY_LIMIT, EXPIRED, BROKEN_CURVE = "key_limit", "expired", "broken_curve"
REASONS = (KEY_LIMIT, EXPIRED, BROKEN_CURVE)
NO_POSITION = -1
_QUEUE_BYTES = 600  # the objects behind one key


@dataclass(slots=True)
class Group:
    """One key's share of a block."""

    key: str
    rows: Floats
    positions: Ints
    first_window: int  # this partition's count of the key's earlier windows
    windows: int
    first_end: int  # how many of `rows` complete the first of them


@dataclass(slots=True)
class Intake:
    """What became of one block."""

    records: int = 0
    tombstones: int = 0
    skipped: int = 0
    groups: list[Group] = field(default_factory=list)
    windows: list[Floats] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    # Values that were read and later dropped; each stands for several records.
    dropped: list[tuple[Rejection, int]] = field(default_factory=list)


class EstimateStage:
    def __init__(self, name: str, bound: BoundTask, entries: Entries, durable: bool) -> None:
        self.name = name
        self._bound = bound
        self.progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        self._windower = bound.windower()
        self.rows, self.points = self._windower.rows, self._windower.points
        self.unscored = Waiting(bound.width + 1)  # each with its position, until a result exists
        self._durable = durable
        self._intake_journals = [
            Journal(self.rows, ROWS, entries),
            Journal(self.points, POINTS, entries),
        ]
        self._unscored_journal = Journal(self.unscored, UNSCORED, entries)
        self.moved = False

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
        """`refusal` says why no new key may be added, if so. Groups that fill no window are left
        out unless `keep_rows`."""
        intake = Intake(len(block.rows) + len(block.rejections), block.tombstones, block.skipped)
        intake.rejections += block.rejections
        windower, window = self._windower, self._bound.window
        for key, rows, positions in windower.split(block):
            queue = self.rows.queues.get(key)
            if queue is None and (cause := refusal()):
                intake.rejections += _refuse(key, rows, positions, cause)
                continue
            rows, positions, spoiled = windower.fold(key, rows, positions)
            if len(spoiled):
                intake.dropped += [dropped_letter(key, curve, BROKEN_CURVE) for curve in spoiled]
            taken, held = queue.taken if queue else 0, self.rows.count(key)
            windows = (held + len(rows)) // window
            if windows or keep_rows:
                group = Group(key, rows, positions, taken // window, windows, window - held)
                intake.groups.append(group)
            intake.windows += windower.cut(key, rows, now)
        self.progress.position = dict(position)
        self._count(intake)
        return intake

    def expire(self, before: float) -> tuple[list[str], Intake]:
        """Forget the keys last seen before this time. Their waiting rows become dead letters."""
        keys = [key for key, queue in self.rows.queues.items() if queue.seen < before]
        intake = Intake()
        for key in keys:
            lost = [*self.rows.remove(key), self.points.remove(key).ravel()]
            letters = (
                dropped_letter(key, values, EXPIRED, self._bound.curve_length) for values in lost
            )
            intake.dropped += [letter for letter in letters if letter[1]]
        if keys:
            self._count(intake)
        return keys, intake

    def without_windows(self, since: float) -> list[str]:
        """Keys with a row since then, of which no window has told the fuse stage."""
        queues = self.rows.queues.items()
        return [key for key, queue in queues if not queue.taken and queue.seen >= since]

    def intake_changes(self) -> dict[str, bytes | None]:
        """The state as of the last block accepted."""
        changes: dict[str, bytes | None] = {}
        if self._durable and self.moved:
            changes[PROGRESS] = dump(self.progress)
            for journal in self._intake_journals:
                changes |= journal.changes()
        self.rows.touched.clear()
        self.points.touched.clear()
        self.moved = False
        return changes

    def scoring_changes(self) -> dict[str, bytes | None]:
        """The state as of the last block scored."""
        touched = self.unscored.touched
        changes = self._unscored_journal.changes() if self._durable and touched else {}
        touched.clear()
        return changes

    def _count(self, intake: Intake) -> None:
        self.progress.records += intake.records
        self.progress.rejected += len(intake.rejections) + sum(n for _, n in intake.dropped)
        self.progress.tombstones += intake.tombstones
        self.moved = True


def _refuse(key: str, rows: Floats, positions: Ints, cause: str) -> Iterator[Rejection]:
    whole = ~np.isinf(rows[:, 0])  # a hole has been rejected already
    for row, position in zip(rows[whole].tolist(), positions[whole].tolist(), strict=True):
        yield Rejection(position, KEY_LIMIT, cause, msgspec.json.encode(row), key=key)


def dropped_letter(
    key: str, values: Floats, reason: str, folded: object = True
) -> tuple[Rejection, int]:
    """A letter for one row or curve, and the number of records that it stands for."""
    detail = {
        EXPIRED: "its key expired before its window was full",
        BROKEN_CURVE: "another value of this curve was rejected",
    }[reason]
    letter = Rejection(NO_POSITION, reason, detail, msgspec.json.encode(values.tolist()), key=key)
    return letter, int(np.isfinite(values).sum()) if folded else min(len(values), 1)
