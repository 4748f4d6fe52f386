"""Every use of kafka-python's private parts. The version bound in pyproject.toml is for these.

Those that are there for speed are checked before use, and where one is gone the public way is
taken, with a warning.
"""

import logging
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import (
    IncompatibleBrokerVersion,
    KafkaConnectionError,
    KafkaTimeoutError,
    SaslAuthenticationFailedError,
    UnsupportedSaslMechanismError,
)

from rfm_connectors.kafka.records.packing import PackedBatch
from rfm_connectors.kafka.records.unpacking import unpack

log = logging.getLogger(__name__)

_LEAST_READ, _MOST_AWAITED = 64 * 1024, 4 * 1024 * 1024
_UNPACKER = "_unpack_records"


@cache
def _warn_gone(what: str) -> None:
    log.warning("this kafka-python does not let us %s: going on, more slowly", what)


def fetch_whole_batches(consumer: KafkaConsumer, *, timed: bool) -> bool:
    """Make `poll` give one `Fetched` a partition, in place of an object a record.

    All of the client's group, fetch session and leader epoch logic stays as it is.
    """
    fetcher = getattr(consumer, "_fetcher", None)
    base: Any = getattr(fetcher, "PartitionRecords", None)
    if not (hasattr(base, _UNPACKER) and hasattr(fetcher, "send_fetches")):
        _warn_gone("read whole record batches")
        return False
    failed_once: dict[Any, int] = {}  # a wrong checksum gets one more fetch before it is believed

    class WholeBatches(base):
        def _unpack_records(
            self, partition: Any, records: Any, *deserializers: Any
        ) -> Iterator[Any]:
            aborted = [(each.first_offset, each.producer_id) for each in self.aborted_transactions]
            again = failed_once.pop(partition, None) == self.fetch_offset
            fetched = unpack(
                records._buffer, self.fetch_offset, aborted, skip_corrupt=again, timed=timed
            )
            if fetched is None:
                yield from super()._unpack_records(partition, records, *deserializers)
                return
            if fetched.corrupt:
                failed_once[partition] = fetched.next_offset
            self.next_fetch_offset, self.leader_epoch = fetched.next_offset, fetched.leader_epoch
            self.bytes_read = records.size_in_bytes()
            if fetched.next_offset > self.fetch_offset:
                yield fetched
            self.drain()

    fetcher.PartitionRecords = WholeBatches  # type: ignore[union-attr]
    _fetch_all_partitions_together(fetcher)
    _read_sockets_in_bulk()
    return True


def _fetch_all_partitions_together(fetcher: Any) -> None:
    """A fetch leaves out partitions whose last answer is unread. If the others are idle, it then
    holds up the busy ones for all of `fetch.max.wait.ms`."""
    create = fetcher._create_fetch_requests
    fetcher._create_fetch_requests = lambda: {} if fetcher._completed_fetches else create()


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
        parser = self._protocol.parser
        missing = len(parser._rbuffer) - parser._rbuffer.tell() if parser._receiving else 0
        try:
            data = self._sock.recv(max(missing, _LEAST_READ))
            if missing > _LEAST_READ or self._waits_for_many:
                # Wake us when the rest of this answer is here, and not for each piece of it.
                enough = min(max(missing - len(data), 1), _MOST_AWAITED)
                self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, enough)
                self._waits_for_many = enough > 1
        except (BlockingIOError, InterruptedError):
            return b"", None
        except Exception as error:
            return b"", KafkaConnectionError(error)
        return data, None if data else KafkaConnectionError("socket disconnected")

    if sys.platform == "linux":  # elsewhere the mark may exceed the buffer, and never be reached
        plain._waits_for_many, plain._sock_recv = False, receive  # type: ignore[union-attr]


@cache
def can_send_whole_batches() -> bool:
    try:
        from kafka.producer.record_accumulator import RecordAccumulator
        from kafka.record.default_records import DefaultRecordBatchBuilder as Builder

        parts = (
            RecordAccumulator._tp_lock,
            Builder._num_records,
            Builder._last_offset,
            Builder._buffer,
        )
    except (ImportError, AttributeError):
        _warn_gone("write whole record batches")
        return False
    return all(parts)


