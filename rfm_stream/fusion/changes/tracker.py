"""Finds each lasting change in a key's stored estimates, once.

An *era* is the windows since the last change. Its oldest stored windows are the reference, so a
slow drift is found too, once it has gone far enough. The latest run of blocks is tested against
them: blocks of one window find a plain change soon, and larger ones a small change in the end.

What is found depends on the ordered estimates alone. Windows are counted from 0.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import RfmError
from rfm_stream.fusion.changes.reference import Reference, Tracked
from rfm_stream.fusion.changes.runs import NONE, first_moved_run
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import column_names

Change = dict[str, Any]

MOST_REMEMBERED = 8  # changes, which every result repeats
MOST_NAMED = 12  # columns of one change
_FORMAT = 1
_STRIDES = 8  # the reference follows the store's oldest window in so many steps a store


class _Memory(msgspec.Struct):
    format: int
    changes: list[Change]


class _Moved(NamedTuple):
    """A run that has moved."""

    end: int  # the window after its last
    aspect: int
    means: Floats
    reference: Reference


class ChangeTracker:
    """Fills a store, and tests it after each window."""

    __slots__ = ("_method", "_references", "_store", "latest")

    def __init__(self, method: Tracked, store: Store) -> None:
        self._method = method
        self._store = store
        self._references: dict[int, tuple[range, Reference]] = {}  # the last one, by block
        self.latest: list[Change] = []  # oldest first

    @property
    def nbytes(self) -> int:
        return sum(reference.nbytes for _, reference in self._references.values())

    def extend(self, estimates: Floats) -> list[Change]:
        """Append estimates to the store, and return the changes that they show."""
        store = self._store
        if store.size < tuning.LEAST_STORE:
            store.extend(estimates)
            return []

        found: list[Change] = []
        while len(estimates):
            # No more at a time than leaves the reference in the store.
            tested = store.sequence
            room = self._oldest_usable(tested + 1) + store.size - tested
            store.extend(estimates[:room])
            estimates = estimates[room:]

            while moved := self._first_moved(tested):
                changes = self._changes_of(moved)
                found += changes
                self.latest = [*self.latest, *changes][-MOST_REMEMBERED:]
                tested = moved.end
        return found

    def memory(self) -> bytes:
        return msgspec.msgpack.encode(_Memory(_FORMAT, self.latest))

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        """Fill the empty store with the last of `sequence` estimates."""
        if not memory:  # from a release that tracked no changes: they are found, but are no news
            self._store.sequence = sequence - len(estimates)
            self.extend(estimates)
            return

        remembered = msgspec.msgpack.decode(memory, type=_Memory)
        if remembered.format > _FORMAT:
            raise RfmError("the stored changes have a newer format: upgrade rfm-stream")
        self.latest = remembered.changes
        self._store.extend(estimates)
        self._store.sequence = sequence

    def _oldest_usable(self, end: int) -> int:
        """Return the first window of a stride that is still stored when there are `end` in all."""
        stride = self._store.size // _STRIDES
        evicted = max(end - self._store.size, 0)
        return evicted + -evicted % stride

    def _era_start(self, end: int) -> int:
        """Return the oldest window that may serve as a reference then."""
        changed_at = self.latest[-1]["window"] if self.latest else 0
        oldest_stored = self._store.sequence - len(self._store)
        return max(self._oldest_usable(end), changed_at, oldest_stored)

    def _windows(self, start: int, end: int) -> Floats:
        oldest = self._store.sequence - len(self._store)
        return self._store.rows[start - oldest : end - oldest]

    def _first_moved(self, tested: int) -> _Moved | None:
        """Test the runs that end after the first `tested` windows, and return the earliest."""
        earliest = None
        last_end = self._store.sequence
        start = self._era_start(last_end)
        for block in tuning.BLOCKS:
            moved = self._first_moved_of(block, start, tested, last_end)
            if moved is not None:
                earliest = moved
                last_end = moved.end - 1
        return earliest

    def _first_moved_of(self, block: int, start: int, tested: int, last_end: int) -> _Moved | None:
        """Do that for one size of block. The reference begins at `start`, and grows in steps."""
        span = tuning.RUN * block
        sizes = tuning.REFERENCE_SIZES
        last_end -= last_end % block
        for size, next_size in zip(sizes, [*sizes[1:], None], strict=True):
            # This reference serves the runs that lie after it, until the next one can.
            first_end = max(tested + 1, start + size * block + span)
            first_end += -first_end % block
            if first_end > last_end:
                return None
            final_end = last_end
            if next_size is not None:
                final_end = min(last_end, start + next_size * block + span - 1)
                final_end -= final_end % block
            if first_end > final_end:
                continue

            reference = self._reference(range(start, start + size * block), block)
            scores = reference.scores(self._windows(first_end - span, final_end))
            means = np.empty(len(scores))
            run, aspect = first_moved_run(scores, reference.limits, means)
            if run != NONE:
                return _Moved(first_end + run * block, aspect, means, reference)
        return None

    def _reference(self, windows: range, block: int) -> Reference:
        if block not in self._references or self._references[block][0] != windows:
            estimates = self._windows(windows.start, windows.stop)
            self._references[block] = windows, Reference(self._method, estimates, block)
        return self._references[block][1]

    def _changes_of(self, moved: _Moved) -> list[Change]:
        """A new era begins, so what has plainly moved in other columns must be told now too."""
        first = self._change_of(moved)
        limits = moved.reference.limits
        is_plain = np.abs(moved.means) > limits.single * limits.errors
        is_plain &= (moved.means / 2 < limits.lows) | (moved.means / 2 > limits.highs)

        changes = [first]
        start = 0
        owners = self._method.owners
        for what, end in self._method.aspects:
            plain = start + np.flatnonzero(is_plain[start:end])
            others = [k for k in plain.tolist() if set(owners[k]).isdisjoint(first["columns"])]
            columns = column_names(np.array(others, dtype=np.int64), owners)
            if columns and what != first["what"]:
                changes.append(first | {"what": what, "columns": columns[:MOST_NAMED]})
            start = end
        return changes

    def _change_of(self, moved: _Moved) -> Change:
        aspects = self._method.aspects
        what, end = aspects[moved.aspect]
        start = aspects[moved.aspect - 1][1] if moved.aspect else 0
        sizes = np.zeros(len(moved.means))
        sizes[start:end] = np.abs(moved.means[start:end]) / moved.reference.limits.errors[start:end]

        worst_first = np.argsort(-sizes, kind="stable")
        worst = sizes[worst_first[0]]
        least_named = min(tuning.NAMED_FROM, tuning.NAMED_SHARE * worst)
        named = worst_first[: np.count_nonzero(sizes >= least_named)]
        # If the worst does not stand out, all of the aspect's coordinates tell the date.
        telling = named if worst > moved.reference.limits.single else np.arange(start, end)
        return {
            "window": self._date(moved, telling),
            "found_at": moved.end - 1,
            "what": what,
            "columns": column_names(named, self._method.owners)[:MOST_NAMED],
        }

    def _date(self, moved: _Moved, coordinates: Ints) -> int:
        """Return the window from which on the windows are most clearly nearer to the new level."""
        span = tuning.RUN * moved.reference.block
        start = max(self._era_start(moved.end) + 1, moved.end - tuning.DATED_WITHIN * span)
        scores = moved.reference.scores(self._windows(start, moved.end), block=1)[coordinates]

        # Each window's place is 0 at the old level and 1 at the new one. A wild one counts little.
        means = moved.means[coordinates]
        places = means @ scores / (means @ means)
        reach = 0.5 * moved.reference.block  # single windows scatter more than their blocks do
        votes = (places - 0.5).clip(-reach, reach)
        return moved.end - 1 - int(np.cumsum(votes[::-1]).argmax())
