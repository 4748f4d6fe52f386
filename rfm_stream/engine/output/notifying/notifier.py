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

from rfm_stream.engine.output.incident_text import is_situation
from rfm_stream.engine.output.notifying.alerts import Levels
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
    """A `Notification` as the job's state holds it. Each message is JSON."""

    messages: list[bytes]
    news: bool
    sent: dict[str, int]


class Notifier:
    """Holds the notifications of a daemon's partitions, and hands them to a sender for each URL.

    A notification is added, stored by `changes`, released to the senders by `committed`, and
    deleted by a later `changes` once it has closed and every receiver has it.
    """

    def __init__(
        self, settings: Settings, status: Status, clock: Callable[[], float] = time.time
    ) -> None:
        """Raises SettingsError for a bad URL. Without --notify, every call does nothing."""
        receivers = receivers_of(settings.notify or (), Levels.of(settings.severity or ()))
        self._tells_situations = settings.notify_per == "situation"
        grace = settings.reading.shaping.grace
        self._recency = Recency(seconds_of("--grace", grace) if grace else 0.0)
        self._status = status
        self._clock = clock
        self._lock = Condition()

        self._held: dict[str, dict[str, Notification]] = {}  # by partition and name
        self._undecided: dict[str, list[Notification]] = {}  # by key: not yet known to be news
        self._changed: dict[str, set[str]] = {}  # names, by partition
        self._committing: dict[Notification, int] = {}  # with the messages that it will release
        self._next_sweep = 0.0

        self._senders = [
            Sender(receiver, self._lock, self._mark_changed, clock) for receiver in receivers
        ]
        status.deliveries = {sender.receiver.name: sender.counts for sender in self._senders}

    @property
    def dirty(self) -> bool:
        """Whether there are changes for a checkpoint."""
        return bool(self._changed)

    def restore(self, partition: str, entries: Mapping[str, bytes]) -> None:
        """Take up a partition's notifications. Entries of other names are left alone."""
        notifications = [
            _load(partition, name, entries[name]) for name in entries if name.startswith(NOTIFY)
        ]
        with self._lock:
            self.drop([partition])
            for notification in sorted(notifications, key=_opening_time):
                self._hold(notification)
                if notification.news:
                    self._release(notification, len(notification.messages))
                if self._is_done(notification):
                    self._mark_changed(notification)

    def add(self, partition: str, message: Mapping[str, Any]) -> None:
        """Note the news of an incident or a situation. Hearing the same again changes nothing."""
        if not self._senders:
            return
        name = f"{NOTIFY}{message.get('kind', 'situation')}/{message['id']}"
        with self._lock:
            notification = self._held.get(partition, {}).get(name)
            if notification is None:
                if message["state"] != "open":
                    return  # nobody was told that it opened
                if is_situation(message) != self._tells_situations:
                    return
                notification = Notification(partition, name, [message])
                self._hold(notification)
            elif notification.closed or message["state"] == "open":
                return
            else:
                notification.messages.append(message)

            self._mark_changed(notification)
            self._judge(notification, _time_of(message))

    def reached(self, key: str, newest: int, every: int) -> None:
        """Note a key's newest row and its tick, in microseconds. Call it after the rows' `add`s."""
        if not self._senders:
            return
        now = self._clock()
        newest_seconds = newest / 1e6
        self._recency.reached(key, newest_seconds, every / 1e6, now)
        if now >= self._next_sweep:
            self._next_sweep = now + _IDLE_SECONDS
            self._recency.forget_idle(now - _IDLE_SECONDS)

        if key not in self._undecided:
            return
        with self._lock:
            for notification in list(self._undecided[key]):
                if notification.closed:
                    self._judge(notification, _time_of(notification.messages[-1]))
                else:
                    self._judge(notification, newest_seconds)

    def changes(self, partition: str) -> dict[str, bytes | None]:
        """Return what the next checkpoint must store, or with None delete."""
        changes: dict[str, bytes | None] = {}
        with self._lock:
            for name in sorted(self._changed.pop(partition, ())):
                notification = self._held[partition][name]
                if self._is_done(notification):
                    self._let_go(notification)
                    self._count_if_past(notification)
                    changes[name] = None
                else:
                    changes[name] = _dump(notification)
                    releases = len(notification.messages) if notification.news else 0
                    self._committing[notification] = releases
        return changes

    def committed(self) -> None:
        """Send all that `changes` has given, which is safe from here on."""
        with self._lock:
            for notification in sorted(self._committing, key=_opening_time):
                self._release(notification, self._committing.pop(notification))

    def drop(self, partitions: Collection[str]) -> None:
        """Forget these partitions. Whoever restores them goes on from what was committed."""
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
            self._lock.wait_for(self._is_all_delivered, patience)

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

    def _is_all_delivered(self) -> bool:
        return not any(sender.counts.waiting for sender in self._senders)

    def _hold(self, notification: Notification) -> None:
        self._held.setdefault(notification.partition, {})[notification.name] = notification
        if not notification.news:
            self._undecided.setdefault(notification.key, []).append(notification)

    def _let_go(self, notification: Notification) -> None:
        del self._held[notification.partition][notification.name]
        self._committing.pop(notification, None)
        self._stop_judging(notification)
        for sender in self._senders:
            sender.withdraw(notification)

    def _judge(self, notification: Notification, open_at: float) -> None:
        """Make it news if `open_at`, a time at which its incident was open, is the present."""
        if notification.news:
            return
        now = self._clock()
        is_present = self._recency.is_recent(notification.key, open_at, now)
        is_open_silence = not (notification.messages[0]["columns"] or notification.closed)
        if is_present or (is_open_silence and self._recency.is_recent_silence(open_at, now)):
            notification.news = True
            self._stop_judging(notification)
            self._mark_changed(notification)

    def _stop_judging(self, notification: Notification) -> None:
        undecided = self._undecided.pop(notification.key, ())
        others = [other for other in undecided if other is not notification]
        if others:
            self._undecided[notification.key] = others

    def _release(self, notification: Notification, message_count: int) -> None:
        notification.released = message_count
        for sender in self._senders:
            sender.offer(notification)
        self._lock.notify_all()

    def _mark_changed(self, notification: Notification) -> None:
        # A sender may come back with one whose partition has gone meanwhile.
        if self._held.get(notification.partition, {}).get(notification.name) is notification:
            self._changed.setdefault(notification.partition, set()).add(notification.name)

    def _is_done(self, notification: Notification) -> bool:
        """Whether it has closed, and either is no news or has reached every receiver."""
        if not self._senders:
            return False  # kept for a run that has --notify again
        if not notification.closed:
            return False
        if not notification.news:
            return True
        counts = (notification.sent.get(sender.receiver.id, 0) for sender in self._senders)
        return min(counts) >= len(notification.messages)

    def _count_if_past(self, notification: Notification) -> None:
        if notification.news:
            return
        if not self._status.past_incidents:
            log.info(
                "incidents of the past notify nobody; the first opened at %s",
                notification.messages[0]["opened"],
            )
        self._status.past_incidents += 1


def _dump(notification: Notification) -> bytes:
    messages = [encode([message], "json").data for message in notification.messages]
    return stored.dump(StoredNotification(messages, notification.news, notification.sent))


def _load(partition: str, name: str, entry: bytes) -> Notification:
    record = stored.load(entry, StoredNotification)
    messages = [decode(message) for message in record.messages]
    return Notification(partition, name, messages, record.news, record.sent)


def _opening_time(notification: Notification) -> float:
    return _time_of(notification.messages[0])


def _time_of(message: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(message.get("closed") or message["opened"]).timestamp()
