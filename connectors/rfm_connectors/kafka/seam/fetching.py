"""Makes a consumer hand over whole record batches, where it would build an object a record."""

from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.structs import OffsetAndMetadata

from rfm_connectors.kafka.records.unpacking import AbortedTransaction, unpack
from rfm_connectors.kafka.seam import warn_gone

_UNPACKER = "_unpack_records"


def fetch_whole_batches(consumer: KafkaConsumer, *, timed: bool) -> bool:
    """Make `poll` give one `Fetched` a partition, in place of an object a record.

    Returns whether that could be done. All of the client's logic for groups, fetch sessions and
    leader epochs stays as it is.
    """
    fetcher = getattr(consumer, "_fetcher", None)
    base: Any = getattr(fetcher, "PartitionRecords", None)
    if not (hasattr(base, _UNPACKER) and hasattr(fetcher, "send_fetches")):
        warn_gone("read whole record batches")
        return False

    # A batch may have been damaged on its way, so a wrong checksum is believed only the second
    # time. This holds the offset at which a partition has had its first.
    corrupt_at: dict[TopicPartition, int] = {}
    subscription = consumer._subscription

    class WholeBatches(base):
        def _unpack_records(
            self, partition: TopicPartition, records: Any, *deserializers: Any
        ) -> Iterator[Any]:
            aborted = [
                AbortedTransaction(transaction.first_offset, transaction.producer_id)
                for transaction in self.aborted_transactions
            ]
            second_try = corrupt_at.pop(partition, None) == self.fetch_offset
            fetched = unpack(
                records._buffer, self.fetch_offset, aborted, skip_corrupt=second_try, timed=timed
            )
            if fetched is None:  # an old message format, which the client reads for us
                yield from super()._unpack_records(partition, records, *deserializers)
                return

            if fetched.corrupt:
                corrupt_at[partition] = fetched.next_offset
            self.next_fetch_offset = fetched.next_offset
            self.bytes_read = records.size_in_bytes()

            # An empty fetch must leave the epoch as it is. Otherwise an idle reader would not
            # learn that its log has been cut back.
            self.leader_epoch = subscription.position(partition).leader_epoch
            if fetched.next_offset > self.fetch_offset:
                self.leader_epoch = fetched.epoch_before(fetched.next_offset)
                yield fetched
            self.drain()

    fetcher.PartitionRecords = WholeBatches  # type: ignore[union-attr]
    _fetch_all_partitions_together(fetcher)
    return True


def _fetch_all_partitions_together(fetcher: Any) -> None:
    """Send no fetch while any answer is unread.

    The client's fetch leaves out the partitions whose last answer is unread. If the others are
    idle, the broker holds that fetch for all of `fetch.max.wait.ms`, and the busy ones must wait.
    """
    create_requests = fetcher._create_fetch_requests

    def create_when_all_is_read() -> Any:
        if fetcher._completed_fetches:
            return {}
        return create_requests()

    fetcher._create_fetch_requests = create_when_all_is_read


def prefetch(consumer: KafkaConsumer) -> None:
    """Ask for more records now. `poll` would ask only when it is next called."""
    consumer._fetcher.send_fetches()


def seek(consumer: KafkaConsumer, partition: TopicPartition, offset: int, epoch: int) -> None:
    """Seek with a leader epoch, by which a broker can tell that its log differs from what we read.

    The public `seek` takes an offset alone.
    """
    consumer._subscription.seek(partition, OffsetAndMetadata(offset, "", epoch))
