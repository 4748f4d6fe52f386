"""One receiver's queue, and the thread that empties it.

A message is tried until it is taken. While the receiver is down the tries grow apart. A message
that it refuses steps aside, and holds up no other incident's.
"""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from threading import Condition, Thread
from typing import Any

from rfm_stream.engine.output.incident_text import is_situation
from rfm_stream.engine.output.notifying.receivers import NotDelivered, Receiver, Unsent
from rfm_stream.engine.status import Deliveries
from rfm_stream.fleet.names import SITUATIONS

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.5
LONGEST_RETRY_SECONDS = 15.0
_LOG_SECONDS = 300.0  # between lines about one lasting fault


@dataclass(eq=False)
class Notification:
    """An incident or a situation on its way. Only a holder of the notifier's lock may touch it."""

    partition: str
    name: str  # in the partition's state
    messages: list[Mapping[str, Any]]  # that it opened, perhaps that it grew, and that it closed
    news: bool = False  # known to be of the present
    sent: dict[str, int] = field(default_factory=dict)  # messages taken, by receiver
    released: int = 0  # messages that are committed and news

    @property
    def key(self) -> str:
        first = self.messages[0]
        return SITUATIONS if is_situation(first) else first.get("key") or ""

    @property
    def closed(self) -> bool:
        return self.messages[-1]["state"] == "closed"

    @property
    def is_firing(self) -> bool:
        """Whether it is open, as far as the receivers may know."""
        return bool(self.released) and self.messages[self.released - 1]["state"] != "closed"


class Sender:
    """Delivers notifications to one receiver, and calls `delivered` for each that it takes.

    All calls are made under `lock`, which its thread gives up only to wait or to send.
    """

    def __init__(
        self,
        receiver: Receiver,
        lock: Condition,
        delivered: Callable[[Notification], None],
        clock: Callable[[], float],
    ) -> None:
        self.receiver = receiver
        self.counts = Deliveries()
        self._lock = lock
        self._delivered = delivered
        self._clock = clock

        # Both queues give the monotonic time from which a notification is due.
        self._unsent: dict[Notification, float] = {}
        self._reminders: dict[Notification, float] = {}
        self._pause = 0.0  # doubles with each failure in a row
        self._paused_until = 0.0
        self._log_due = 0.0
        self._stopped = False
        Thread(target=self._run, name="notify", daemon=True).start()

    def offer(self, notification: Notification) -> None:
        """Queue whatever of it the receiver lacks."""
        if self._taken(notification) < notification.released:
            self._reminders.pop(notification, None)
            self._unsent.setdefault(notification, 0.0)
        elif notification.is_firing and self.receiver.repeat_seconds:
            self._reminders.setdefault(notification, 0.0)
        self.counts.waiting = len(self._unsent)

    def withdraw(self, notification: Notification) -> None:
        self._unsent.pop(notification, None)
        self._reminders.pop(notification, None)
        self.counts.waiting = len(self._unsent)

    def hurry(self) -> None:
        """Make everything that is unsent due at once."""
        self._pause = 0.0
        self._paused_until = 0.0
        self._unsent = dict.fromkeys(self._unsent, 0.0)

    def stop(self) -> None:
        self._stopped = True

    def _taken(self, notification: Notification) -> int:
        """Return how many of its messages this receiver has."""
        return notification.sent.get(self.receiver.id, 0)

    def _run(self) -> None:
        while batch := self._next_batch():
            try:
                counts = self.receiver.send(list(batch.values()), self._clock())
            except NotDelivered as fault:
                self._failed(batch, fault)
            except Exception as error:  # or nobody would ever be paged again
                self._failed(batch, NotDelivered(type(error).__name__, refused=True))
            else:
                self._succeeded(dict(zip(batch, counts, strict=True)))

    def _next_batch(self) -> dict[Notification, Unsent]:
        """Wait until some notifications are due. The batch is empty once the sender is stopped."""
        with self._lock:
            while not self._stopped:
                now = time.monotonic()
                if now < self._paused_until:
                    self._lock.wait(self._paused_until - now)
                    continue

                queued = chain(self._unsent.items(), self._reminders.items())
                due = (notification for notification, due_at in queued if due_at <= now)
                batch = list(islice(due, self.receiver.batch))
                if batch:
                    return {notification: self._unsent_of(notification) for notification in batch}

                due_times = [*self._unsent.values(), *self._reminders.values()]
                self._lock.wait(min(due_times) - now if due_times else None)
        return {}

    def _unsent_of(self, notification: Notification) -> Unsent:
        return Unsent(notification.messages[: notification.released], self._taken(notification))

    def _succeeded(self, counts: Mapping[Notification, int]) -> None:
        """Record how many messages of each notification the receiver has."""
        with self._lock:
            if self._pause:
                log.info("%s takes notifications again", self.receiver.name)
            self._pause = 0.0
            self.counts.fault = None

            remind_at = time.monotonic() + (self.receiver.repeat_seconds or 0)
            for notification, count in counts.items():
                if count > self._taken(notification):
                    notification.sent[self.receiver.id] = count
                    self.counts.sent += 1
                    self._delivered(notification)

                # While the request was under way, it may have been withdrawn, or have closed.
                is_queued = notification in self._unsent or notification in self._reminders
                if is_queued and count == notification.released:
                    self.withdraw(notification)
                    if notification.is_firing and self.receiver.repeat_seconds:
                        self._reminders[notification] = remind_at
            self._lock.notify_all()

    def _failed(self, batch: Mapping[Notification, Unsent], fault: NotDelivered) -> None:
        with self._lock:
            now = time.monotonic()
            is_new_outage = not (self.counts.fault or fault.refused)
            if now >= self._log_due or is_new_outage:
                self._log_due = now + _LOG_SECONDS
                log.warning("cannot notify %s, and will keep trying: %s", self.receiver.name, fault)
            self.counts.failures += 1
            self.counts.fault = str(fault)

            if fault.refused:
                for queue in (self._unsent, self._reminders):
                    for notification in batch.keys() & queue.keys():
                        queue[notification] = now + LONGEST_RETRY_SECONDS
            else:
                self._pause = min(max(2 * self._pause, FIRST_RETRY_SECONDS), LONGEST_RETRY_SECONDS)
                self._paused_until = now + self._pause
