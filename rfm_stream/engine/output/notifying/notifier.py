"""Keeps each incident in the job's state until every receiver has it.

- Nothing is sent before its checkpoint is committed, so nobody hears of work that is undone.
- A delivery is recorded by a later checkpoint. After a kill in between it is made again.
- Only news is sent: an incident that was open in the present (see `recency`). Once it is news it
  stays so, however long a receiver is down.
- The engine's thread never waits for a receiver, but in `flush` and `close`.
"""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from threading import Condition
from typing import Any

from rfm_stream.engine.output.notifying.receivers import receivers_of
from rfm_stream.engine.output.notifying.recency import Recency
from rfm_stream.engine.output.notifying.sender import Notification, Sender
from rfm_stream.engine.state import stored
from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import decode, encode
from rfm_stream.settings import Settings
from rfm_stream.shaping.options import seconds_of

log = logging.getLogger(__name__)

NOTIFY = "notify/"  # how its names in a partition's state begin
_IDLE_SECONDS = 86_400.0  # then a key's pace is forgotten


class StoredNotification(stored.Stored):
    """See `Notification`. Each message is JSON."""

    messages: list[bytes]
    news: bool
    sent: dict[str, int]


class Notifier:
    def __init__(
        self, settings: Settings, status: Status, clock: Callable[[], float] = time.time
    ) -> None:
        """Raises SettingsError for a bad URL. Without --notify, every call does nothing."""
        receivers = receivers_of(settings.notify or ())
        grace = settings.reading.shaping.grace
        self._recency = Recency(seconds_of("--grace", grace) if grace else 0.0)
        self._status, self._clock = status, clock
        self._lock = Condition()
        self._held: dict[str, dict[str, Notification]] = {}  # by partition and name
        self._undecided: dict[str, list[Notification]] = {}  # by key: not yet known to be news
        self._changed: dict[str, set[str]] = {}  # names, by partition
        self._committing: dict[Notification, int] = {}  # with the messages that it will release
        self._next_sweep = 0.0
        self._senders = [Sender(each, self._lock, self._touch, clock) for each in receivers]
        status.deliveries = {each.receiver.name: each.counts for each in self._senders}

    @property
    def dirty(self) -> bool:
        """There are changes for a checkpoint."""
        return bool(self._changed)

    def restore(self, partition: str, entries: Mapping[str, bytes]) -> None:
        """Take up a partition's notifications. Entries of other names are left alone."""
        names = [name for name in entries if name.startswith(NOTIFY)]
        records = {name: stored.load(entries[name], StoredNotification) for name in names}
        found = [
            Notification(partition, name, list(map(decode, each.messages)), each.news, each.sent)
            for name, each in records.items()
        ]
        with self._lock:
            self.drop([partition])
            for notification in sorted(found, key=lambda each: _time_of(each.messages[0])):
                self._hold(notification)
                if notification.news:
                    self._release(notification, len(notification.messages))
                if self._is_done(notification):
                    self._touch(notification)

    def add(self, partition: str, message: Mapping[str, Any]) -> None:
        """An incident has opened or closed. Hearing the same again changes nothing."""
        if not self._senders:
            return
        name = f"{NOTIFY}{message['kind']}/{message['id']}"
        with self._lock:
            notification = self._held.get(partition, {}).get(name)
            if notification is None:
                if message["state"] != "open":
                    return  # nobody was told that it opened
                notification = Notification(partition, name, [message])
                self._hold(notification)
            elif notification.closed or message["state"] == "open":
                return
            else:
                notification.messages.append(message)
            self._touch(notification)
            self._judge(notification, _time_of(message))

    def reached(self, key: str, newest: int, every: int) -> None:
        """A key's newest row and its tick, in microseconds. Call it after the rows' `add`s."""
        if not self._senders:
            return
        now = self._clock()
        self._recency.reached(key, newest / 1e6, every / 1e6, now)
        if now >= self._next_sweep:
            self._next_sweep = now + _IDLE_SECONDS
            self._recency.forget_idle(now - _IDLE_SECONDS)
        if key in self._undecided:
            with self._lock:
                for each in list(self._undecided[key]):
                    self._judge(each, _time_of(each.messages[-1]) if each.closed else newest / 1e6)

    def changes(self, partition: str) -> dict[str, bytes | None]:
        """What the next checkpoint must store, or with None delete."""
        changes: dict[str, bytes | None] = {}
        with self._lock:
            for name in sorted(self._changed.pop(partition, ())):
                each = self._held[partition][name]
                if self._is_done(each):
                    self._let_go(each)
                    self._count_if_past(each)
                    changes[name] = None
                    continue
                messages = [encode([message], "json").data for message in each.messages]
                record = StoredNotification(messages, each.news, each.sent)
                changes[name] = stored.dump(record)
                self._committing[each] = len(messages) if each.news else 0
        return changes

    def committed(self) -> None:
        """All that `changes` has given is safe, and may be sent."""
        with self._lock:
            for each in sorted(self._committing, key=lambda each: _time_of(each.messages[0])):
                self._release(each, self._committing.pop(each))

    def drop(self, partitions: Collection[str]) -> None:
        """Whoever restores them goes on from what was committed."""
        with self._lock:
            for partition in partitions:
                for notification in list(self._held.get(partition, {}).values()):
                    self._let_go(notification)
                self._changed.pop(partition, None)

    def flush(self, patience: float) -> None:
        """Wait up to this many seconds for all that is committed to be delivered."""
        with self._lock:
            for sender in self._senders:
                sender.hurry()
            self._lock.notify_all()
            self._lock.wait_for(lambda: not any(s.counts.waiting for s in self._senders), patience)

    def close(self, patience: float = 0.0) -> None:
        """Flush, say what is left, and stop."""
        if patience:
            self.flush(patience)
        with self._lock:
            for sender in self._senders:
                sender.stop()
                if sender.counts.waiting:
                    log.warning(
                        "incidents not delivered to %s: %d. With --job or --state, the next run "
                        "sends them",
                        sender.receiver.name,
                        sender.counts.waiting,
                    )
            self._lock.notify_all()

    def _hold(self, notification: Notification) -> None:
        self._held.setdefault(notification.partition, {})[notification.name] = notification
        if not notification.news:
            self._undecided.setdefault(_key_of(notification), []).append(notification)

    def _let_go(self, notification: Notification) -> None:
        del self._held[notification.partition][notification.name]
        self._committing.pop(notification, None)
        self._decided(notification)
        for sender in self._senders:
            sender.withdraw(notification)

    def _judge(self, notification: Notification, open_at: float) -> None:
        now, is_silence = self._clock(), notification.messages[0]["kind"] == "silence"
        if not notification.news and (
            self._recency.is_recent(_key_of(notification), open_at, now)
            or (
                is_silence
                and not notification.closed
                and self._recency.is_recent_silence(open_at, now)
            )
        ):
            notification.news = True
            self._decided(notification)
            self._touch(notification)

    def _decided(self, notification: Notification) -> None:
        key = _key_of(notification)
        if others := [each for each in self._undecided.pop(key, ()) if each is not notification]:
            self._undecided[key] = others

    def _release(self, notification: Notification, messages: int) -> None:
        notification.released = messages
        for sender in self._senders:
            sender.offer(notification)
        self._lock.notify_all()

    def _touch(self, notification: Notification) -> None:
        # A sender may come back with one whose partition has gone meanwhile.
        if self._held.get(notification.partition, {}).get(notification.name) is notification:
            self._changed.setdefault(notification.partition, set()).add(notification.name)

    def _is_done(self, notification: Notification) -> bool:
        if not self._senders:
            return False  # kept for a run that has --notify again
        sent = (notification.sent.get(each.receiver.id, 0) for each in self._senders)
        return notification.closed and (not notification.news or min(sent) > 1)

    def _count_if_past(self, notification: Notification) -> None:
        if notification.news:
            return
        if not self._status.past_incidents:
            log.info(
                "incidents of the past notify nobody; the first opened at %s",
                notification.messages[0]["opened"],
            )
        self._status.past_incidents += 1


def _key_of(notification: Notification) -> str:
    return notification.messages[0].get("key") or ""


def _time_of(message: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(message.get("closed") or message["opened"]).timestamp()
