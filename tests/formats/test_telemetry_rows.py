"""What `run` makes of telemetry as rows: the right columns, or the options that would give them."""

import json
import logging
from random import Random

import pytest

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.messages import MessageDecoder, choose_layout
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.reasons import Refused
from tests.formats.generators import mutate
from tests.formats.helpers import as_json, decode, pack, read, samples_of

START = 1790000040
noise = Random(0).gauss


def topic(records, **options):
    return decode([*map(as_json, records)], **options)


def parse(text, format="influx"):
    return Payloads(Reading()).parse(text.encode(), format)


def test_line_protocol():
    text = (
        "# a comment\nmy\\ cpu\\,x,host=a\\ b,k\\=1=v\\,w "
        'f=-1.5e3,i=-2i,u=3u,on=T,s="a \\"b\\", c=\\\\\nd" -5\r\n'
        "\nm path\\x=1\n"
    )
    fields = {"f": -1500, "i": -2, "u": 3, "on": True, "s": 'a "b", c=\\\nd'}
    assert parse(text) == [
        {
            "name": "my cpu,x",
            "tags": {"host": "a b", "k=1": "v,w"},
            "fields": fields,
            "timestamp": -5,
        },
        {"name": "m", "tags": {}, "fields": {"path\\x": 1}, "timestamp": None},
    ]


@pytest.mark.parametrize(
    "text", ["m", "m f=", "m f=x", "m f=1 2 3", 'm f="a', "m,t f=1", "m f=1.5i", "m f=1_0"]
)
def test_broken_line_protocol(text):
    with pytest.raises(Refused):
        parse(text)


def test_damaged_lines_give_rows_or_rejections():
    random = Random(1)
    for line in (b'cpu,host=a\\ b x=1.5,s="t" 1790000040000000000', b"a.b;k=v 1.5 1790000040"):
        outcome = decode([line] * 200 + [mutate(random, line) for _ in range(1000)])
        assert len({*outcome.positions, *dict(outcome.faults)}) > 1150


def telegraf(steps=30):
    for step in range(steps):
        stamp = f"{START + step}000000000"
        yield f"cpu,host=a usage_user={step % 7},usage_idle={step % 5} {stamp}".encode()
        yield f"mem,host=a used={step % 3}i {stamp}".encode()
        yield f"net,host=a bytes_recv={step * step}i {stamp}".encode()


def test_telegraf_is_refused_until_a_measurement_is_chosen(caplog):
    lines = list(telegraf())
    with pytest.raises(SettingsError, match=r"no numbers but 'timestamp'.*--where.*watch"):
        decode(lines)
    with pytest.raises(SettingsError, match=r"several kinds, by 'name'.*--where name=cpu.*watch"):
        decode([line for line in lines if not line.startswith(b"net")] + lines[:1])
    assert decode(lines, columns=("usage_user",)).rows[:3] == [[0], [1], [2]]
    assert "--where name=cpu" in caplog.text
    for outcome in (
        decode(lines, where=("name=cpu",), key="host"),
        read(b"\n".join(lines), where=("name=cpu",), key="host"),
    ):
        assert outcome.columns == ("fields.usage_user", "fields.usage_idle")
        assert (outcome.rows[6], outcome.keys[6], outcome.skipped, outcome.faults) == (
            [6, 1],
            "a",
            60,
            [],
        )


def test_graphite():
    assert parse("a.b;dc=x=y 1.5 -1\nc 2 7\n", "graphite") == [
        {"path": "a.b", "tags": {"dc": "x=y"}, "value": 1.5, "timestamp": None},
        {"path": "c", "tags": {}, "value": 2, "timestamp": 7},
    ]
    lines = [
        f"web.{name} {value} {START + at}"
        for at in range(9)
        for name, value in (("load", 1.5), ("users", 90))
    ]
    text = "\n".join(lines)
    assert samples_of([*map(str.encode, lines)]) == samples_of(text.encode())
    assert read(text, key="path").rows[:2] == [[1.5], [90]]
    assert read(text, key="x1", columns=("x2",)).rows[:2] == [[1.5], [90]]
    stored = Layout(columns=("x2", "x3"), places=("x1", "x2", "x3"), format="csv", delimiter=" ")
    assert read(text, stored).rows[0] == [1.5, START]


def influx_export(count):
    def table(number, field, value, tags):
        yield "#group,false,false,false,false,true,true" + ",true" * len(tags)
        yield "#datatype,string,long,dateTime:RFC3339,double,string,string" + ",string" * len(tags)
        yield "#default,_result,,,,,plant" + "," * len(tags)
        yield ",".join([",result,table,_time,_value,_field,_measurement", *tags])
        for at in range(count):
            moment = f"2026-09-21T14:{at // 60:02}:{at % 60:02}Z"
            yield ",".join([f",,{number},{moment},{value},{field},", *tags.values()])
        yield ""

    return "\r\n".join(
        [*table(0, "temp", 1.5, {"host": "a"}), *table(1, "flow", 90, {"site": "n", "host": "a"})]
    )


def test_an_influx_export_is_read_under_each_tables_header():
    text = influx_export(300)
    with pytest.raises(InputError, match=r"several series, named by '_field'.*watch"):
        read(text)
    outcome = read(text, key="_measurement,host,_field")
    assert (outcome.columns, outcome.positions[0], outcome.faults) == (("_value",), 5, [])
    assert (outcome.rows[-1], outcome.keys[-1]) == ([90], "plant/a/flow")
    assert read("Export of Monday\n\n" + text, key="_field").rows == outcome.rows
    assert sorted(value for *_, value in samples_of(text.encode())) == [1.5] * 300 + [90] * 300


