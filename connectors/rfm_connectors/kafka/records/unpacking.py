"""A partition's fetched bytes to messages, with no Python object per record.

Checksums are verified. Control batches, aborted transactions and records before the fetch offset
are left out. A batch that cannot be read becomes one rejection, and its neighbours are unharmed.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import crc32c
import numpy as np

from rfm_connectors.kafka.records import wire
from rfm_connectors.kafka.records.compression import TooLarge, decompress
from rfm_connectors.kafka.records.wire import (
    BASE,
    BODY,
    BODY_END,
    COUNT,
    END,
    FLAGS,
    NEXT,
    PRODUCER,
    START,
)
from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import Messages, Rejection
from rfm_stream.reasons import TOO_LARGE, UNREADABLE

LARGEST_BATCH = 64 * 1024 * 1024  # unpacked
_ENOUGH_UNPACKED = 16 * 1024 * 1024  # the rest of the fetch is fetched again
_SMALL_BATCH = 2048


@dataclass
class Fetched:
    messages: Messages
    offset: int  # where the fetch began
    next_offset: int
    epoch: int = -1  # the leader epoch of the record before `offset`
    epochs: Ints | None = None  # for each batch, the offset after it and its leader epoch
    rejections: list[Rejection] = field(default_factory=list)
    corrupt: bool = False  # it stopped before a batch with a wrong checksum

    def epoch_before(self, offset: int) -> int:
        """The leader epoch under which the record before this offset was written, or -1."""
        if self.epochs is None or offset <= self.offset:
            return self.epoch
        index = min(int(np.searchsorted(self.epochs[:, 0], offset)), len(self.epochs) - 1)
        return int(self.epochs[index, 1])


def unpack(
    raw: bytes | memoryview,
    offset: int,
    aborted: Iterable[tuple[int, int]],
    *,
    skip_corrupt: bool = False,
    timed: bool = False,
) -> Fetched | None:
    """`aborted` holds (first offset, producer id). None: a format from before Kafka 0.11.

    `timed` messages have their timestamps and headers.
    """
    raw = memoryview(bytearray(raw) if isinstance(raw, bytes) else raw)  # a view is writable
    data = np.frombuffer(raw, np.uint8)
    table = np.empty((len(data) // wire.HEADER_BYTES + 1, wire.COLUMNS), np.int64)
    table = table[: wire.list_batches(data, table)]
    if len(table) and table[-1, wire.MAGIC] != 2:
        return None
    fetched = Fetched(Messages.of([]), offset, offset)
    wrong = np.flatnonzero(_checksums(data, table) != table[:, wire.CRC])
    if len(wrong) and wrong[0] == 0 and skip_corrupt:
        return _skip_corrupt(raw, table[0], fetched)
    if len(wrong):
        table, fetched.corrupt = table[: wrong[0]], True
    if not len(table):
        return fetched
    wanted = _committed_data(table, sorted(aborted)) & (table[:, NEXT] > offset)
    if (table[wanted, FLAGS] & wire.CODEC_BITS).any():
        data, used = _unpack_bodies(raw, table, wanted, fetched)
        fetched.corrupt &= used == len(table)
        table, wanted = table[:used], wanted[:used]
    fetched.next_offset = max(offset, int(table[-1, NEXT]))
    fetched.epochs = table[:, NEXT : wire.EPOCH + 1]
    fetched.messages = _split(raw, data, table[wanted], fetched, timed)
    return fetched


def _checksums(data: Bytes, table: Ints) -> Ints:
    sums = np.full(len(table), -1, np.int64)
    wire.checksum_small(data, table, _SMALL_BATCH, wire.CRC_TABLES, sums)
    large, view = np.flatnonzero(sums < 0), data.data
    spans = table[large, START : END + 1].tolist()
    sums[large] = [crc32c.crc32c(view[start + wire.CRC_FROM : end]) for start, end in spans]
    return sums


def _committed_data(table: Ints, aborted: list[tuple[int, int]]) -> Flags:
    """An aborted transaction runs from its first offset to its producer's next marker."""
    control = table[:, FLAGS] & wire.CONTROL != 0
    wanted = ~control
    for first, producer in aborted:
        own = (table[:, PRODUCER] == producer) & (table[:, NEXT] > first)
        batches = np.flatnonzero(own & (table[:, FLAGS] & wire.TRANSACTIONAL != 0))
        wanted[batches[np.cumsum(control[batches]) == 0]] = False
    return wanted


def _unpack_bodies(
    raw: memoryview, table: Ints, wanted: Flags, fetched: Fetched
) -> tuple[Bytes, int]:
    """Join the plain bodies and point the table at them. Also returns how many batches it did."""
    joined = bytearray()
    for index in np.flatnonzero(wanted).tolist():
        if len(joined) > _ENOUGH_UNPACKED:
            return np.frombuffer(joined, np.uint8), index
        batch = table[index]
        body, codec = bytes(raw[batch[BODY] : batch[END]]), int(batch[FLAGS]) & wire.CODEC_BITS
        try:
            body = decompress(codec, body, LARGEST_BATCH) if codec else body
        except TooLarge:
            cause = TOO_LARGE, f"unpacks to more than {LARGEST_BATCH >> 20} MB"
        except ValueError as error:
            cause = UNREADABLE, str(error)
        else:
            batch[BODY], batch[BODY_END] = len(joined), len(joined) + len(body)
            joined += body
            continue
        wanted[index] = False
        fetched.rejections.append(_rejection(raw, batch, fetched.offset, *cause))
    return np.frombuffer(joined, np.uint8), len(table)


def _split(raw: memoryview, data: Bytes, table: Ints, fetched: Fetched, timed: bool) -> Messages:
    # A count that lies cannot claim more room than the bytes could fill.
    most = np.clip(
        table[:, COUNT], 0, (table[:, BODY_END] - table[:, BODY]) // wire.SMALLEST_RECORD
    )
    spans, broken = np.empty((most.sum(), 5), np.int64), np.zeros(len(table), np.int64)
    times, headers = (
        np.empty(len(spans) * timed, np.int64),
        np.empty((len(spans) * timed, 2), np.int64),
    )
    count = wire.split_records(data, table, fetched.offset, spans, times, headers, broken)
    for batch in table[broken != 0]:
        cause = "has lengths that do not add up"
        fetched.rejections.append(_rejection(raw, batch, fetched.offset, UNREADABLE, cause))
    return (Messages(data, spans, times, headers) if timed else Messages(data, spans)).take(
        slice(count)
    )


def _skip_corrupt(raw: memoryview, batch: Ints, fetched: Fetched) -> Fetched:
    """Its header is suspect too, so its extent is believed only where two fields agree."""
    first = max(int(batch[BASE]), fetched.offset)
    agreed = batch[NEXT] - batch[BASE] == batch[COUNT]
    fetched.next_offset = max(int(batch[NEXT]) if agreed else 0, first + 1)
    fetched.rejections.append(_rejection(raw, batch, first, UNREADABLE, "fails its checksum"))
    return fetched


def _rejection(raw: memoryview, batch: Ints, offset: int, reason: str, cause: str) -> Rejection:
    detail = f"a batch of {batch[COUNT]} records {cause}"
    whole = bytes(raw[batch[START] : batch[END]])
    return Rejection(max(int(batch[BASE]), offset), reason, detail, whole)
