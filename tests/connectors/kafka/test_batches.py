"""Our parser of record batches, against kafka-python's."""

import gzip
import os
import random
import struct
import tracemalloc

import crc32c
import lz4.frame
import pytest
import snappy
import zstandard
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.memory_records import MemoryRecordsBuilder

from rfm_connectors.kafka.records.objects import join_records, record_at, record_from_client
from rfm_connectors.kafka.records.unpacking import LARGEST_BATCH, unpack

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "1500"))


def sealed(data):
    """With its length and checksum made right again."""
    data = bytearray(data)
    struct.pack_into(">i", data, 8, len(data) - 12)
    struct.pack_into(">I", data, 17, crc32c.crc32c(data[21:]))
    return bytes(data)


def batch(base, records, codec=0, producer=-1, control=False):
    builder = DefaultRecordBatchBuilder(2, codec, producer >= 0, producer, 0, 0, 1 << 30)
    for delta, key, value, headers in records:
        builder.append(delta, 1_700_000_000_000 + 977 * delta, key, value, headers)
    data = bytearray(builder.build())
    struct.pack_into(">q", data, 0, base)
    data[22] |= 0x20 * control
    return sealed(data)


def plain(base, *values, **options):
    return batch(base, [(at, None, value, []) for at, value in enumerate(values)], **options)


