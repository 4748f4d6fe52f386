import random

from kafka.record.default_records import DefaultRecordBatchBuilder

from rfm_connectors.kafka.records.packing import as_messages, pack
from rfm_stream.formats.output.encoding import MessageBatch


def test_records_are_encoded_as_the_library_encodes_them():
    chance = random.Random(0)
    for _ in range(200):
        batches, wanted = [], []
        for _ in range(chance.randint(1, 6)):
            key, lines = chance.choice([None, b"", b"key", bytes(70)]), chance.random() < 0.5
            sizes = chance.choices(
                [0, 1, 63, 64, 9000], [9, 9, 3, 3, 0.2], k=chance.choice([0, 1, 90])
            )
            values = [chance.randbytes(size) for size in sizes]
            batches.append(MessageBatch.of(key, [value + b"\n" * lines for value in values], lines))
            wanted += [(key, value) for value in values or [None]]
        limit = chance.choice([100, 5000, 100_000])
        for run in pack(as_messages(batches), limit):
            own, wanted = wanted[: 1 + run.others], wanted[1 + run.others :]
            builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1 << 30)
            sizes = [builder.append(at, 0, *record, []).size for at, record in enumerate(own)]
            assert (run.key, run.value) == own[0]
            assert run.encoded == builder.build()[61 + sizes[0] :]
            assert sum(sizes) <= limit or not run.others
        assert not wanted
