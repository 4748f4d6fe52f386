"""Hands whole record batches to a producer, and watches what becomes of each."""

from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

from kafka import KafkaProducer, TopicPartition, errors
from kafka.future import Future
from kafka.producer.future import FutureRecordMetadata

from rfm_connectors.kafka.records.packing import PackedBatch
from rfm_connectors.kafka.records.wire import MESSAGE_FORMAT
from rfm_connectors.kafka.seam import warn_gone

_FIRST_BACKOFF = 0.005
_LONGEST_BACKOFF = 0.5
_UNREADY_WAIT_MS = 20


class Refusal(NamedTuple):
    """One failed try to write a batch."""

    partition: TopicPartition
    error: Exception
    records: int
    size: int  # in bytes


@cache
def can_send_whole_batches() -> bool:
    """Tell whether the client still has the private parts that `send_whole_batch` uses."""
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
        warn_gone("write whole record batches")
        return False
    return all(parts)


def send_whole_batch(
    producer: KafkaProducer, partition: TopicPartition, packed: PackedBatch
) -> Future:
    """Queue a ready batch. Sequence numbers, retries and transactions stay the client's."""
    from kafka.producer.producer_batch import ProducerBatch
    from kafka.record.memory_records import MemoryRecordsBuilder

    transactions = producer._transaction_manager
    if transactions.is_transactional():
        transactions.maybe_add_partition_to_transaction(partition)

    # The client takes the first record in its own way, which sets up the batch's header.
    records = MemoryRecordsBuilder(MESSAGE_FORMAT, producer.config["compression_attrs"], 0)
    batch = ProducerBatch(partition, records)
    future = batch.try_append(None, packed.key, packed.value, [])

    # The others are encoded already, so they are appended and counted behind its back.
    records._builder._buffer += packed.encoded
    records._builder._num_records += packed.others
    records._builder._last_offset = packed.others
    records.skip(packed.others)

    accumulator = producer._accumulator
    with accumulator._tp_lock(partition):
        accumulator._incomplete.add(batch)
        accumulator._batches[partition].append(batch)
    return future


def wake(producer: KafkaProducer) -> None:
    """Have the producer's thread send what is queued."""
    producer._sender.wakeup()


def supervise(
    producer: KafkaProducer,
    on_refusal: Callable[[Refusal], None],
    on_new_future: Callable[[Future], None],
) -> None:
    """Report what the producer's thread would keep to itself.

    `on_refusal` gets each failed try of a batch, which the client only logs. When the client splits
    a batch that is too large, `on_new_future` gets a future for each part that has none.
    """
    sender = producer._sender
    accumulator = producer._accumulator
    dispatch_error = sender._dispatch_error
    split = accumulator.split_and_reenqueue

    def report_and_dispatch(batch: Any, exception: Exception, partition_response: Any) -> None:
        size = batch.records.size_in_bytes()
        on_refusal(Refusal(batch.topic_partition, exception, batch.record_count, size))
        dispatch_error(batch, exception, partition_response)
        # The client's backoff is fixed. Ours must be short for a transaction's steps, and would
        # flood a broker with a batch that keeps failing, so each try puts off the next for longer.
        backoff = _FIRST_BACKOFF * 2 ** min(batch.attempts, 10)
        batch.last_attempt += min(backoff, _LONGEST_BACKOFF)

    def split_and_watch(batch: Any) -> int:
        count = split(batch)
        with accumulator._tp_lock(batch.topic_partition):
            parts = list(islice(accumulator._batches[batch.topic_partition], count))
        # A whole batch has a future for its first record alone, which goes with the first part.
        # Without futures of their own, the other parts would not be waited for.
        for part in parts:
            if not part._record_futures:
                future = FutureRecordMetadata(part.produce_future, 0, None, None, -1, -1, -1)
                part._record_futures.append(future)
                on_new_future(future)
        return count

    sender._dispatch_error = report_and_dispatch
    accumulator.split_and_reenqueue = split_and_watch
    # The sender would spin while a connection is being made, or is throttled.
    sender._client.connection_delay = lambda node: _UNREADY_WAIT_MS


def add_to_transaction(producer: KafkaProducer, partition: TopicPartition) -> None:
    """Add a partition to the open transaction, with no record. If that is ending, do nothing."""
    try:
        producer._transaction_manager.maybe_add_partition_to_transaction(partition)
    except errors.KafkaError:
        return
    wake(producer)


def last_error(producer: KafkaProducer) -> Exception | None:
    """Return the error that broke the producer. Those that it raises later only quote its text."""
    return producer._transaction_manager.last_error


def abandon(producer: KafkaProducer) -> None:
    """Stop at once, and release whoever waits. `close` would first wait for a flush."""
    producer._unregister_cleanup()
    producer._closed = True
    producer._sender.force_close()
    for *_, request in list(producer._transaction_manager._pending_requests):
        request.fail(errors.Cancelled())
