"""Every use of kafka-python's private parts. The version bound in pyproject.toml is for these.

Each is checked before use, and where it is gone the public way is taken, with a warning.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from kafka import KafkaConsumer
from kafka.errors import KafkaConnectionError, KafkaTimeoutError

from rfm_connectors.kafka.batches import unpack

log = logging.getLogger(__name__)

_READ_BYTES = 256 * 1024


@cache
def _warn_gone(what: str) -> None:
    log.warning("this kafka-python does not let us %s: going on, more slowly", what)


def fetch_whole_batches(consumer: KafkaConsumer) -> bool:
    """Make `poll` give one `Fetched` a partition, in place of an object a record.

    All of the client's group, fetch session and leader epoch logic stays as it is.
    """
    fetcher = getattr(consumer, "_fetcher", None)
    base: Any = getattr(fetcher, "PartitionRecords", None)
    if not (hasattr(base, "_unpack_records") and hasattr(fetcher, "send_fetches")):
        _warn_gone("read whole record batches")
        return False
    suspects: dict[Any, int] = {}  # a wrong checksum gets one more fetch before it is believed

    class WholeBatches(base):
        def _unpack_records(
            self, partition: Any, records: Any, *deserializers: Any
        ) -> Iterator[Any]:
            aborted = [(each.first_offset, each.producer_id) for each in self.aborted_transactions]
            again = suspects.pop(partition, None) == self.fetch_offset
            fetched = unpack(records._buffer, self.fetch_offset, aborted, skip_corrupt=again)
            if fetched is None:
                yield from super()._unpack_records(partition, records, *deserializers)
                return
            if fetched.corrupt:
                suspects[partition] = fetched.next_offset
            self.next_fetch_offset, self.leader_epoch = fetched.next_offset, fetched.leader_epoch
            self.bytes_read = records.size_in_bytes()
            if fetched.next_offset > self.fetch_offset:
                yield fetched
            self.drain()

    fetcher.PartitionRecords = WholeBatches  # type: ignore[union-attr]
    _read_sockets_in_bulk()
    return True


def prefetch(consumer: KafkaConsumer) -> None:
    """`poll` asks for more only when it is next called."""
    consumer._fetcher.send_fetches()


@cache
def _read_sockets_in_bulk() -> None:
    """The client reads 4 KB a call, and must win the GIL back after each."""
    from kafka.net import transport

    plain = getattr(transport, "KafkaTCPTransport", None)
    if not hasattr(plain, "_sock_recv"):
        _warn_gone("read sockets in bulk")
        return

    def receive(self: Any) -> tuple[bytes, Exception | None]:
        try:
            data = self._sock.recv(16 * _READ_BYTES if self._bulky else _READ_BYTES // 4)
        except (BlockingIOError, InterruptedError):
            return b"", None
        except Exception as error:
            return b"", KafkaConnectionError(error)
        self._bulky = len(data) >= _READ_BYTES // 4
        return data, None if data else KafkaConnectionError("socket disconnected")

    plain._bulky, plain._sock_recv = False, receive  # type: ignore[union-attr]


def must_rejoin(consumer: KafkaConsumer) -> bool:
    """Whether the next `poll` would give up its partitions."""
    return bool(consumer._coordinator.need_rejoin())


def join(consumer: KafkaConsumer, go_on: Callable[[], bool]) -> bool:
    """Wait for the group to form, for as long as `go_on` says so.

    The client throws away an answer that arrives while nobody waits for it, and asks again, which
    starts another rebalance. So the waits follow each other with no work in between.
    """
    coordinator = consumer._coordinator
    coordinator.request_rejoin()
    while True:
        with suppress(KafkaTimeoutError):
            if coordinator.ensure_active_group(timeout_ms=2000):
                return True
        if not go_on():
            return False


def session_expired(consumer: KafkaConsumer) -> bool:
    return bool(consumer._coordinator.heartbeat.session_timeout_expired())


def refresh_metadata(consumer: KafkaConsumer) -> None:
    consumer._cluster.request_update()
