"""A consumer's fetches, as whole record batches."""

from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.structs import OffsetAndMetadata

from rfm_connectors.kafka.records.unpacking import unpack
from rfm_connectors.kafka.seam import warn_gone

_UNPACKER = "_unpack_records"


def fetch_whole_batches(consumer: KafkaConsumer, *, timed: bool) -> bool:
    """Make `poll` give one `Fetched` a partition, in place of an object a record.

    All of the client's group, fetch session and leader epoch logic stays as it is.
    """
    fetcher = getattr(consumer, "_fetcher", None)
    base: Any = getattr(fetcher, "PartitionRecords", None)
    if not (hasattr(base, _UNPACKER) and hasattr(fetcher, "send_fetches")):
        warn_gone("read whole record batches")
        return False
    failed_once: dict[Any, int] = {}  # a wrong checksum gets one more fetch before it is believed
    subscription = consumer._subscription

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
            self.next_fetch_offset, self.bytes_read = fetched.next_offset, records.size_in_bytes()
            # An empty fetch must leave the epoch as it is, or an idle reader would miss a cut.
            self.leader_epoch = subscription.position(partition).leader_epoch
            if fetched.next_offset > self.fetch_offset:
                self.leader_epoch = fetched.epoch_before(fetched.next_offset)
                yield fetched
            self.drain()

    fetcher.PartitionRecords = WholeBatches  # type: ignore[union-attr]
    _fetch_all_partitions_together(fetcher)
    return True


def _fetch_all_partitions_together(fetcher: Any) -> None:
    """A fetch leaves out partitions whose last answer is unread. If the others are idle, it then
    holds up the busy ones for all of `fetch.max.wait.ms`."""
    create = fetcher._create_fetch_requests
    fetcher._create_fetch_requests = lambda: {} if fetcher._completed_fetches else create()


def prefetch(consumer: KafkaConsumer) -> None:
    """`poll` asks for more only when it is next called."""
    consumer._fetcher.send_fetches()


def seek(consumer: KafkaConsumer, partition: TopicPartition, offset: int, epoch: int) -> None:
    """The public `seek` takes no leader epoch, by which a broker tells that logs diverge."""
    consumer._subscription.seek(partition, OffsetAndMetadata(offset, "", epoch))
