"""A producer's batches: handing over whole ones, and seeing what becomes of each."""

from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any

from kafka import KafkaProducer, TopicPartition, errors
from kafka.producer.future import FutureRecordMetadata

from rfm_connectors.kafka.records.packing import PackedBatch
from rfm_connectors.kafka.seam import warn_gone

_LONGEST_BACKOFF = 0.5
_UNREADY_WAIT_MS = 20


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
        warn_gone("write whole record batches")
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


def wake(producer: KafkaProducer) -> None:
    producer._sender.wakeup()


def supervise(
    producer: KafkaProducer,
    refused: Callable[[TopicPartition, Exception, int, int], None],
    expect: Callable[[Any], None],
) -> None:
    """`refused` gets each failed try of a batch, with its records and bytes, which the client only
    logs. `expect` gets a future for each part of a batch that it splits as too large."""
    sender, accumulator = producer._sender, producer._accumulator
    dispatch, split = sender._dispatch_error, accumulator.split_and_reenqueue

    def dispatching(batch: Any, exception: Exception, partition_response: Any) -> None:
        refused(batch.topic_partition, exception, batch.record_count, batch.records.size_in_bytes())
        dispatch(batch, exception, partition_response)
        # Its backoff is fixed: short enough for a transaction's steps, it would flood a broker.
        batch.last_attempt += min(0.005 * 2 ** min(batch.attempts, 10), _LONGEST_BACKOFF)

    def splitting(batch: Any) -> int:
        count = split(batch)
        with accumulator._tp_lock(batch.topic_partition):
            parts = list(islice(accumulator._batches[batch.topic_partition], count))
        # A whole batch has a future for its first record alone, which goes with the first part.
        for part in (each for each in parts if not each._record_futures):
            future = FutureRecordMetadata(part.produce_future, 0, None, None, -1, -1, -1)
            part._record_futures.append(future)
            expect(future)
        return count

    sender._dispatch_error, accumulator.split_and_reenqueue = dispatching, splitting
    # It would spin while a connection is being made, or is throttled.
    sender._client.connection_delay = lambda node: _UNREADY_WAIT_MS


def add_to_transaction(producer: KafkaProducer, partition: TopicPartition) -> None:
    """With nothing written to it. Too late, once the transaction is ending, it does nothing."""
    try:
        producer._transaction_manager.maybe_add_partition_to_transaction(partition)
    except errors.KafkaError:
        return
    wake(producer)


def last_error(producer: KafkaProducer) -> Exception | None:
    """Later calls quote it as text only."""
    return producer._transaction_manager.last_error


def abandon(producer: KafkaProducer) -> None:
    """Stop at once, and release whoever waits. `close` would first wait for a flush."""
    producer._unregister_cleanup()
    producer._closed = True
    producer._sender.force_close()
    for *_, request in list(producer._transaction_manager._pending_requests):
        request.fail(errors.Cancelled())
