"""A file's samples in the order of their times, so that none of them is late.

The file is read to its end first. Until its last sample has been given, a position is that from
before the file, with how far the reading and the giving have come.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from rfm_stream.blocks import Samples
from rfm_stream.engine.protocols import Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.shaping.ordering import TimeSorter

_SORTING = "sorting"


class OrderedSource(Source):
    finite = True

    def __init__(self, source: Source, status: Status) -> None:
        self._source, self._status = source, status
        self.position_word = source.position_word
        self._sorter = TimeSorter()
        self._sorted: Iterator[Event] | None = None

    def seek(self, partition: str, position: Position | None) -> None:
        self._partition, self._before = partition, dict(position or {})
        self._earlier = self._before.pop(_SORTING, None) or {}
        self._now: dict[str, Any] = {"first": None, "read": 0, "of": 0, "given": 0}
        self._after: Position = self._before
        self._source.seek(partition, self._before or None)

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._sorted is not None:
            return [] if paused else [next(self._sorted, Ended())]
        events: list[Event] = []
        for event in self._source.poll(timeout, paused=paused):
            if isinstance(event, Ended):
                self._sorted = self._in_order()
            elif isinstance(event, Rows):
                assert isinstance(event.block, Samples)
                self._after = event.position
                events.append(self._read(event.block))
            else:
                events.append(event)
        return events

    def close(self) -> None:
        self._sorter.close()

    def _read(self, block: Samples) -> Rows:
        """Only the counts and the rejections go on at once, and only the first time."""
        self._sorter.add(block)
        now, rejections = self._now, block.rejections
        last = max([0, *block.positions[-1:].tolist(), *(each.position for each in rejections)])
        if now["first"] is None and last:
            # By this the file is known again.
            now["first"] = [last, *block.times[:1].tolist(), *block.values[:1].tolist()]
            now.update(self._earlier if self._earlier.get("first") == now["first"] else {})
        if last and last <= now["read"]:
            return self._rows(Samples.none([]))
        rejections, now["read"] = (
            [r for r in rejections if r.position > now["read"]],
            last or now["read"],
        )
        return self._rows(Samples.none(rejections, block.tombstones, block.records, block.skipped))

    def _in_order(self) -> Iterator[Event]:
        now, total, given = self._now, self._sorter.count, 0
        # Of a file that has grown since, samples that were given before are late.
        skip, now["of"] = now["given"] if now["of"] == total else 0, total
        for block in self._sorter.blocks():
            given += len(block.times)
            self._status.progress = given, total
            if given > skip:
                now["given"] = given
                yield self._rows(block)
        yield Rows(self._partition, Samples.none([]), self._after)

    def _rows(self, block: Samples) -> Rows:
        return Rows(self._partition, block, self._before | {_SORTING: dict(self._now)})
