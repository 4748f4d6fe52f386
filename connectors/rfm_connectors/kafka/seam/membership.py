"""A consumer that joins its group only when told to."""

import time
from typing import Any

from kafka import KafkaConsumer
from kafka.errors import KafkaTimeoutError

_LOOK_SECONDS = 0.25  # how long a poll waits before it sees whether the group is rebalancing


class MustRejoin(Exception):
    pass


def never_join_in_poll(consumer: KafkaConsumer) -> None:
    """Make `poll` raise MustRejoin where it would swap our partitions behind our back."""
    coordinator = consumer._coordinator

    def keep_alive(timeout_ms: float | None = None) -> bool:
        if coordinator.need_rejoin() and not join_pending(consumer):
            raise MustRejoin
        coordinator.poll_heartbeat()
        return True

    coordinator.poll = keep_alive
    coordinator.time_to_next_poll = lambda: _LOOK_SECONDS  # it would spin while no heartbeat goes


def must_rejoin(consumer: KafkaConsumer) -> bool:
    return bool(consumer._coordinator.need_rejoin())


def join_pending(consumer: KafkaConsumer) -> bool:
    task = consumer._coordinator._join_task
    return task is not None and not task.is_done


def join(consumer: KafkaConsumer, seconds: float) -> bool:
    """Begin to join, or go on with it. Our partitions change within this call alone."""
    coordinator, deadline = consumer._coordinator, time.monotonic() + seconds
    # A leader that does not know the topics yet would hand out nothing.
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
        if (task := coordinator._join_task) and task.is_done:
            coordinator._join_task = consumer._manager.call_soon(task)
        return await coordinator.ensure_active_group_async(timeout_ms=1000 * seconds)

    coordinator.request_rejoin()
    try:
        return bool(consumer._net.run(go_on))
    except KafkaTimeoutError:
        return False


def session_expired(consumer: KafkaConsumer) -> bool:
    """A member that waits for its join to be answered sends no heartbeats, and needs none."""
    return not join_pending(consumer) and consumer._coordinator.heartbeat.session_timeout_expired()


def refresh_metadata(consumer: KafkaConsumer) -> None:
    consumer._cluster.request_update()
