"""One round of each fuzz check. Tests run a few, `python -m benchmarks.faults fuzz` many."""

import gzip
import io

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.kernels.decimals import whole_decimal
from rfm_stream.formats.messages import MessageDecoder, choose_layout, explain
from rfm_stream.formats.options import Reading
from rfm_stream.reasons import REASONS
from tests.formats.generators import SHAPES, decimal_text, message, mutate
from tests.formats.helpers import as_json, decode, gather, pack, read, reading_of


def check_decimals(random, count):
    """Returns how many the kernel declined."""
    declined = 0
    for text in (decimal_text(random) for _ in range(count)):
        data = np.frombuffer(bytearray(text.encode()), np.uint8)
        value = whole_decimal(data, 0, len(data), ord("."))
        declined += value != value
        assert value != value or value.hex() == float(text).hex(), text
    return declined


def check_messages(random, format, shape, count, **settings):
    """Kernel and library agree, and each message reads as it does in a buffer of its own."""
    layout, key = SHAPES[shape]
    delimiter, mark = random.choice(",,;\t "), random.choice(["", ".", ",", "?"])
    layout = replace(
        layout, format=format, delimiter=delimiter, decimals=(mark,) * len(layout.columns)
    )
    values = [message(random, format, shape, delimiter) for _ in range(count)]
    values = [mutate(random, value) if random.random() < 0.5 else value for value in values]
    values += [random.randbytes(random.randrange(30)) for _ in range(count // 20)] + [None]
    random.shuffle(values)
    for raw in random.sample(values[: count // 2], count // 10):  # as a pattern for damaged copies
        values += [raw, raw and mutate(random, raw), raw, raw and mutate(random, raw)]
    keys = [random.choice([None, b"", b"a", b"a longer key", random.randbytes(2)]) for _ in values]
    settings = {"key": key} | settings
    together = decode(values, keys, layout, **settings)
    accounted = {*together.positions, *(rejection.position for rejection in together.rejections)}
    assert len(accounted) + together.tombstones == len(values) or together.skipped
    assert all(r.reason in REASONS and r.detail.isprintable() for r in together.rejections)

    decoder, blocks = MessageDecoder(reading_of(**settings), layout), []
    for at, (value, its_key) in enumerate(zip(values, keys, strict=True)):
        alone = pack([value], [its_key])
        alone.spans[0, 0] = at
        blocks.append(decoder.decode(alone))
    assert gather(layout, blocks).exactly() == together.exactly()
    return together


def check_sampling(random, format, shape):
    """Any sample gives a layout, a rejection for each message, or a message for the user."""
    values = [mutate(random, message(random, format, shape)) for _ in range(random.randint(1, 4))]
    try:
        layout = choose_layout(pack(values), Reading())
    except (InputError, SettingsError) as error:
        assert str(error).isprintable()
        return
    if layout is None:
        assert [rejection.raw for rejection in explain(pack(values), Reading())] == values
    else:
        decode(values, layout=layout)


def sample_files():
    rows = [{"site": f"s{at % 3}", "a": at + 0.5, "b": -at * 1.25} for at in range(12)]
    csv = "site,a,b\n" + "".join('"{site}",{a},{b}\r\n'.format(**row) for row in rows)
    parquet, npy = io.BytesIO(), io.BytesIO()
    pq.write_table(pa.Table.from_pylist([row | {"v": [1.0, 2.0]} for row in rows]), parquet)
    np.save(npy, np.arange(24.0).reshape(8, 3))
    return [
        csv.encode(),
        ("Title\n\n" + csv.replace(",", ";").replace(".", ",")).encode("utf-16"),
        b"value\n1.5\n\n2.5\n3\n",
        b"1 2\n3 4\n",
        gzip.compress(csv.encode(), mtime=0),
        b"\n".join(map(as_json, rows)),
        as_json(rows).replace(b"},", b"},\n"),
        as_json({"count": 12, "data": rows}),
        b"".join(map(msgpack.packb, rows)),
        msgpack.packb(rows),
        parquet.getvalue(),
        npy.getvalue(),
    ]


def check_file(random, content):
    """A damaged file gives rows or one line for the user. Returns whether it gave rows."""
    try:
        outcome = read(mutate(random, content))
    except (InputError, SettingsError) as error:
        assert str(error).isprintable()
        return False
    assert outcome.positions == sorted(outcome.positions)
    return True
