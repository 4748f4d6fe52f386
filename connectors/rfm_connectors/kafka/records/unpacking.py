"""Turns the bytes fetched from a partition into messages, with no Python object per record.

Checksums are verified. Markers, aborted transactions and records before the fetch offset are left
out. A batch that cannot be read becomes one rejection, and its neighbours are unharmed.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rfm_connectors.kafka.records import wire
from rfm_connectors.kafka.records.checksums import compute_checksums
from rfm_connectors.kafka.records.compression import TooLarge, decompress
from rfm_connectors.kafka.records.wire import (
    ATTRIBUTES,
    BASE_OFFSET,
    BODY_END,
    BODY_START,
    COUNT,
    END,
    NEXT_OFFSET,
    PRODUCER,
    START,
)
from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import SPAN_COLUMNS, Messages, Rejection
from rfm_stream.reasons import TOO_LARGE, UNREADABLE

LARGEST_BATCH = 64 * 1024 * 1024  # decompressed
_ENOUGH_DECOMPRESSED = 16 * 1024 * 1024  # the rest of the fetch is fetched again
NO_EPOCH = -1


class AbortedTransaction(NamedTuple):
    """A transaction whose records are in a fetch, and must not be read."""

    first_offset: int
    producer: int


class BatchEpochs(NamedTuple):
    """For each batch of a fetch, the offset after it and the leader epoch of its writing."""

    next_offsets: Ints
    epochs: Ints


@dataclass
class Fetched:
    """What one fetch gave of one partition: the offsets from `offset` up to `next_offset`."""

    messages: Messages
    offset: int
    next_offset: int
    epoch: int = NO_EPOCH  # the leader epoch of the record before `offset`
    batch_epochs: BatchEpochs | None = None
    rejections: list[Rejection] = field(default_factory=list)
    corrupt: bool = False  # it stopped before a batch with a wrong checksum

    def epoch_before(self, offset: int) -> int:
        """Return the leader epoch in which the record before this offset was written."""
        if self.batch_epochs is None or offset <= self.offset:
            return self.epoch
        next_offsets, epochs = self.batch_epochs
        batch = min(int(np.searchsorted(next_offsets, offset)), len(epochs) - 1)
        return int(epochs[batch])


def unpack(
    raw: bytes | memoryview,
    offset: int,
    aborted: Iterable[AbortedTransaction],
    *,
    skip_corrupt: bool = False,
    timed: bool = False,
) -> Fetched | None:
    """Read a fetch that began at `offset`. Return None for a format from before Kafka 0.11.

    Reading stops before a batch with a wrong checksum. With `skip_corrupt`, such a batch at the
    very start is rejected and passed over. `timed` messages have their timestamps and headers.
    """
    if isinstance(raw, bytes):
        # The kernels are compiled for writable arrays, and would be compiled again for others.
        data = np.frombuffer(bytearray(raw), np.uint8)
    else:
        data = np.frombuffer(raw, np.uint8)
    batches = _list_batches(data)
    if len(batches) and batches[-1, wire.FORMAT] != wire.MESSAGE_FORMAT:
        return None

    fetched = Fetched(Messages.of([]), offset, offset)
    corrupt = np.flatnonzero(compute_checksums(data, batches) != batches[:, wire.CHECKSUM])
    if len(corrupt):
        if corrupt[0] == 0 and skip_corrupt:
            return _pass_over_corrupt(data, batches[0], offset)
        batches = batches[: corrupt[0]]
        fetched.corrupt = True
    if not len(batches):
        return fetched

    wanted = _holds_committed_records(batches, aborted) & (batches[:, NEXT_OFFSET] > offset)
    bodies = data
    if (batches[wanted, ATTRIBUTES] & wire.CODEC_BITS).any():
        bodies, taken = _decompress_bodies(data, batches, wanted, fetched)
        if taken < len(batches):
            batches = batches[:taken]
            wanted = wanted[:taken]
            fetched.corrupt = False  # we now stop earlier, and for another reason

    fetched.next_offset = max(offset, int(batches[-1, NEXT_OFFSET]))
    fetched.batch_epochs = BatchEpochs(batches[:, NEXT_OFFSET], batches[:, wire.EPOCH])
    fetched.messages, broken = _split_into_messages(bodies, batches[wanted], offset, timed)
    for batch in broken:
        cause = "has lengths that do not add up"
        fetched.rejections.append(_rejection(data, batch, offset, UNREADABLE, cause))
    return fetched


def _list_batches(data: Bytes) -> Ints:
    most = len(data) // wire.HEADER_BYTES + 1
    batches = np.empty((most, wire.COLUMNS), np.int64)
    count = wire.list_batches(data, batches)
    return batches[:count]


def _holds_committed_records(batches: Ints, aborted: Iterable[AbortedTransaction]) -> Flags:
    """Mark the batches that are neither markers nor part of an aborted transaction."""
    is_marker = (batches[:, ATTRIBUTES] & wire.CONTROL) != 0
    committed = ~is_marker
    for first_offset, producer in aborted:
        # An aborted transaction runs from its first offset to its producer's next marker.
        candidates = np.flatnonzero(
            (batches[:, PRODUCER] == producer)
            & (batches[:, NEXT_OFFSET] > first_offset)
            & ((batches[:, ATTRIBUTES] & wire.TRANSACTIONAL) != 0)
        )
        markers_so_far = np.cumsum(is_marker[candidates])
        committed[candidates[markers_so_far == 0]] = False
    return committed


def _decompress_bodies(
    data: Bytes, batches: Ints, wanted: Flags, fetched: Fetched
) -> tuple[Bytes, int]:
    """Join the plain bodies of the wanted batches, and point their rows at them.

    A batch that cannot be decompressed is rejected, and is no longer wanted. Returns the bodies,
    and the number of batches that were taken before there were enough bytes.
    """
    view = data.data
    bodies = bytearray()
    for index in np.flatnonzero(wanted).tolist():
        if len(bodies) > _ENOUGH_DECOMPRESSED:
            return np.frombuffer(bodies, np.uint8), index

        batch = batches[index]
        body = bytes(view[batch[BODY_START] : batch[END]])
        codec = int(batch[ATTRIBUTES]) & wire.CODEC_BITS
        try:
            if codec:
                body = decompress(codec, body, LARGEST_BATCH)
        except TooLarge:
            cause = f"unpacks to more than {LARGEST_BATCH >> 20} MB"
            fetched.rejections.append(_rejection(data, batch, fetched.offset, TOO_LARGE, cause))
            wanted[index] = False
        except ValueError as error:
            cause = str(error)
            fetched.rejections.append(_rejection(data, batch, fetched.offset, UNREADABLE, cause))
            wanted[index] = False
        else:
            batch[BODY_START] = len(bodies)
            bodies += body
            batch[BODY_END] = len(bodies)
    return np.frombuffer(bodies, np.uint8), len(batches)


def _split_into_messages(
    bodies: Bytes, batches: Ints, offset: int, timed: bool
) -> tuple[Messages, Ints]:
    """Return the messages from `offset` on, and the batches whose records do not add up."""
    # A header that lies about its count gets no more room than its bytes could fill.
    body_sizes = batches[:, BODY_END] - batches[:, BODY_START]
    room = int(np.clip(batches[:, COUNT], 0, body_sizes // wire.SMALLEST_RECORD).sum())
    timed_room = room if timed else 0
    spans = np.empty((room, SPAN_COLUMNS), np.int64)
    times = np.empty(timed_room, np.int64)
    headers = np.empty((timed_room, 2), np.int64)
    broken = np.zeros(len(batches), np.bool_)

    count = wire.split_records(bodies, batches, offset, spans, times, headers, broken)
    if timed:
        messages = Messages(bodies, spans[:count], times[:count], headers[:count])
    else:
        messages = Messages(bodies, spans[:count])
    return messages, batches[broken]


def _pass_over_corrupt(data: Bytes, batch: Ints, offset: int) -> Fetched:
    """Reject a batch with a wrong checksum, and say where reading goes on after it."""
    first = max(int(batch[BASE_OFFSET]), offset)
    next_offset = first + 1
    # Its header is suspect too, so its extent is believed only where two fields agree on it.
    if batch[NEXT_OFFSET] - batch[BASE_OFFSET] == batch[COUNT]:
        next_offset = max(next_offset, int(batch[NEXT_OFFSET]))
    rejection = _rejection(data, batch, first, UNREADABLE, "fails its checksum")
    return Fetched(Messages.of([]), offset, next_offset, rejections=[rejection])


def _rejection(data: Bytes, batch: Ints, offset: int, reason: str, cause: str) -> Rejection:
    position = max(int(batch[BASE_OFFSET]), offset)
    detail = f"a batch of {batch[COUNT]} records {cause}"
    return Rejection(position, reason, detail, data[batch[START] : batch[END]].tobytes())
