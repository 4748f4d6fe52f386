"""Makes a consumer join its group only when it is told to.

Left alone, the client joins inside `poll`. Partitions would then change hands before the engine
has had its chance to commit the work that it has done on them.
"""

import time
from typing import Any

from kafka import KafkaConsumer
from kafka.errors import KafkaTimeoutError

_LOOK_SECONDS = 0.25  # how long a poll waits before it sees whether the group is rebalancing


class MustRejoin(Exception):
    """The group is rebalancing, so `poll` gives no records until `join` has been called."""


def never_join_in_poll(consumer: KafkaConsumer) -> None:
    """Make `poll` raise MustRejoin where it would swap our partitions behind our back."""
    coordinator = consumer._coordinator

    def keep_alive(timeout_ms: float | None = None) -> bool:
        if coordinator.need_rejoin() and not join_pending(consumer):
            raise MustRejoin
        coordinator.poll_heartbeat()
        return True

    coordinator.poll = keep_alive
    # The client's own answer is 0 while no heartbeat is sent, which would make `poll` spin.
    coordinator.time_to_next_poll = lambda: _LOOK_SECONDS


def must_rejoin(consumer: KafkaConsumer) -> bool:
    return bool(consumer._coordinator.need_rejoin())


def join_pending(consumer: KafkaConsumer) -> bool:
    """Tell whether we have asked to join, and are waiting for the answer."""
    task = consumer._coordinator._join_task
    return task is not None and not task.is_done


def join(consumer: KafkaConsumer, seconds: float) -> bool:
    """Begin to join the group, or go on with it, and tell whether we are in.

    Our partitions change within this call alone.
    """
    coordinator = consumer._coordinator
    deadline = time.monotonic() + seconds

    # We may become the group's leader, and one that does not know the topics hands out nothing.
    while not all(map(consumer._cluster.partitions_for_topic, consumer.subscription())):
        if time.monotonic() > deadline:
            return False
        refresh_metadata(consumer)
        time.sleep(0.01)

    async def go_on() -> Any:
        if not await coordinator.ensure_coordinator_ready_async(timeout_ms=1000 * seconds):
            return False
        # The client throws away an answer that came while nobody waited for it, and asks again,
        # which starts another rebalance. So the answer is made to come once more.
        task = coordinator._join_task
        if task and task.is_done:
            coordinator._join_task = consumer._manager.call_soon(task)
        return await coordinator.ensure_active_group_async(timeout_ms=1000 * seconds)

    coordinator.request_rejoin()
    try:
        return bool(consumer._net.run(go_on))
    except KafkaTimeoutError:
        return False


def session_expired(consumer: KafkaConsumer) -> bool:
    """Tell whether our heartbeats have failed for so long that the group will have dropped us."""
    if join_pending(consumer):  # such a member sends no heartbeats, and needs none
        return False
    return consumer._coordinator.heartbeat.session_timeout_expired()


def refresh_metadata(consumer: KafkaConsumer) -> None:
    consumer._cluster.request_update()
