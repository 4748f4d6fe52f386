"""Reads a source to its rows, as a job would, and counts what does not become one."""

import logging
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rfm_stream.blocks import Membership, Rejection, Samples
from rfm_stream.engine.protocols import Assigned, Ended, NothingToRead, Rows, Source
from rfm_stream.engine.reading import open_alone
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.rows import rows_by_key

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_PATIENCE = 5.0  # seconds in which a look at the first records ends, however few have come


class Inspection:
    """One reading of a source. `limit` is the number of records to look at, or None for all."""

    layout: Layout  # set by `begin`

    def __init__(self, source: Source, reading: Reading, status: Status, limit: int | None) -> None:
        self._source = source
        self._reading = reading
        self._status = status
        self._limit = limit
        self.counts = Counter(records=0, samples=0, skipped=0, incomplete=0)
        self.rejected: Counter[str] = Counter()  # by reason
        self.examples: dict[str, str] = {}  # the first of each reason
        self.memberships: dict[str, Membership] = {}  # by key
        self.is_whole = False  # the source was read to its end

    def begin(self) -> bool:
        """Settle the layout. Return False if a signal came first."""
        try:
            layout = open_alone(self._source, self._status)
        except NothingToRead as error:
            raise InputError(str(error)) from None
        if layout is None:
            return False
        self.layout = layout
        return True

    def rows(self) -> Iterator[KeyRows]:
        shape = self.layout.shape
        assert shape is not None
        refused: list[Rejection] = []  # the samples that fit no row are added to it
        for rows in rows_by_key(self._blocks(), self._reading.shaping, shape.timed, refused):
            self._note_rejections(refused)
            refused.clear()
            yield rows if self._reading.missing == "keep" else self._complete_rows(rows)
        self._note_rejections(refused)

    def log_counts(self) -> None:
        for reason, count in self.rejected.items():
            log.warning("%s rejected as %s; the first at %s", count, reason, self.examples[reason])
        counts = [f"{count:,} {noun}" for noun, count in self.counts.items() if count]
        log.info("%s", ", ".join(counts))

    def _complete_rows(self, rows: KeyRows) -> KeyRows:
        kept = ~np.isnan(rows.values).any(axis=1)
        self.counts["incomplete"] += int(np.count_nonzero(~kept))
        return rows._replace(
            times=rows.times[kept], values=rows.values[kept], positions=rows.positions[kept]
        )

    def _blocks(self) -> Iterator[Samples]:
        began = time.monotonic()
        while not self._status.stopping:
            for event in self._source.poll(_POLL_SECONDS, paused=False):
                if isinstance(event, Assigned):
                    for partition in event.partitions - event.kept:
                        self._source.seek(partition, None)
                elif isinstance(event, Ended):
                    self.is_whole = True
                    return
                elif isinstance(event, Rows) and isinstance(event.block, Samples):
                    self._count(event.block)
                    yield event.block
            if self._has_seen_enough(began):
                return

    def _has_seen_enough(self, began: float) -> bool:
        if self._limit is None:
            return False
        records = self.counts["records"]
        is_late = records > 0 and time.monotonic() - began > _PATIENCE
        return is_late or records >= self._limit

    def _count(self, block: Samples) -> None:
        self.counts["records"] += block.records + block.skipped + len(block.rejections)
        for code in np.unique(block.codes).tolist():
            self.memberships.setdefault(block.series[code].key, block.series[code].membership)
        self.counts["samples"] += len(block.times)
        self.counts["skipped"] += block.skipped
        self._note_rejections(block.rejections)

    def _note_rejections(self, rejections: list[Rejection]) -> None:
        for rejection in rejections:
            self.rejected[rejection.reason] += 1
            if rejection.reason not in self.examples:
                place = f"{self._source.position_word} {rejection.position}"
                self.examples[rejection.reason] = f"{place}: {rejection.detail}"