def random_batch(chance, base):
    def blob():
        size = chance.choice([0, 1, 5, 63, 64, 200, 9000])
        return None if chance.random() < 0.15 else chance.randbytes(2) * (size // 2)

    deltas = sorted(chance.sample(range(200), chance.randint(1, 8)))  # gaps, as after compaction
    records = [(at, blob(), blob(), [("h", b"v")] * chance.randint(0, 2)) for at in deltas]
    return batch(base, records, chance.randrange(5))


def ours(fetched):
    messages = fetched.messages
    return [
        (messages.spans[i, 0], messages.key(i), messages.value(i)) for i in range(len(messages))
    ]


def theirs(data, offset):
    records = (record for each in MemoryRecords(data) for record in each)
    return [(each.offset, each.key, each.value) for each in records if each.offset >= offset]


def test_generated_fetches_read_as_the_library_reads_them():
    chance = random.Random(0)
    for _ in range(ROUNDS // 5):
        data = b"".join(random_batch(chance, 1000 * at) for at in range(chance.randint(1, 5)))
        data += random_batch(chance, 9000)[: chance.randrange(60)]  # a fetch may end anywhere
        offset = chance.randrange(150)  # or start inside a batch
        fetched = unpack(data, offset, [])
        assert ours(fetched) == theirs(data, offset)
        assert fetched.next_offset == max(offset, [*MemoryRecords(data)][-1].next_offset)
        assert not fetched.rejections


def test_timestamps_and_headers_read_as_the_library_reads_them():
    chance = random.Random(5)
    for _ in range(ROUNDS // 15):
        parts = [bytearray(random_batch(chance, 1000 * at)) for at in range(3)]
        parts[1][22] |= 0x08  # the broker's time stands for all of this batch
        data, offset = b"".join(map(sealed, parts)), chance.randrange(150)
        records = [each for part in MemoryRecords(data) for each in part if each.offset >= offset]
        unpacked = unpack(data, offset, [], timed=True).messages
        rejoined = join_records([record_at(unpacked, at) for at in range(len(unpacked))])
        for messages in (unpacked, rejoined, join_records([*map(record_from_client, records)])):
            assert messages.timestamps.tolist() == [each.timestamp for each in records]
            headers = map(messages.header_values, range(len(messages)))
            assert [*headers] == [dict(each.headers) for each in records]


def test_a_mutated_batch_is_read_as_the_library_reads_it_or_rejected_alone():
    chance, outcomes = random.Random(1), set()
    before, after = plain(0, b"a"), plain(10**6, b"z")
    for _ in range(ROUNDS):
        data = bytearray(random_batch(chance, 10))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(57, min(len(data), 120))
            data[at : at + chance.choice([0, 1, 1, 1, 2])] = chance.choice(
                [b"\xff", b"\0", chance.randbytes(1)]
            )
        fetched = unpack(before + sealed(data) + after, 0, [])
        first, *middle, last = ours(fetched)
        assert (first, last) == ((0, None, b"a"), (10**6, None, b"z"))
        outcomes.add(bool(fetched.rejections))
        if fetched.rejections:
            assert (middle, fetched.rejections[0].raw) == ([], sealed(data))
            continue
        try:
            wanted = theirs(sealed(data), 0)
        except Exception:
            continue  # such as a broken header, which we never look into
        assert middle == wanted
    assert outcomes == {True, False}


def test_any_bytes_stay_inside_the_buffer():
    chance = random.Random(2)
    for _ in range(ROUNDS):
        data = bytearray(random_batch(chance, 0)[:300])
        for _ in range(chance.randint(0, 6)):
            data[chance.randrange(len(data))] = chance.choice([0, 2, 0x7F, 0x80, 0xFF])
        data = sealed(data) if chance.random() < 0.7 else bytes(data[: chance.randrange(len(data))])
        fetched = unpack(data, 0, [], skip_corrupt=chance.random() < 0.5)
        assert (
            fetched is None or (fetched.messages.spans[:, 1:] <= len(fetched.messages.data)).all()
        )


def test_aborted_transactions_end_at_their_own_marker():
    def marker(offset, producer):
        return plain(offset, b"\0" * 6, producer=producer, control=True)

    data = [
        plain(0, b"aborted", producer=7),
        plain(1, b"other", producer=8),
        plain(2, b"plain"),
        marker(3, 8),
        plain(4, b"aborted", producer=7),
        marker(5, 7),
        plain(6, b"next", producer=7),
        marker(7, 7),
    ]
    fetched = unpack(b"".join(data), 0, [(0, 7)])
    assert [value for *_, value in ours(fetched)] == [b"other", b"plain", b"next"]
    assert fetched.next_offset == 8
    assert [value for *_, value in ours(unpack(b"".join(data[4:]), 4, [(0, 7)]))] == [b"next"]


@pytest.mark.parametrize("size", [10, 5000])
def test_a_wrong_checksum_stops_the_fetch_and_is_rejected_the_second_time(size):
    spoiled = bytearray(plain(1, b"x" * size, b"y"))
    spoiled[-3] ^= 1
    first = unpack(plain(0, b"a") + spoiled + plain(3, b"b"), 0, [])
    assert (ours(first), first.next_offset, first.corrupt) == ([(0, None, b"a")], 1, True)
    second = unpack(bytes(spoiled) + plain(3, b"b"), 1, [], skip_corrupt=True)
    assert (second.next_offset, second.rejections[0].raw) == (3, spoiled)


def bomb(codec):
    zeros = bytes(1 << 20)
    if codec == 1:
        return gzip.compress(zeros * 80, 1)
    if codec == 2:
        return b"\xff\xff\xff\xff\x07" + snappy.compress(zeros)[3:]  # its length field lies
    return (lz4.frame.compress if codec == 3 else zstandard.compress)(zeros) * 4096


@pytest.mark.parametrize("codec", [1, 2, 3, 4])
def test_a_batch_that_unpacks_to_gigabytes_is_refused_in_little_memory(codec):
    header = bytearray(plain(0, b"a")[:61])
    header[22] |= codec
    data = sealed(header + bomb(codec)) + plain(1, b"b")
    tracemalloc.start()
    fetched = unpack(data, 0, [])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [each.reason for each in fetched.rejections] == ["too_large"]
    assert ours(fetched) == [(1, None, b"b")]
    assert peak < 1.25 * LARGEST_BATCH + 4 * len(data)


def test_many_dense_batches_are_taken_a_few_at_a_time():
    data = b"".join(plain(at, bytes(4 << 20), codec=4) for at in range(20))
    fetched = unpack(data, 0, [])
    assert 0 < len(fetched.messages) == fetched.next_offset < 20


def test_an_old_format_is_left_to_the_library():
    builder = MemoryRecordsBuilder(1, 0, 1000)
    builder.append(0, None, b"old")
    builder.close()
    assert unpack(builder.buffer(), 0, []) is None
