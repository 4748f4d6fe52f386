import json
import pickle
import random
import time

import numpy as np
import pandas as pd
import pytest

from rfm_stream import Incident, InputError, SettingsError, Watcher
from rfm_stream.library import watcher as watcher_module
from tests.support import plant
from tests.support.cli import json_lines, write_csv
from tests.support.kafka import impatient, name

SAMPLES = plant.readings(hosts=4)
SHAPE = "--time", "time", "--key", "host", "--names", "metric"


@pytest.fixture
def file(tmp_path):
    return plant.write_lines(tmp_path / "plant.jsonl", SAMPLES)


@pytest.fixture
def wanted(daemons, file):
    return plant.by_key(daemons.run("watch", file).results)


def test_a_file_gives_its_incidents_with_no_options(wanted):
    assert [(each["key"], each["state"], each["columns"][0]["name"]) for each in wanted] == [
        (key, state, "temp")
        for key in ("kiln-0", "kiln-2", "kiln/(group)")  # two of four move their group's mean
        for state in ("open", "closed")
    ]
    assert wanted[0]["opened"] == plant.iso(plant.START + 60 * plant.FAULT[0])
    assert wanted[0]["id"] == wanted[1]["id"] == f"kiln-0/{plant.START + 60 * plant.FAULT[0]}"


def test_one_series_after_another_gives_the_same(daemons, tmp_path, wanted):
    listed = plant.write_lines(
        tmp_path / "listed.jsonl", sorted(SAMPLES, key=lambda each: each[1:3])
    )
    assert plant.by_key(daemons.run("watch", listed, *SHAPE).results) == wanted


def test_a_file_cut_short_gives_the_same_up_to_the_cut(daemons, tmp_path, wanted):
    cut = plant.write_lines(tmp_path / "cut.jsonl", SAMPLES[: 12 * 710])
    assert plant.by_key(daemons.run("watch", cut).results) == wanted[::2]


def test_a_growing_file_with_state_gives_each_incident_once(daemons, tmp_path, wanted):
    found, state = [], tmp_path / "state"
    for minutes in (300, 705, 705, 900):
        file = plant.write_lines(tmp_path / "growing.jsonl", SAMPLES[: 12 * minutes])
        found += daemons.run("watch", file, "--state", state).results
    assert plant.by_key(found) == wanted
    (status,) = daemons.run("status", "--state", state).results
    assert (status["records"], status["fused"], status["rejected"]) == (len(SAMPLES), 3600, 0)
    assert "no --every" in daemons.error_of(
        "watch", file, "--state", state, "--every", "5m", code=2
    )
    assert "--task series" in daemons.error_of("run", file, "--state", state, code=2)


def test_run_and_score_take_the_shaping_options(daemons, file, tmp_path):
    model = tmp_path / "model.json"
    daemons.run("run", file, *SHAPE, "--counters", "sent", "--window", 100, "--to", model)
    results = [json.loads(line) for line in model.read_text().splitlines()]
    assert [each["key"] for each in results] == [f"kiln-{host}" for host in range(4)]
    assert results[0]["location"] == pytest.approx([120, 100, 180], abs=1)
    lines = daemons.run("score", file, *SHAPE, "--counters", "sent", "--model", model).results
    far = {(each["key"], each["time"]) for each in lines if each["distance"] > 8}
    times = [plant.iso(plant.START + 60 * minute) for minute in plant.FAULT]
    assert far == {(key, time) for key in ("kiln-0", "kiln-2") for time in times}


def test_score_takes_a_row_with_an_empty_cell_and_names_its_bad_one(daemons, tmp_path):
    rows, model = np.random.default_rng(0).normal(size=(2000, 3)), tmp_path / "model.json"
    daemons.run("run", write_csv(tmp_path / "rows.csv", rows), "--to", model)
    new = write_csv(tmp_path / "new.csv", [[0.1, 0.2, 0.3], [0.1, "", 0.3], [0.1, "", 12.5]])
    lines = daemons.run("score", new, "--model", model, "--missing", "keep").results
    assert [each["outlier"] for each in lines] == [False, False, True]
    assert [(cell["name"], cell["value"]) for cell in lines[2]["cells"]] == [("x3", 12.5)]


