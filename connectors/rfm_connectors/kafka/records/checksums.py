"""Computes the CRC-32C of each batch in a fetch.

The library is fastest on a large batch, but a call of it from Python costs more than a small batch
does. A producer that sends each record at once makes many small ones, so those have a kernel.
"""

import crc32c
import numpy as np

from rfm_connectors.kafka.records.wire import CHECKSUM_FROM, END, START
from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.words import byte_at, scanner

_SMALL_BATCH = 2048  # bytes
_POLYNOMIAL = 0x82F63B78
_ALL_BITS = 0xFFFFFFFF
_NOT_COMPUTED = -1


def _make_tables() -> Ints:
    """Make the tables for eight bytes a step. Row k is for a byte with k more after it."""
    tables = np.empty((8, 256), np.int64)
    effects = np.arange(256, dtype=np.int64)
    for table in tables:
        for _ in range(8):
            effects = (effects >> 1) ^ np.where(effects & 1, _POLYNOMIAL, 0)
        table[:] = effects
    return tables


_TABLES = _make_tables()


def compute_checksums(data: Bytes, batches: Ints) -> Ints:
    """Return the checksum that each batch in this table should have."""
    checksums = np.full(len(batches), _NOT_COMPUTED, np.int64)
    _checksum_small_batches(data, batches, _TABLES, checksums)

    large = np.flatnonzero(checksums == _NOT_COMPUTED)
    view = data.data
    extents = batches[large, START : END + 1].tolist()
    checksums[large] = [crc32c.crc32c(view[start + CHECKSUM_FROM : end]) for start, end in extents]
    return checksums


@scanner
def _checksum_small_batches(data: Bytes, batches: Ints, tables: Ints, checksums: Ints) -> None:
    for index in range(len(batches)):
        at = batches[index, START] + CHECKSUM_FROM
        end = batches[index, END]
        if end - at > _SMALL_BATCH:
            continue

        crc = _ALL_BITS
        while at + 8 <= end:
            mixed = 0
            for place in range(8):
                byte = ((crc >> (8 * place)) ^ byte_at(data, at + place)) & 0xFF
                mixed ^= tables[7 - place, byte]
            crc = mixed
            at += 8
        while at < end:
            byte = (crc ^ byte_at(data, at)) & 0xFF
            crc = (crc >> 8) ^ tables[0, byte]
            at += 1
        checksums[index] = crc ^ _ALL_BITS
