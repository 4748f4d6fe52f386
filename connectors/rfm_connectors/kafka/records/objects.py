"""Records as Python objects, for where they are few or the client gives nothing else."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from kafka.record.util import encode_varint

from rfm_stream.blocks import Messages

_NO_TIMESTAMP = -1


class KafkaRecord(NamedTuple):
    offset: int
    value: bytes | None
    key: bytes | None
    timestamp: int
    headers: bytes  # as Kafka writes them


def record_at(messages: Messages, index: int) -> KafkaRecord:
    timestamp = _NO_TIMESTAMP if messages.timestamps is None else int(messages.timestamps[index])
    start, end = (0, 0) if messages.headers is None else messages.headers[index]
    offset, headers = int(messages.spans[index, 0]), messages.data[start:end].tobytes()
    return KafkaRecord(offset, messages.value(index), messages.key(index), timestamp, headers)


def record_from_client(record: Any) -> KafkaRecord:
    headers = bytearray()
    encode_varint(len(record.headers), headers.append)
    for name, value in record.headers:
        for part in (name.encode(), value):
            encode_varint(-1 if part is None else len(part), headers.append)
            headers += part or b""
    timestamp = _NO_TIMESTAMP if record.timestamp is None else record.timestamp
    return KafkaRecord(record.offset, record.value, record.key, timestamp, bytes(headers))


def join_records(records: Sequence[KafkaRecord]) -> Messages:
    plain = Messages.of([record[:3] for record in records])
    edges = np.cumsum([len(plain.data), *(len(record.headers) for record in records)])
    data = bytearray().join([plain.data.data, *(record.headers for record in records)])
    timestamps = np.array([record.timestamp for record in records], np.int64)
    headers = np.column_stack([edges[:-1], edges[1:]]).astype(np.int64)
    return Messages(np.frombuffer(data, np.uint8), plain.spans, timestamps, headers)