def test_run_flags_a_counters_stop_and_flood_and_little_else(daemons, tmp_path):
    sent = np.random.default_rng(0).normal(1e6, 5e4, 3000).round()
    sent[2000:2010], sent[2500:2510] = 0, 1e7
    rows = np.column_stack([plant.START + 10 * np.arange(3000), sent.cumsum()])
    file, outliers = write_csv(tmp_path / "net.csv", rows, ["time", "sent"]), tmp_path / "outliers"
    flags = "--counters", "sent", "--window", 200, "--outliers", outliers
    assert daemons.run("run", file, *flags).results[0]["location"] == pytest.approx([1e5], rel=0.01)
    flagged = {each["position"] - 2 for each in json_lines(outliers.read_text())}
    assert {*range(2000, 2010), *range(2500, 2510)} <= flagged
    assert len(flagged) < 30


def test_run_takes_a_wind_from_the_north_as_one_direction(daemons, tmp_path):
    wind = np.random.default_rng(0).normal(0, 15, (4000, 1)) % 360
    file = write_csv(tmp_path / "wind.csv", wind.round(1), ["wind"])
    (result,) = daemons.run("run", file, "--angles", "wind").results
    assert (*result["location"], result["scatter"][0][0] ** 0.5) == pytest.approx((0, 15), abs=1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--season", "sometimes"], "--season is a duration"),
        (["--min-score", "0"], "--min-score must be a number above 0"),
        (["--timezone", "Mars/Olympus"], "Mars/Olympus"),
        (["--window", "100"], "No such option"),
    ],
)
def test_a_wrong_option_is_named(daemons, file, flags, cause):
    assert cause in daemons.error_of("watch", file, *flags, code=2)


def test_an_option_that_is_given_twice_is_never_dropped_in_silence(daemons, tmp_path):
    rows = [[site, unit, at % 7, at % 5] for at in range(40) for site in "ns" for unit in "ab"]
    file = write_csv(tmp_path / "rows.csv", rows, ["site", "unit", "x", "y"])
    twice = "--key site --key unit --columns y --columns x --window 10 --window 20"
    done = daemons.run("run", file, *twice.split())
    assert [each["key"] for each in done.results] == ["n/a", "n/b", "s/a", "s/b"]
    assert (done.results[0]["columns"], done.results[0]["window"]) == (["y", "x"], 20)
    assert "--window is given twice: the last, 20, holds" in done.log


def frame():
    long = pd.DataFrame(plant.records(SAMPLES))
    long["time"] = pd.to_datetime(long["time"])
    return long, long.pivot(index=["time", "host"], columns="metric", values="value").reset_index()


@pytest.mark.parametrize("step", [100_000, 37])
def test_the_library_gives_the_commands_incidents(wanted, step):
    for table in frame():
        watcher, found = Watcher(time="time", key="host"), []
        for start in range(0, len(table), step):
            found += watcher.update(table[start : start + step])
        assert plant.by_key(found) == wanted
        assert isinstance(found[0], Incident)
        assert (watcher.flush(), watcher.open_incidents, watcher.rejected) == ([], [], {})


@pytest.mark.parametrize("order", [1, -1])
def test_a_long_table_is_judged_in_parts_only_if_it_is_in_order(wanted, order, monkeypatch):
    monkeypatch.setattr(watcher_module, "_PART_CELLS", 101)
    for table in frame():
        watcher = Watcher(time="time", key="host")
        found = watcher.update(table[::order])
        assert (plant.by_key(found), watcher.flush(), watcher.rejected) == (wanted, [], {})