def send_whole_batch(
    producer: KafkaProducer, partition: TopicPartition, packed: PackedBatch
) -> Any:
    """Queue a ready batch. Sequence numbers, retries and transactions stay the client's."""
    from kafka.producer.producer_batch import ProducerBatch
    from kafka.record.memory_records import MemoryRecordsBuilder

    accumulator, transactions = producer._accumulator, producer._transaction_manager
    if transactions.is_transactional():
        transactions.maybe_add_partition_to_transaction(partition)
    records = MemoryRecordsBuilder(2, producer.config["compression_attrs"], 0)
    batch = ProducerBatch(partition, records)
    future = batch.try_append(None, packed.key, packed.value, [])
    records._builder._buffer += packed.encoded
    records._builder._num_records += packed.others
    records._builder._last_offset = packed.others
    records.skip(packed.others)
    with accumulator._tp_lock(partition):
        accumulator._incomplete.add(batch)
        accumulator._batches[partition].append(batch)
    return future


def never_create_topics(client: KafkaConsumer | KafkaProducer) -> None:
    """The client takes `allow_auto_create_topics`, and does not pass it on."""
    metadata = client._cluster if isinstance(client, KafkaConsumer) else client._metadata
    metadata.config["allow_auto_create_topics"] = False


class LoginRefused(IncompatibleBrokerVersion):
    """Of the one kind that ends a bootstrap. Any other is tried again, and ends as a timeout."""


@cache
def report_refused_logins() -> None:
    from kafka.net.connection import KafkaConnection
    from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

    authenticate = KafkaConnection._sasl_authenticate

    async def reporting(connection: Any, *arguments: Any) -> None:
        try:
            await authenticate(connection, *arguments)
        except UnsupportedSaslMechanismError:
            raise LoginRefused("does not offer the sasl.mechanism") from None
        except SaslAuthenticationFailedError:
            raise LoginRefused("refused the SASL user or password") from None

    KafkaConnection._sasl_authenticate = reporting
    for transport in (KafkaTCPTransport, KafkaSSLTransport):
        _keep_last_answer(transport)


def _keep_last_answer(transport: Any) -> None:
    """The client drops what it reads together with a hang-up, such as a broker's refusal."""
    receive = transport._sock_recv

    def answer_first(self: Any) -> tuple[bytes, Exception | None]:
        data, error = receive(self)
        return data, None if data else error  # the next read finds the hang-up again

    transport._sock_recv = answer_first


def abandon(producer: KafkaProducer) -> None:
    """When its flush times out, `close` leaves the sending thread running."""
    producer._sender.force_close()


class MustRejoin(Exception):
    pass


def never_join_in_poll(consumer: KafkaConsumer) -> None:
    """Make `poll` raise MustRejoin where it would swap our partitions behind our back."""
    coordinator = consumer._coordinator

    def keep_alive(timeout_ms: float | None = None) -> bool:
        if coordinator.need_rejoin():
            raise MustRejoin
        coordinator.poll_heartbeat()
        if coordinator.coordinator_unknown():  # then `poll` waits for nothing, and would spin
            time.sleep(min((timeout_ms or 0) / 1000, 0.05))
        return True

    coordinator.poll = keep_alive


def must_rejoin(consumer: KafkaConsumer) -> bool:
    return bool(consumer._coordinator.need_rejoin())


def join(consumer: KafkaConsumer, go_on: Callable[[], bool]) -> bool:
    """Wait for the group to form, for as long as `go_on` says so.

    The client throws away an answer that arrives while nobody waits for it, and asks again, which
    starts another rebalance. So the waits follow each other with no work in between.
    """
    coordinator = consumer._coordinator
    # A leader that does not know the topics yet would hand out nothing.
    for _ in range(200):
        if all(map(consumer._cluster.partitions_for_topic, consumer.subscription())):
            break
        refresh_metadata(consumer)
        time.sleep(0.01)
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