@pytest.mark.parametrize(
    ("name", "value_at"),
    [
        ("timestamp", lambda at: START * 1000 + at * 500 + at * 7919 % 900),
        ("createdAt", lambda at: START),
        ("x", lambda at: (START + at // 2) * 10**9),
        ("time", lambda at: at / 10),
        ("Date", lambda at: 45_000 + at // 3),
        ("seq", lambda at: at // 2 + 1000 * (at % 2)),
        ("id", lambda at: at),
    ],
)
def test_clocks_and_serial_numbers_leave_the_baseline(name, value_at, caplog):
    caplog.set_level(logging.INFO)
    records = [{name: value_at(at), "a": noise(0, 1)} for at in range(60)]
    assert topic(records).columns == ("a",) and f": '{name}'; --columns takes any" in caplog.text
    assert topic(records, columns=(name, "a")).rows[1][0] == value_at(1)
    stored = Layout(columns=(name, "a"), format="json")
    assert read("\n".join(map(json.dumps, records)), stored).rows[1][0] == value_at(1)


@pytest.mark.parametrize(
    ("name", "value_at"),
    [
        ("memory_used", lambda at: 1.5e9 + noise(0, 1e6)),
        ("T", lambda at: 20 + at**0.5),
        ("response_time", lambda at: abs(noise(0, 1))),
        ("heat_index", lambda at: round(noise(30, 3))),
    ],
)
def test_measurements_that_resemble_them_stay(name, value_at):
    assert topic([{name: value_at(at), "a": noise(0, 1)} for at in range(60)]).columns == (
        name,
        "a",
    )


def tags(order):
    levels = {"speed": 1450, "current": 12, "temp": 64}
    return {"values": [{"id": name, "v": levels[name]} for name in order]}


def test_named_values_that_change_places_are_refused():
    names, random = ["speed", "current", "temp"], Random(2)
    with pytest.raises(SettingsError, match="--explode values --names id"):
        topic([tags(random.sample(names, 3)) for _ in range(20)])
    assert topic([tags(names)] * 20).rows[0] == [1450, 12, 64]
    states = [
        {"v": [{"state": random.choice(["ok", "hot"]), "x": 1} for _ in "ab"]} for _ in range(20)
    ]
    assert topic(states).columns == ("v.0.x", "v.1.x")


def test_long_records_are_refused_until_their_names_are_used(caplog):
    levels = {"temp": 180, "flow": 120}
    records = [
        {"host": host, "metric": name, "value": noise(level, 1)}
        for _ in range(20)
        for host in "ab"
        for name, level in levels.items()
    ]
    for key in (None, "host"):
        with pytest.raises(
            SettingsError, match=r"add metric to --key.*--names metric --values value"
        ):
            topic(records, key=key)
    assert topic(records, key="host,metric").keys[:3] == ["a/temp", "a/flow", "b/temp"]
    assert len(topic(records, where=("metric=flow",)).rows) == 40 and not caplog.text
    by_series = sorted(records * 100, key=lambda record: record["metric"])
    with pytest.raises(InputError, match="several series"):
        read("metric,value\n" + "".join("{metric},{value}\n".format(**each) for each in by_series))
    alike = [{"name": name, "value": noise(0, 1)} for _ in range(20) for name in "abc"]
    assert len(topic(alike).rows) == 60


def test_counters_are_named(caplog):
    records = [
        {"host": "ab"[at % 2], "bytes": (at % 2) * 10**6 + at // 4 * 900, "a": at % 3}
        for at in range(80)
    ]
    assert topic(records).columns == ("bytes", "a")
    assert "'bytes' only ever rose" in caplog.text and "--counters bytes" in caplog.text


@pytest.mark.parametrize(("name", "centre"), [("wind_direction", 180), ("x", 0)])
def test_angles_are_named(name, centre, caplog):
    topic([{name: noise(centre, 15) % 360, "a": noise(100, 10)} for _ in range(100)])
    assert caplog.text.count("--angles") == 1 and f"--angles {name}\n" in caplog.text


def test_a_field_that_appears_later_is_mentioned_once(caplog):
    early, late = (
        as_json({"a": 1, "label": "x", "b": None}),
        as_json({"A": 1, "b": 1, "new": {"c": 2}}),
    )
    decoder = MessageDecoder(Reading(), choose_layout(pack([early] * 3), Reading()))
    caplog.clear()
    for values in ([early] * 9, [early, late, late], [late] * 9):
        decoder.decode(pack(values))
    assert caplog.text.count("not read, since") == 1 and "field: 'new.c'." in caplog.text
    caplog.clear()
    read(b"\n".join([early] * 400 + [late] * 10))
    assert "field: 'new.c'." in caplog.text


def test_long_names_are_told_apart(caplog):
    caplog.set_level(logging.INFO)
    first, second = (f"{'a_long_way_down.' * 6}{end}" for end in ("temp", "flow"))
    outcome = topic([{first: 1, second: 2}] * 3 + [{first: 1}])
    assert f"columns: '{first}', '{second}'" in caplog.text
    assert outcome.rejections[0].detail == f"no value for '{second}'"
