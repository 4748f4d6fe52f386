"""Records as Python objects, for where they are few or the client gives nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from kafka.consumer.fetcher import ConsumerRecord
from kafka.record.util import encode_varint

from rfm_stream.blocks import POSITION, Messages

_NO_TIMESTAMP = -1
_NULL_SIZE = -1


class KafkaRecord(NamedTuple):
    """One record, with bytes of its own."""

    offset: int
    value: bytes | None
    key: bytes | None
    timestamp: int
    headers: bytes  # as Kafka writes them


def record_at(messages: Messages, index: int) -> KafkaRecord:
    """Copy one of the messages out of their buffer."""
    timestamp = _NO_TIMESTAMP
    if messages.timestamps is not None:
        timestamp = int(messages.timestamps[index])

    headers = b""
    if messages.headers is not None:
        start, end = messages.headers[index]
        headers = messages.data[start:end].tobytes()

    offset = int(messages.spans[index, POSITION])
    return KafkaRecord(offset, messages.value(index), messages.key(index), timestamp, headers)


def record_from_client(record: ConsumerRecord) -> KafkaRecord:
    """Convert a record of kafka-python, whose headers must be encoded again."""
    headers = bytearray()
    encode_varint(len(record.headers), headers.append)
    for name, value in record.headers:
        for part in (name.encode(), value):
            if part is None:
                encode_varint(_NULL_SIZE, headers.append)
            else:
                encode_varint(len(part), headers.append)
                headers += part

    timestamp = _NO_TIMESTAMP if record.timestamp is None else record.timestamp
    return KafkaRecord(record.offset, record.value, record.key, timestamp, bytes(headers))


def join_records(records: Sequence[KafkaRecord]) -> Messages:
    """Lay the records in one buffer: first their keys and values, and then their headers."""
    plain = Messages.of([(record.offset, record.value, record.key) for record in records])
    headers = [record.headers for record in records]
    data = bytearray().join([plain.data.data, *headers])

    edges = np.cumsum([len(plain.data), *map(len, headers)])
    header_spans = np.column_stack([edges[:-1], edges[1:]]).astype(np.int64)
    timestamps = np.array([record.timestamp for record in records], np.int64)
    return Messages(np.frombuffer(data, np.uint8), plain.spans, timestamps, header_spans)
