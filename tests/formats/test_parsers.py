"""The parsers' table of fields, their shortcut, and the hash table that their readers share."""

import json

import msgpack
import numpy as np
import pytest

from rfm_stream.formats.kernels import CSV, JSON, MSGPACK, Syntax
from rfm_stream.formats.kernels.hashing import HashTable
from rfm_stream.formats.kernels.names import UNKNOWN, Names, find_spans
from rfm_stream.formats.kernels.parsers.running import parsed_rounds
from rfm_stream.formats.kernels.parsers.table import BATCH, ROUND_FIELDS
from rfm_stream.formats.kernels.words import DECLINED
from rfm_stream.formats.messages import MessageDecoder
from rfm_stream.formats.options import Reading
from rfm_stream.formats.samples import SampleDecoder
from tests.formats.helpers import as_json, decode, pack
from tests.telemetry.helpers import messages_of, reading_of, settled

DOCUMENTS = [(JSON, as_json), (MSGPACK, msgpack.packb)]


def split(values, syntax):
    """The messages' rows of the table, and the texts of each one's fields."""
    messages = pack(values)
    ((_, table),) = parsed_rounds(messages.data, messages.spans, syntax)
    rows = table.messages[: len(values)].copy()
    texts = []
    for first, count in rows[["first_field", "field_count"]].tolist():
        spans = table.fields[first : first + max(count, 0)][["text_start", "text_end"]].tolist()
        texts.append([messages.data[start:end].tobytes() for start, end in spans])
    return rows, texts


@pytest.mark.parametrize(("format", "dumps"), DOCUMENTS)
def test_kinds_of_message_that_come_in_turn_are_split_by_their_models(format, dumps):
    records = [{"a": 1, "b": "x"}, {"c": [2.5]}] * 2 + [{"a": None, "b": "é"}, {"c": ["y"]}]
    rows, _ = split([dumps(record) for record in records], Syntax(format))
    assert rows["model"][-2:].tolist() == [0, 1]
    assert rows["skeleton"].tolist() == rows["skeleton"][:2].tolist() * 3


@pytest.mark.parametrize(("format", "dumps"), DOCUMENTS)
def test_a_batch_is_one_message_only_for_samples(format, dumps):
    values = [dumps([{"a": 1}, {"a": 2}]), dumps({"a": 1})[:-1]]
    for for_samples, count in ((False, BATCH), (True, 2)):
        rows, _ = split(values, Syntax(format, for_samples=for_samples))
        assert rows["field_count"].tolist() == [count, DECLINED]


def test_samples_look_into_json_in_a_string_and_past_a_schema():
    inner = [json.dumps({"host": host, "a": value}) for host, value in (("x", 1.5), ("yy", -20))]
    values = [as_json({"schema": {"type": "string"}, "payload": text}) for text in inner]
    rows, texts = split(values, Syntax(JSON, for_samples=True))
    assert texts == [[b"x", b"1.5"], [b"yy", b"-20"]]
    assert rows["model"].tolist() == [0, 0]


def test_cells_lose_their_quotes_and_padding():
    _, texts = split([b' a ,"b,c" ,, 1.5\r\n', b'"open'], Syntax(CSV))
    assert texts == [[b"a", b"b,c", b"", b"1.5"], []]


def test_a_block_may_fill_the_table_many_times(monkeypatch):
    count = ROUND_FIELDS // 2
    names = [f"x{place}" for place in range(6)]
    records = [{"time": 1_790_000_000 + at} | dict.fromkeys(names, at + 0.5) for at in range(count)]
    messages = messages_of(records)
    samples = SampleDecoder(reading_of(), settled(messages, reading_of(), first=9)).decode(messages)
    assert np.array_equal(samples.values, np.arange(count).repeat(6) + 0.5)

    layout = decode([as_json(records[0])], columns=tuple(names)).layout
    monkeypatch.setattr(MessageDecoder, "_decode_one", None)
    block = MessageDecoder(Reading(), layout).decode(messages)
    assert np.array_equal(block.rows.ravel(), samples.values)


def test_the_hash_table_keeps_its_entries_as_it_grows():
    table = HashTable()
    digests = np.random.default_rng(0).integers(-(2**63), 2**63, 3000).tolist()
    for value, digest in enumerate(digests):
        table.put(digest, value)
    assert [table.get(digest) for digest in digests] == list(range(3000))
    assert table.get(12345) is None


def test_names_that_share_a_hash_are_told_apart():
    names = Names()
    names.add({(0, b"ab"): 7})
    # Spoil the entry's bytes, so that it stands for another name under the hash of this one.
    names.arrays.text[1] = ord("c")
    data = np.frombuffer(bytearray(b"ab"), np.uint8)
    values = np.empty(1, np.int64)
    arguments = data, np.array([[0, 2]]), 0, np.empty(0, np.int64), values

    find_spans(names.arrays, *arguments)
    assert values[0] == UNKNOWN
    names.add({(0, b"ab"): 8})
    find_spans(names.arrays, *arguments)
    assert values[0] == 8