def test_the_library_judges_a_whole_row_at_once(wanted):
    wide, watcher = frame()[1], Watcher(timezone="Asia/Tokyo", group="none")
    assert watcher.update(wide[: 4 * 700]) == []
    (opening,) = watcher.update(wide[4 * 700 : 4 * 700 + 1])
    assert (opening.opened, opening.columns[0].name) == (wanted[0]["opened"], "temp")
    assert [each.id for each in watcher.open_incidents] == [opening.id]
    with pytest.warns(UserWarning, match="raise `grace`"):
        watcher.update(wide[:1])


def test_the_library_waits_for_values_takes_periods_and_can_be_pickled(wanted):
    wide = frame()[1]
    wide["time"] = wide["time"].dt.tz_localize(None).dt.to_period("min")
    empty = wide[:400].assign(time=wide["time"] - 1000, temp=np.nan, flow=np.nan, sent=np.nan)
    watcher = Watcher(time="time", key="host")
    assert watcher.update(empty) == watcher.update(wide[:2000]) == []
    assert plant.by_key(pickle.loads(pickle.dumps(watcher)).update(wide[2000:])) == wanted


def test_two_things_that_are_taken_for_one_are_warned_of(daemons, file):
    done = daemons.run("watch", file, "--key", "none", "--names", "metric", "--values", "value")
    assert "4 samples of a column in each tick of 60 s" in done.log


def test_the_library_names_what_is_wrong():
    with pytest.raises(InputError, match="no 'machine'"):
        Watcher(key="machine").update(frame()[1])
    with pytest.raises(SettingsError, match="duration"):
        Watcher(every="often")


def test_three_daemons_under_kills_give_the_files_incidents_once(
    kafka, daemons, tmp_path, wanted, file
):
    chance, topic, job = random.Random(0), kafka.create(partitions=6), name("job")
    shares, producer = [[] for _ in range(6)], kafka.producer(batch_num_messages=20)
    for record in plant.records(SAMPLES):
        chance.choice(shares).append(json.dumps(record))
    for partition, share in enumerate(shares):
        kafka.send(topic, share, partition=partition, producer=producer)
    # Small fetches make the backlog last, and the partitions drift apart.
    slow = impatient(tmp_path, max_partition_fetch_bytes=2000)
    command = "watch", kafka.url(topic), "--job", job, *slow, "--until-end"
    three = [daemons.start(*command) for _ in range(3)]
    for victim in (0, 1, 2, 0):
        three[victim].wait_for(lambda victim=victim: "working on" in three[victim].log)
        time.sleep(chance.uniform(0, 0.5))
        three[victim].kill()
        three[victim] = daemons.start(*command)
    for daemon in three:
        daemon.ended()
    assert plant.by_key(kafka.documents(f"{job}.incidents")) == wanted
    assert kafka.documents(f"{job}.dead-letters") == []
    results = daemons.run("watch", file, "--to", "-", "--incidents", tmp_path / "incidents").results
    assert plant.by_key(kafka.latest(job).values()) == plant.by_key(results)


def test_a_key_of_a_live_topic_falls_silent(kafka, daemons):
    topic, job, producer = kafka.create(partitions=2), name("job"), kafka.producer()
    only_silence = "--grace", "1s", "--min-score", 1000
    daemon = daemons.start("watch", kafka.url(topic), "--job", job, *only_silence)

    def send(hosts, times):
        records = ({"time": t, "host": host, "temp": t % 7 + 0.5} for t in times for host in hosts)
        kafka.send(topic, list(map(json.dumps, records)), producer=producer)

    def speak_until_an_incident():
        while sent[-1] < time.time() - 1:
            sent.append(sent[-1] + 1)
            send("a", sent[-1:])
        return daemon.results

    sent = list(range(int(time.time()) - 200, int(time.time())))
    send("ab", sent)
    daemon.wait_for(speak_until_an_incident)
    send("b", sent[-1:])
    daemon.wait_for(lambda: len(speak_until_an_incident()) > 1)
    daemon.stop()
    assert [(each["key"], each["kind"], each["state"]) for each in daemon.results] == [
        ("b", "silence", "open"),
        ("b", "silence", "closed"),
    ]
