"""Each option overrides its part of a shape, and bad cells and records are told apart."""

import msgspec
import numpy as np
import pytest

from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.formats.samples import SampleDecoder
from rfm_stream.shaping.records import shaper
from tests.telemetry import plant
from tests.telemetry.helpers import (
    by_series,
    decoded,
    kinds,
    messages_of,
    reading_of,
    settled,
    unshaped,
)
from tests.telemetry.plant import START
from tests.telemetry.strangers import fresh_id

ROWS = plant.readings(15)
FLAT, TELEGRAF = plant.lines(plant.flat, ROWS), plant.lines(plant.telegraf_json, ROWS)
TAGS = plant.lines(plant.tag_array, ROWS)


def names(records, **options):
    return set(by_series(decoded(records, **options)[1]))


def test_key():
    assert ("kiln-a/oven", "temp") in names(TELEGRAF, key="HOST,name")
    assert ("", "oven.temp{host=kiln-a}") in names(TELEGRAF, key="none")
    assert ("", "temp{deviceId=kiln-b}") in names(FLAT, key="none")
    assert ("kiln-a", "temp") in names(plant.lines(plant.mqtt_bridge, ROWS), key="topic[-1]")


def test_names_values_and_explode():
    assert {x for _, x in names(FLAT, values=("temp", "seq"))} == {"temp", "seq"}
    assert {x for _, x in names(TELEGRAF, names=("none",))} == {"temp", "flow", "pressure"}
    assert {x for _, x in names(TELEGRAF, values=("temp",))} == {"oven.temp"}
    told = {"explode": "values", "names": ("id",), "values": ("v",), "time": "timestamp"}
    assert names(TAGS, **told) == names(TAGS)
    assert ("kiln-a", "values.0") in names(TAGS, explode="none")


def test_columns():
    assert {x for _, x in names(TELEGRAF, columns=("pump.*",))} == {"pump.flow", "pump.pressure"}
    assert {x for _, x in names(FLAT, columns=("Temp", "seq"))} == {"temp", "seq"}


def test_a_change_events_fields_are_named_as_the_message_has_them():
    changes = plant.lines(plant.debezium, ROWS)
    told = {"key": "payload.after.host", "time": "source.ts_ms", "columns": ("after.temp",)}
    assert names(changes, where=("op=c", "table=readings"), **told) == {
        ("kiln-a", "temp"),
        ("kiln-b", "temp"),
    }


def test_numbers_with_a_unit_are_not_left_out_in_silence(caplog):
    assert names([{"ts": START, "temp": 1.5, "load": "12 %"}]) == {("", "temp")}
    assert "'load' is left out, since values such as '12 %' carry a unit" in caplog.text


def test_where():
    _, samples = decoded(TELEGRAF, where=("host=*-a|other", "name!=oven"))
    assert set(by_series(samples)) == {("kiln-a", "pump.flow"), ("kiln-a", "pump.pressure")}
    assert (samples.records, samples.skipped, samples.rejections) == (15, 45, [])
    assert {x for _, x in names(TAGS, where=("id=PLC.temp",))} == {"PLC.temp"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "hots"}, "--key: the first records have no 'hots', only .*'tags.host'"),
        ({"key": "@key"}, "the messages have no keys"),
        ({"names": ("x",)}, "--names: the first records have no 'x'"),
        ({"values": ("x",)}, "--values: the first records have no 'x'"),
        ({"explode": "x"}, "--explode: the first records have no array 'x'"),
        ({"columns": ("x",)}, "--columns: the first records have no 'x', only 'oven.temp'"),
        ({"where": ("temp>3",)}, "--where is FIELD=PATTERN"),
        ({"where": ("temp>=3",)}, "--where is FIELD=PATTERN"),
    ],
)
def test_an_option_that_fits_nothing_is_refused(options, message):
    with pytest.raises(SettingsError, match=message):
        decoded(TELEGRAF, **options)


def test_counters_and_angles(caplog):
    records = [
        {"ts": START + n, "bytes": n * n, "wind_dir": n % 7.0, "phase": 0.5} for n in range(9)
    ]

    def kinds_with(**options):
        return list(kinds(decoded(records, **options)[1]).values())

    assert kinds_with() == ["auto", "angle", "auto"]
    assert kinds_with(counters=("by*",), angles=("phase",)) == ["counter", "gauge", "angle"]
    assert kinds_with(counters=("none",), angles=("none",)) == ["gauge"] * 3
    assert kinds_with(infer=False, time="ts") == ["gauge"] * 3
    assert not caplog.text
    kinds_with(counters=("octets",))
    assert "--counters: the first records have no 'octets'" in caplog.text


def test_empty_cells_give_no_sample_and_no_dead_letter(caplog):
    cells = [1.5, None, "", "NaN", "n/a", -200, "-200.0", "off", float("inf"), "2.5"]
    records = [{"ts": START + n, "temp": cell, "flow": 7.5} for n, cell in enumerate(cells)]
    _, samples = decoded(records, first=1, missing_values=("-200", "off"))
    assert by_series(samples)["", "temp"] == [(START, 1.5), (START + 9, 2.5)]
    assert (samples.records, samples.rejections, caplog.text) == (10, [], "")


