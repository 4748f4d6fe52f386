"""A key among its peers, and keys that are no peers."""

import pickle

import numpy as np
import pytest

from rfm_stream import Watcher
from tests.fleet.support import in_order, rows_of, table_by_key, watched

ROWS = 2500


def drives(seed=0, count=12):
    """Each has its own usual latency, and heavy tails about it."""
    random = np.random.default_rng(seed)
    return {
        f"disk{number}": {
            "latency": 40 * np.exp(random.normal(0, 0.06) + 0.2 * random.standard_t(5, ROWS)),
            "throughput": random.gamma(4, 100, ROWS),
        }
        for number in range(count)
    }


def of_peers(seen):
    return [each for each in seen.incidents if "peers" in each.columns[0]]


@pytest.mark.parametrize("factor", [1.8, 5, 174])
@pytest.mark.parametrize("seed", range(3))
def test_a_drive_that_was_always_slow_is_reported_once(seed, factor):
    readings = drives(seed)
    readings["disk3"]["latency"] *= factor
    opening, closing = of_peers(watched(table_by_key(readings)))
    assert (opening.key, opening.state, closing.state) == ("disk3", "open", "closed")
    column = opening.columns[0]
    assert (column.name, column.reason, column.peers) == ("latency", "above its peers", 11)
    assert column.low < column.expected < column.high < factor * 48
    assert closing.accepted


@pytest.mark.parametrize("seed", range(5))
def test_healthy_drives_do_not_part(seed):
    assert of_peers(watched(table_by_key(drives(seed)))) == []


def test_a_minority_of_bad_keys_is_outvoted():
    readings = drives()
    slow = {f"disk{number}" for number in range(4)}
    for key in slow:
        readings[key]["latency"] *= 4
    assert {each.key for each in of_peers(watched(table_by_key(readings)))} == slow


def test_one_that_comes_back_closes_when_it_did():
    readings = drives()
    readings["disk3"]["latency"][:150] *= 4
    opening, closing = of_peers(watched(table_by_key(readings)))
    minutes = (np.datetime64(closing.closed[:-1]) - np.datetime64(opening.opened[:-1])) // 60
    assert (closing.accepted, 95 <= minutes.astype(int) <= 130) == (False, True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spread", [0, 1.5])
def test_keys_with_nothing_in_common_give_what_they_gave_alone(seed, spread):
    """Also if they happen to have the same levels."""
    random = np.random.default_rng(seed)
    readings = {}
    for number in range(8):
        levels = 50 * np.exp(spread * random.normal(size=3))
        values = levels * (1 + 0.02 * random.normal(size=(ROWS, 3)))
        values[900 + 170 * number :][:40, number % 3] *= 2
        readings[f"host-{number}"] = dict(zip("abc", values.T, strict=True))
    table = table_by_key(readings)

    alone = watched(table, group="none").incidents
    assert len(alone) >= 16
    assert [each | {"group": None} for each in watched(table).incidents] == alone


def test_a_member_with_another_cadence_keeps_its_own():
    readings = drives()
    readings["disk3"]["latency"][np.arange(ROWS) % 5 > 0] = np.nan
    readings["disk3"]["latency"][:300] = np.nan
    readings["disk3"]["latency"][2000:2100] *= 100
    table = table_by_key(readings)

    def of_disk3(**options):
        incidents = watched(table, **options).incidents
        return [each | {"group": None} for each in incidents if each.key == "disk3"]

    assert of_disk3() == of_disk3(group="none") != []


@pytest.mark.filterwarnings("error")  # as of rows that were left out
def test_keys_that_are_given_one_after_another_lose_no_row():
    readings = drives(count=4)
    readings["disk3"]["latency"][2000:2030] *= 100
    table = table_by_key(readings)
    one_by_one = [rows_of(table, table["host"] == key) for key in readings]
    opened = watched(*one_by_one, key="host", group="@stem").opened
    assert [each.key for each in opened if each.score > 1.5] == ["disk3"]


def test_a_named_host_that_is_away_keeps_its_baseline():
    readings = drives(count=6)
    readings["disk3"]["latency"][1000:1500] = np.nan
    watcher = Watcher()
    watcher.update(rows_of(table := table_by_key(readings), slice(6 * 1400)))
    assert "disk3" in watcher._stages.inbox.keys
    assert len(table["time"]) == 6 * ROWS - 500


def test_a_watcher_of_a_fleet_can_be_pickled():
    readings = drives()
    readings["disk3"]["latency"] *= 3
    table = table_by_key(readings)
    watcher = Watcher()
    incidents = watcher.update(rows_of(table, slice(12 * 300)))
    assert [each["keys"] for each in watcher.open_situations] == [["disk3"]]
    copy = pickle.loads(pickle.dumps(watcher))
    incidents += copy.update(rows_of(table, slice(12 * 300, None))) + copy.flush()
    assert in_order(incidents) == in_order(watched(table).incidents)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [0.0, -5.0, 1e308, -1e308, 1e-320])
