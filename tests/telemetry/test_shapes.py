"""With no options, every rendering of the plant gives its readings and nothing else."""

import random
import tomllib

import numpy as np
import pytest

from rfm_stream.cli.inspect.pinning import as_toml, pinned
from tests.telemetry import plant
from tests.telemetry.helpers import (
    RENDERINGS,
    assert_is_the_plant,
    by_series,
    decoded,
    kinds,
    messages_of,
    reading_of,
    settled,
    unshaped,
    unshaped_for,
)
from tests.telemetry.plant import START, iso
from tests.telemetry.strangers import fresh_id, home_assistant

ROWS = plant.readings(30)


def check(name, rows, first=None):
    plant.chance.seed(0)
    _, samples = decoded(plant.lines(RENDERINGS[name], rows), unshaped_for(name), first)
    assert not samples.rejections
    assert_is_the_plant(by_series(samples), rows)


@pytest.mark.parametrize("name", RENDERINGS)
def test_a_sample_of_everything(name):
    check(name, ROWS)


@pytest.mark.parametrize("name", RENDERINGS)
def test_a_sample_of_one_key(name):
    rows = sorted(ROWS, key=lambda row: row[1])
    check(name, rows, first=len(plant.lines(RENDERINGS[name], rows)) // 2)


@pytest.mark.parametrize("name", [x for x in RENDERINGS if x != "influx_export.csv"])
def test_a_sample_of_one_series(name):
    lines = plant.lines(RENDERINGS[name], ROWS)
    lines.sort(key=lambda line: (b"kiln-b" in line, b"temp" not in line))
    _, samples = decoded(lines, unshaped_for(name), first=len(ROWS) // 2)
    assert_is_the_plant(by_series(samples), ROWS)


@pytest.mark.parametrize("name", RENDERINGS)
def test_the_options_that_inspect_gives_pin_the_shape(name):
    lines, layout = plant.lines(RENDERINGS[name], ROWS[:20]), unshaped_for(name)
    inferred = settled(messages_of(lines), reading_of(), layout)
    options = tomllib.loads(as_toml(pinned(inferred, reading_of(), None, [], [])))
    options = {name: tuple(x) if isinstance(x, list) else x for name, x in options.items()}
    _, samples = decoded(lines, layout, first=2, **options)
    assert by_series(samples) == by_series(decoded(lines, layout)[1])


def test_each_entity_of_home_assistant_is_a_key():
    lines = plant.lines(home_assistant, ROWS)
    lines += [lines[0].replace(b'"state":"', b'"state":"unavailable","was":"x')] * 9
    shape, samples = decoded(lines)
    assert (shape.key, shape.time[0].fields) == (("entity_id",), ("last_updated",))
    assert len(by_series(samples)[("sensor.kiln_b_flow", "state")]) == 30
    assert len(samples.series) == 6


def test_the_message_key_and_timestamp_serve_records_that_have_neither():
    messages = messages_of([values for _, _, values in ROWS], [x[1].encode() for x in ROWS])
    messages.timestamps = np.array([t * 1000 for t, _, _ in ROWS])
    assert_is_the_plant(by_series(decoded(messages)[1]), ROWS)


def test_a_message_key_that_is_the_name_or_random_is_no_key():
    records = [
        {"ts": t, "metric": x, "value": values[x]} for t, _, values in ROWS[::2] for x in values
    ]
    for keys in ([x["metric"].encode() for x in records], [fresh_id().encode() for _ in records]):
        assert decoded(messages_of(records, keys))[0].key == ()


@pytest.mark.parametrize("field", ["device_id", "sensorId", "id", "unit", "nummer"])
def test_a_number_can_be_the_key(field):
    records = [{"ts": t, field: 17 + (host == "kiln-b"), **values} for t, host, values in ROWS]
    assert {each[:2] for each in decoded(records)[1].series} == {
        (key, name) for key in ("17", "18") for name in ("temp", "flow", "pressure")
    }


@pytest.mark.parametrize("field", ["id", "serial", "reading_id"])
def test_what_numbers_the_records_is_no_key(field):
    cells = [(t, host, *each) for t, host, values in ROWS for each in values.items()]
    records = [
        dict(zip((field, "a", "b", "c", "value"), (n, *x), strict=True))
        for n, x in enumerate(cells)
    ]
    assert_is_the_plant(by_series(decoded(records)[1]), ROWS)


@pytest.mark.parametrize("stray", [b"Unit,TagName,Timestamp,Value,Quality", b"a,b,c,c,d"])
def test_a_line_of_words_amid_a_topic_of_csv(stray):
    lines = plant.lines(plant.historian, ROWS)
    messages = messages_of([*lines[:9], stray, *lines[9:]])
    messages.timestamps = np.zeros(len(messages), dtype=np.int64)
    shape, samples = decoded(messages, unshaped("csv"))
    assert shape.key == (("Unit",) if b"Unit" in stray else ("x1",))
    assert [each.position for each in samples.rejections] == [9]
    assert_is_the_plant(by_series(samples), ROWS)


def test_a_fleet_in_which_each_device_has_come_once():
    records = [
        {"ts": START * 1000 + 7 * n, "deviceId": fresh_id(), "temp": n / 7} for n in range(99)
    ]
    assert decoded(records)[0].key == ("deviceId",)


def test_devices_that_report_at_random_are_told_apart_by_their_values():
    chance, t, records = random.Random(1), START, []
    for _ in range(200):
        t, level = t + chance.expovariate(1), chance.randrange(3)
        colour = chance.choice(["red", "blue"])
        records.append(
            {
                "ts": t,
                "wer": "xyz"[level],
                "farbe": colour,
                "temp": chance.gauss(50 + 9 * level, 1),
                "flow": 1.5,
            }
        )
    shape, _ = decoded(records)
    assert (shape.key, shape.names) == (("wer",), ())


@pytest.mark.parametrize("step", [60, 0.25])
def test_a_text_that_parts_nothing_names_nothing(step):
    chance = random.Random(2)
    records = [
        {
            "ts": int(START + n * step),
            "shift": "ABC"[n // 70],
            "mood": chance.choice(["calm", "busy"]),
            "gear": chance.randrange(6),
            "temp": chance.gauss(9, 1),
        }
        for n in range(200)
    ]
    shape, _ = decoded(records)
    assert (shape.key, shape.names, shape.values) == ((), (), ("gear", "temp"))


def test_things_of_one_name_in_two_places_are_two_keys():
    records = [
        {"ts": t, "site": site, "machine": host, **values}
        for t, host, values in ROWS
        for site in ("north", "south")
    ]
    keys = {each.key for each in decoded(records)[1].series}
    assert keys == {"north/kiln-a", "north/kiln-b", "south/kiln-a", "south/kiln-b"}


def test_the_parts_of_a_host_are_its_columns():
    records = [
        {"ts": t, "host": host, "cpu": core, "user": values["temp"], "idle": values["flow"]}
        for t, host, values in ROWS
        for core in range(2)
    ]
    columns = {"user{cpu=0}", "user{cpu=1}", "idle{cpu=0}", "idle{cpu=1}"}
    assert set(kinds(decoded(records)[1])) == columns


def test_measurements_with_the_names_or_sizes_of_bookkeeping_stay():
    chance = random.Random(3)
    records = [
        {
            "time": iso(START + 60 * n),
            "T": 20 + n / 100 + chance.random() / 200,
            "Ts": chance.random(),
            "Q": chance.random(),
            "offset": chance.random(),
            "response_time": chance.randrange(900),
            "memory": 1_790_000_000 + chance.randrange(10**6),
            "bytes": 1_500_000_000 + 10**6 * n + chance.randrange(10**6),
            "humid": chance.randrange(100),
        }
        for n in range(50)
    ]
    assert decoded(records)[0].values == tuple(records[0])[1:]


def test_items_without_names_or_times_go_by_their_place():
    records = [
        {"ts": t, "phases": [{"volts": v} for v in values.values()]} for t, _, values in ROWS[::2]
    ]
    assert list(kinds(decoded(records)[1])) == [f"phases.{at}.volts" for at in range(3)]
