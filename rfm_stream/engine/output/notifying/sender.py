"""One receiver's queue, and the thread that empties it.

A message is tried until it is taken. While the receiver is down the tries grow apart. A message
that it refuses steps aside, and holds up no other incident's.
"""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from threading import Condition, Thread
from typing import Any

from rfm_stream.engine.output.notifying.receivers import NotDelivered, Receiver, Unsent
from rfm_stream.engine.status import Deliveries

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.5
LONGEST_RETRY_SECONDS = 15.0
_LOG_SECONDS = 300.0  # between lines about one lasting fault


@dataclass(eq=False)
class Notification:
    """An incident on its way. Only a holder of the notifier's lock may touch it."""

    partition: str
    name: str  # in the partition's state
    messages: list[Mapping[str, Any]]  # that it opened, and then that it closed
    news: bool = False  # known to be of the present
    sent: dict[str, int] = field(default_factory=dict)  # messages taken, by receiver
    released: int = 0  # messages that are committed and news

    @property
    def closed(self) -> bool:
        return self.messages[-1]["state"] != "open"


class Sender:
    """All calls are made under `lock`, which its thread gives up only to wait or to send."""

    def __init__(
        self,
        receiver: Receiver,
        lock: Condition,
        delivered: Callable[[Notification], None],
        clock: Callable[[], float],
    ) -> None:
        self.receiver, self.counts = receiver, Deliveries()
        self._lock, self._delivered, self._clock = lock, delivered, clock
        # Each with the monotonic time from which it is due.
        self._unsent: dict[Notification, float] = {}
        self._reminders: dict[Notification, float] = {}
        self._pause = self._paused_until = self._log_due = 0.0
        self._stopped = False
        Thread(target=self._run, name="notify", daemon=True).start()

    def offer(self, notification: Notification) -> None:
        """Queue whatever of it the receiver lacks."""
        if notification.sent.get(self.receiver.id, 0) < notification.released:
            self._reminders.pop(notification, None)
            self._unsent.setdefault(notification, 0.0)
        elif notification.released == 1 and self.receiver.repeat_seconds:
            self._reminders.setdefault(notification, 0.0)
        self.counts.waiting = len(self._unsent)

    def withdraw(self, notification: Notification) -> None:
        self._unsent.pop(notification, None)
        self._reminders.pop(notification, None)
        self.counts.waiting = len(self._unsent)

    def hurry(self) -> None:
        self._pause = self._paused_until = 0.0
        self._unsent = dict.fromkeys(self._unsent, 0.0)

    def stop(self) -> None:
        self._stopped = True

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
        """Waits for one. It is empty when the sender is stopped."""
        with self._lock:
            while not self._stopped:
                now, queues = time.monotonic(), (self._unsent, self._reminders)
                if now < self._paused_until:
                    self._lock.wait(self._paused_until - now)
                    continue
                due = (each for queue in queues for each, at in queue.items() if at <= now)
                if batch := list(islice(due, self.receiver.batch)):
                    own = self.receiver.id
                    return {n: Unsent(n.messages[: n.released], n.sent.get(own, 0)) for n in batch}
                soonest = min((at for queue in queues for at in queue.values()), default=None)
                self._lock.wait(None if soonest is None else soonest - now)
        return {}

    def _succeeded(self, counts: Mapping[Notification, int]) -> None:
        with self._lock:
            if self._pause:
                log.info("%s takes notifications again", self.receiver.name)
            self._pause, self.counts.fault = 0.0, None
            again = time.monotonic() + (self.receiver.repeat_seconds or 0)
            for notification, count in counts.items():
                if count > notification.sent.get(self.receiver.id, 0):
                    notification.sent[self.receiver.id] = count
                    self.counts.sent += 1
                    self._delivered(notification)
                held = notification in self._unsent or notification in self._reminders
                if held and count == notification.released:
                    self.withdraw(notification)
                    if count == 1 and self.receiver.repeat_seconds:
                        self._reminders[notification] = again
            self._lock.notify_all()

    def _failed(self, batch: Mapping[Notification, Unsent], fault: NotDelivered) -> None:
        with self._lock:
            now = time.monotonic()
            if now >= self._log_due or not (self.counts.fault or fault.refused):
                self._log_due = now + _LOG_SECONDS
                log.warning("cannot notify %s, and will keep trying: %s", self.receiver.name, fault)
            self.counts.failures += 1
            self.counts.fault = str(fault)
            if fault.refused:
                for queue in (self._unsent, self._reminders):
                    aside = batch.keys() & queue.keys()
                    queue.update(dict.fromkeys(aside, now + LONGEST_RETRY_SECONDS))
            else:
                self._pause = min(max(2 * self._pause, FIRST_RETRY_SECONDS), LONGEST_RETRY_SECONDS)
                self._paused_until = now + self._pause