def test_one_wild_member_moves_nobody_else(wild):
    readings = drives()
    healthy = {each.id for each in watched(table_by_key(readings)).incidents}
    readings["disk3"]["latency"][1000:1100] = wild
    news = [each for each in watched(table_by_key(readings)).incidents if each.id not in healthy]
    assert {each.key for each in news} == {"disk3"}


def test_an_incident_closes_when_its_key_is_no_longer_compared():
    readings = drives()
    readings["disk3"]["latency"] *= 4
    readings["disk3"]["latency"][(np.arange(ROWS) > 300) & (np.arange(ROWS) % 5 > 0)] = np.nan
    table = table_by_key(readings)
    parts = [rows_of(table, slice(start, start + 600)) for start in range(0, 12 * ROWS, 600)]
    seen = watched(*parts)
    assert [each.state for each in of_peers(seen)] == ["open", "closed"]
    assert seen.situations[-1]["state"] == "closed"


@pytest.mark.parametrize("part", [240, 10**6])
def test_a_pod_that_comes_back_does_not_excuse_its_past(part):
    random = np.random.default_rng(0)
    pods = [f"cart-7d9f-x2k4{letter}" for letter in "bcdfgh"]
    readings = {pod: {"latency": random.normal(50, 1, ROWS)} for pod in pods}
    readings[pods[0]]["latency"][1000:1020] *= 2
    readings[pods[0]]["latency"][1400:1440] = np.nan
    table = table_by_key(readings)
    parts = [rows_of(table, slice(start, start + part)) for start in range(0, 6 * ROWS, part)]
    (opening,) = watched(*parts).opened
    assert (opening.key, opening.columns[0].reason) == (pods[0], "above its range")


@pytest.mark.parametrize("seed", range(8))
def test_keys_of_all_sizes_are_not_alike_beside_the_largest(seed):
    random = np.random.default_rng(seed)
    levels = 10 ** random.uniform(0, 5, (12, 2))
    readings = {
        f"machine-{number}": dict(
            zip("ab", (level * random.normal(1, 0.1, (600, 2))).T, strict=True)
        )
        for number, level in enumerate(levels)
    }
    assert of_peers(watched(table_by_key(readings))) == []


@pytest.mark.parametrize("name", ["errors_total", "oops"])
def test_a_counter_that_seldom_moves_parts_nobody(name):
    readings = drives()
    random = np.random.default_rng(0)
    for columns in readings.values():
        columns[name] = random.poisson(0.001, ROWS).cumsum().astype(float)
    assert of_peers(watched(table_by_key(readings))) == []


def test_one_of_three_is_outvoted():
    readings = drives(count=3)
    readings["disk1"]["latency"] *= 3
    assert {each.key for each in of_peers(watched(table_by_key(readings)))} == {"disk1"}


def test_a_group_that_shrinks_to_one_key_closes_its_incidents():
    random = np.random.default_rng(0)
    pods = [f"cart-7d9f-x2k4{letter}" for letter in "bcdfgh"]
    readings = {pod: {"errors": np.zeros(ROWS), "ms": random.normal(50, 1, ROWS)} for pod in pods}
    for pod in pods:
        readings[pod]["errors"][980:1000] = random.poisson(0.7, 20)
    for pod in pods[1:]:
        readings[pod]["errors"][1000:] = np.nan
    seen = watched(table_by_key(readings))
    closed = {each.id for each in seen.incidents if each.state == "closed"}
    assert {each.id for each in seen.opened} == closed
    assert "cart/(group)" in {each.key for each in seen.opened}
