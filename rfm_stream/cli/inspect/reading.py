"""Reads a source to its rows, as a job would, and counts what does not become one."""

import logging
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rfm_stream.blocks import Rejection, Samples
from rfm_stream.engine.protocols import Assigned, Ended, NothingToRead, Rows, Source
from rfm_stream.engine.reading import open_alone
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.shaping.rows import rows_by_key
from rfm_stream.shaping.ticks import KeyRows

log = logging.getLogger(__name__)

_PATIENCE = 5.0  # seconds in which a look at the first records ends, however few have come


class Inspection:
    """`limit` is the number of records to look at. None reads them all."""

    layout: Layout

    def __init__(self, source: Source, reading: Reading, status: Status, limit: int | None) -> None:
        self._source, self._reading, self._status, self._limit = source, reading, status, limit
        self.counts = Counter(dict.fromkeys(("records", "samples", "skipped", "incomplete"), 0))
        self.rejected: Counter[str] = Counter()
        self.examples: dict[str, str] = {}  # the first of each reason
        self.is_whole = False

    def begin(self) -> bool:
        """False if a signal came first."""
        try:
            layout = open_alone(self._source, self._status)
        except NothingToRead as error:
            raise InputError(str(error)) from None
        if layout is not None:
            self.layout = layout
        return layout is not None

    def rows(self) -> Iterator[KeyRows]:
        assert self.layout.shape is not None
        refused: list[Rejection] = []
        for rows in rows_by_key(
            self._blocks(), self._reading.shaping, self.layout.shape.timed, refused
        ):
            self._note(refused)
            refused.clear()
            yield rows if self._reading.missing == "keep" else self._complete(rows)
        self._note(refused)

    def log_counts(self) -> None:
        for reason, count in self.rejected.items():
            log.warning("%s rejected as %s; the first at %s", count, reason, self.examples[reason])
        log.info("%s", ", ".join(f"{n:,} {what}" for what, n in self.counts.items() if n))

    def _complete(self, rows: KeyRows) -> KeyRows:
        kept = ~np.isnan(rows.values).any(axis=1)
        self.counts["incomplete"] += int(np.count_nonzero(~kept))
        return rows._replace(
            times=rows.times[kept], values=rows.values[kept], positions=rows.positions[kept]
        )

    def _blocks(self) -> Iterator[Samples]:
        began = time.monotonic()
        while not self._status.stopping:
            for event in self._source.poll(0.25, paused=False):
                if isinstance(event, Assigned):
                    for partition in event.partitions - event.kept:
                        self._source.seek(partition, None)
                elif isinstance(event, Ended):
                    self.is_whole = True
                    return
                elif isinstance(event, Rows) and isinstance(block := event.block, Samples):
                    self.counts["records"] += block.records + block.skipped + len(block.rejections)
                    self.counts.update(samples=len(block.times), skipped=block.skipped)
                    self._note(block.rejections)
                    yield block
            is_late = self.counts["records"] > 0 and time.monotonic() - began > _PATIENCE
            if self._limit is not None and (is_late or self.counts["records"] >= self._limit):
                return

    def _note(self, rejections: list[Rejection]) -> None:
        for each in rejections:
            self.rejected[each.reason] += 1
            if each.reason not in self.examples:
                place = f"{self._source.position_word} {each.position}"
                self.examples[each.reason] = f"{place}: {each.detail}"
