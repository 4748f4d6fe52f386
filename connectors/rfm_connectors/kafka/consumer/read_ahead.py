"""In a backlog, fetches and decodes on a thread of its own, while the engine works on what came.

Otherwise, and whenever the group changes, the source is polled by the engine's thread as it stands.
The two never use it at once.
"""

from collections.abc import Collection, Mapping, Sequence
from threading import Condition, Thread
from typing import Any

from rfm_connectors.kafka.consumer.source import TopicSource
from rfm_stream.engine.protocols import (
    Assigned,
    Ended,
    Estimates,
    Event,
    Position,
    Rebalancing,
    Results,
    Rows,
    Source,
)
from rfm_stream.formats.options import Layout

_MOST_BYTES = 32 * 1024 * 1024  # decoded
_EVENT_BYTES = 2000
_FETCH_WAIT = 0.05
_Data = Rows | Estimates | Results


class ReadAhead(Source):
    def __init__(self, source: TopicSource) -> None:
        self._source = source
        self.finite, self.position_word = source.finite, source.position_word
        self._waiting: list[tuple[_Data, int]] = []  # each with its bytes
        self._news: list[Event] = []  # of the group, which the engine must hear before a poll
        self._error: BaseException | None = None
        self._caught_up: Collection[str] = ()  # as of the thread's last poll
        self._changed = Condition()
        self._running = self._wanted = self._rebalancing = False

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        return self._source.choose_layout(stored)

    def describe(self) -> Mapping[str, Any]:
        return self._source.describe()

    def recall(self, description: Mapping[str, Any]) -> None:
        self._source.recall(description)

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        self._source.start(layout, description)

    def inputs(self) -> int:
        return self._source.inputs()

    def hold(self, partitions: Collection[str]) -> None:
        self._source.hold(partitions)

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        with self._changed:
            self._wanted &= not paused
            self._changed.wait_for(
                lambda: not self._running or (self._waiting and not paused),
                None if paused else timeout,
            )
            if self._running:
                return self._next()
        if error := self._error:
            self._error = None
            raise error
        if not self._news and (paused or self._rebalancing or not self._waiting):
            self._sort(self._source.poll(timeout, paused=paused))
        if self._news:
            return self._tell_news()
        if paused or self._rebalancing:
            return []
        events = self._next()
        if self._source.has_backlog:
            self._caught_up, self._running, self._wanted = (), True, True
            Thread(target=self._read, name="read", daemon=True).start()
        return events

    def seek(self, partition: str, position: Position | None) -> None:
        self._halt()
        self._keep_only({*self._source.owned} - {partition})
        self._source.seek(partition, position)

    def caught_up(self) -> Collection[str]:
        with self._changed:
            read = self._caught_up if self._running else self._source.caught_up()
            unfed = {
                event.partition for event, _ in self._waiting if not isinstance(event, Results)
            }
        return {*read} - unfed

    def close(self) -> None:
        self._halt()
        self._source.close()

    def _read(self) -> None:
        going_on = True
        while going_on:
            try:
                events = self._source.poll(_FETCH_WAIT, paused=False)
                caught_up, has_backlog = self._source.caught_up(), self._source.has_backlog
            except BaseException as error:
                events, caught_up, has_backlog, self._error = [], (), False, error
            with self._changed:
                self._sort(events)
                going_on = self._wanted and has_backlog and not (self._news or self._is_full())
                self._caught_up, self._running = caught_up, going_on
                self._changed.notify()

    def _sort(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Rows):
                self._waiting.append((event, event.block.nbytes))
            elif isinstance(event, Estimates):
                self._waiting.append((event, sum(map(len, event.messages))))
            elif isinstance(event, Results):
                self._waiting.append((event, sum(len(x or b"") for x in event.messages.values())))
            elif not (isinstance(event, Ended) and self._waiting):  # a later poll finds it again
                self._news.append(event)

    def _tell_news(self) -> Sequence[Event]:
        news, self._news = self._news, []
        for event in news:
            self._rebalancing = isinstance(event, Rebalancing)
            if isinstance(event, Assigned):
                self._keep_only(event.kept)
        return news

    def _next(self) -> Sequence[Event]:
        events = [event for event, _ in self._waiting]
        self._waiting.clear()
        return events

    def _is_full(self) -> bool:
        return sum(_EVENT_BYTES + size for _, size in self._waiting) >= _MOST_BYTES

    def _keep_only(self, partitions: Collection[str]) -> None:
        self._waiting = [
            (event, size)
            for event, size in self._waiting
            if isinstance(event, Results) or event.partition in partitions
        ]

    def _halt(self) -> None:
        with self._changed:
            self._wanted = False
            self._changed.wait_for(lambda: not self._running)
