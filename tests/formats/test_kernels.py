"""The kernels against Python's float, json and msgpack, on generated and damaged input."""

import json
import math
from random import Random

import msgpack
import numpy as np
import pytest
from msgspec.structs import replace

from rfm_stream.formats import decoder
from rfm_stream.formats.kernels.decimals import whole_decimal
from rfm_stream.formats.kernels.words import is_utf8
from rfm_stream.formats.messages import MessageDecoder, choose_layout
from rfm_stream.formats.options import Reading
from tests.formats import fuzzing
from tests.formats.generators import CASES, SHAPES, decimal_text, message, mutate
from tests.formats.helpers import as_json, decode, gather, pack


def array(raw):
    return np.frombuffer(bytearray(raw), np.uint8)


def test_decimals_round_as_python_does():
    assert fuzzing.check_decimals(Random(1), 40_000) < 40_000 * 0.3


HARD = """
    9007199254740993 9007199254740995 1e23 8.5e22 2.2250738585072014e-308 4503599627370496.5
    4503599627370497.5 1.000000000000000000e+00 0.1000000000000000055511151231257827 -0.0
    0.99999999999999999 0.000000000000000000000000001 18446744073709551616 .5 5. +1E+2
"""


@pytest.mark.parametrize("text", HARD.split())
def test_hard_decimals_are_not_declined(text):
    assert whole_decimal(array(text.encode()), 0, len(text), ord(".")).hex() == float(text).hex()


@pytest.mark.parametrize(
    "text", ["", "-", ".", "1e", "e5", "1e999", "5e-324", "1.2.3", "1e1234567"]
)
def test_other_text_is_declined(text):
    assert math.isnan(whole_decimal(array(text.encode()), 0, len(text), ord(".")))


def test_utf8_is_judged_as_python_does():
    random = Random(2)
    for _ in range(20_000):
        raw = mutate(random, "abcdefgé\u0800\ud7ff\U00010000\U0010ffff".encode())
        assert is_utf8(array(raw), 0, len(raw)) == (raw.decode(errors="ignore").encode() == raw)


@pytest.mark.parametrize(("format", "shape"), CASES)
def test_kernel_and_library_agree_and_no_message_affects_another(format, shape):
    random = Random(format + shape)
    outcomes = [fuzzing.check_messages(random, format, shape, 400) for _ in range(4)]
    assert sum(len(outcome.rows) for outcome in outcomes) > 200
    assert sum(len(outcome.rejections) for outcome in outcomes) > 200


LABELS = {"keyed array": "x1", "object": "sensor", "nested": "@key"}


@pytest.mark.parametrize(("format", "shape"), CASES)
def test_they_agree_on_missing_cells_filters_and_joined_keys(format, shape):
    random, sentinels = Random(shape + format), ("7", "pump", "1", "-3")
    fuzzing.check_messages(random, format, shape, 300, missing_values=sentinels)
    kept = fuzzing.check_messages(
        random, format, shape, 400, missing="keep", missing_values=sentinels
    )
    assert np.isnan(kept.rows).any() or shape == "bare"
    if label := LABELS.get(shape):
        options = {"where": (f"{label}!=*a*|7",), "key": ",".join({"@key": 0, label: 0})}
        assert fuzzing.check_messages(random, format, shape, 400, **options).skipped


@pytest.mark.parametrize(("format", "loads"), [("json", json.loads), ("msgpack", msgpack.unpackb)])
def test_accepted_arrays_hold_what_the_library_alone_reads(format, loads):
    random = Random(3)
    values = [mutate(random, message(random, format, "array")) for _ in range(4000)]
    outcome = decode(values, layout=replace(SHAPES["array"][0], format=format), format=format)
    checked = 0
    for position, row in zip(outcome.positions, outcome.rows, strict=True):
        record = loads(values[position])
        if all(isinstance(value, int | float) for value in record):
            assert row == [float(value) for value in record]
            checked += 1
    assert checked > 100


def test_json_numbers_are_bit_exact():
    random = Random(4)
    texts = [decimal_text(random) for _ in range(5000)] + ["-0", "-0.0", "-0e0", "5e-324"]
    texts = [text for text in texts if math.isfinite(float(text))]
    rows = decode([text.encode() for text in texts]).rows
    assert [row[0].hex() for row in rows] == [float(json.loads(text)).hex() for text in texts]


ROW = [0.1 + 0.2, -1e-7, 3]
OBJECT = {"é": ROW[0], "p": {"b": "1.5"}, "v": ROW, "id": "x\n", "more": [{"c": None}, True, 1e9]}
USUAL = {
    "array": ROW,
    "bare": 2.5,
    "object": OBJECT,
    "batch": [ROW, ROW],
    "batch of objects": [OBJECT, OBJECT],
}


@pytest.mark.parametrize(
    "raw",
    [dumps(record) for record in USUAL.values() for dumps in (as_json, msgpack.packb)]
    + [np.array(ROW).tobytes(), b'a, 1.5 ,"2"\r\n', b"1,5;2,5", b"1\t2", b"1.5   2.5"],
)
def test_usual_messages_never_reach_a_library(raw, monkeypatch):
    messages, reading = pack([raw] * 3, [b"k"] * 3), Reading(key="@key")
    layout = choose_layout(messages, reading)
    monkeypatch.setattr(MessageDecoder, "_decode_one", None)
    assert len(MessageDecoder(reading, layout).decode(messages).rows) >= 3


def test_keys_outgrow_their_table_and_are_forgotten(monkeypatch):
    monkeypatch.setattr(decoder, "_KEY_TABLE_BYTES", 2**20)
    reading = Reading(key="@key")
    layout = choose_layout(pack([b"1"], [b"k"]), reading)
    reader = MessageDecoder(reading, layout)
    for start in range(0, 30_000, 5000):
        keys = [f"a key of some length {start + at % 5000}" for at in range(7000)]
        block = reader.decode(pack([b"1"] * len(keys), [key.encode() for key in keys]))
        assert gather(layout, [block]).keys == keys
        assert len(block.keys) <= 10_000


@pytest.mark.parametrize(("format", "shape"), CASES)
def test_any_sample_is_settled_or_explained(format, shape):
    random = Random(5)
    for _ in range(40):
        fuzzing.check_sampling(random, format, shape)


def test_a_damaged_file_gives_rows_or_a_message():
    random = Random(6)
    were_read = [fuzzing.check_file(random, one) for one in fuzzing.sample_files() * 60]
    assert 0.3 < np.mean(were_read) < 0.95