def test_text_spoils_its_cell_and_is_warned_of_once(caplog):
    records = [
        {"ts": START + n, "temp": "I/O Timeout" if n else 1.5, "flow": 7.5} for n in range(4)
    ]
    _, samples = decoded([*records, {"ts": START + 4, "temp": "E7"}], first=1)
    assert [len(each) for each in by_series(samples).values()] == [1, 4]
    assert [(x.position, x.reason) for x in samples.rejections] == [(4, "not_a_number")]
    assert caplog.text.count("'temp' holds 'I/O Timeout'") == 1


@pytest.mark.parametrize(
    ("good", "bad"), [(192, 0), (192, 24), (0, 0x80340000), (True, False), ("Good", "BadTimeout")]
)
def test_a_value_of_bad_quality_is_no_sample(good, bad):
    records = [
        {"ts": START + n, "tag": "temp", "value": n + 0.5, "quality": bad if n == 2 else good}
        for n in range(5)
    ]
    assert decoded(records)[1].values.tolist() == [0.5, 1.5, 3.5, 4.5]


def test_fields_and_arrays_that_come_later_are_new_columns():
    first = {"ts": START, "host": "a", "temp": 1.5}
    later = first | {
        "rpm": "900",
        "seq": 1,
        "msgId": 7,
        "note": "hi",
        "more": [{"name": "oil", "value": 3}],
    }
    assert names([first, later], first=1) == {("a", "temp"), ("a", "rpm"), ("a", "oil")}


def test_a_record_without_its_key_or_out_of_shape_is_a_dead_letter():
    deep = b'{"a":' * 80 + b"1" + b"}" * 80
    bad = [b'{"timestamp":1790000040,"temp":1}', b"{", deep, FLAT[0].replace(b"kiln", b"k" * 2000)]
    _, samples = decoded([*FLAT, *bad], first=len(FLAT))
    reasons = [each.reason for each in samples.rejections]
    assert reasons == ["missing_field", "unreadable", "too_large", "too_large"]
    _, samples = decoded([*TELEGRAF, b'{"name":"x"}'])
    assert "not Telegraf" in samples.rejections[0].detail


def test_a_decimal_mark_is_settled_or_asked_for():
    layout = unshaped(header="ts;power")
    assert decoded([b"1790000040;1.234", b"1790000041;1.234,5"], layout)[1].values[0] == 1234
    with pytest.raises(SettingsError, match="--decimal"):
        decoded([b"1790000040;1,234"], layout)
    assert decoded([b"1790000040;1,234"], layout, decimal="comma")[1].values[0] == 1.234


def traced(count, start=0):
    return [
        {
            "name": "http",
            "tags": {"host": "a", "request": fresh_id()},
            "fields": {"ms": 1.5},
            "timestamp": START + n,
        }
        for n in range(start, start + count)
    ]


def test_a_label_that_is_new_in_every_record_is_named_and_left_out(caplog):
    assert names(traced(40)) == {("a", "http.ms")}
    assert "'tags.request' is new in nearly every record" in caplog.text


def test_a_label_that_becomes_so_later_is_named_and_does_not_fill_the_memory(caplog, monkeypatch):
    monkeypatch.setattr(shaper, "_MAX_TEXTS", 100)
    reading = reading_of()
    decoder = SampleDecoder(reading, settled(messages_of(traced(2)), reading))
    sizes = [len(decoder.decode(messages_of(traced(50, 50 * n))).series) for n in range(12)]
    assert max(sizes) == 150
    assert caplog.text.count("'tags.request' is new in nearly every record") == 1


def test_a_shape_is_stored_whole_and_one_from_the_future_is_refused():
    layout = settled(messages_of(TAGS), reading_of())
    stored = msgspec.json.encode(layout)
    assert msgspec.json.decode(stored, type=Layout) == layout
    later = msgspec.json.decode(stored.replace(b'"version":1', b'"version":2'), type=Layout)
    with pytest.raises(SettingsError, match="later version"):
        SampleDecoder(reading_of(), later)


@pytest.mark.parametrize(
    "options", [{}, {"timezone": "Asia/Tokyo", "where": ("host!=b",), "missing_values": ("2",)}]
)
def test_a_table_gives_what_its_rows_do(options):
    columns = {
        "time": np.array([START, START, "NaT", START + 60, START + 60, START + 120], "M8[s]"),
        "host": np.array(["a", "b", "a", None, "b", "a"], dtype=object),
        "temp": np.array([1.5, np.nan, 2.5, 3.5, 4.5, np.nan]),
        "rpm": np.array([1, 2, 3, 4, 5, 2]),
    }
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    records = [dict(zip(columns, row, strict=True)) for row in rows]
    records = [each | {"time": each["time"] and str(each["time"])} for each in records]
    reading = reading_of(**options)
    decoder = SampleDecoder(reading, settled(messages_of(records), reading), compiled=False)
    bulk, each = decoder.decode_columns(columns, 0), decoder.decode(messages_of(records))
    assert by_series(bulk) == by_series(each)
    assert (bulk.records, bulk.skipped) == (each.records, each.skipped)
    assert [x.reason for x in bulk.rejections] == ["unreadable_time", "missing_field"]
