"""`watch` goes on from what it stored, across upgrades and changes of its settings."""

from pathlib import Path

import numpy as np
import pytest

from tests.stored.record_version_2 import ALL, FIRST, write_input
from tests.stored.test_samples import unpacked
from tests.support import plant
from tests.support.cli import json_lines

HERE = Path(__file__).parent
SEASONED = 12 * 288  # rows that the first detector had seen, for v2/seasoned.state.gz


def watch_plant(daemons, folder, minutes, *flags):
    file = write_input(HERE / "v2", folder, minutes)
    return daemons.run("watch", file, "--state", folder / "watch.state", *flags).results


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_an_open_incident_closes(version, daemons, tmp_path):
    (opening,) = json_lines(unpacked(HERE / version / "watch.json.gz", tmp_path).read_text())
    state = unpacked(HERE / version / "watch.state.gz", tmp_path)
    (closing,) = watch_plant(daemons, tmp_path, ALL)
    assert (opening["state"], closing["state"], closing["id"]) == ("open", "closed", opening["id"])
    (status,) = daemons.run("status", "--state", state).results
    assert (status["fused"], status["rejected"]) == (2 * ALL, 0)


@pytest.mark.parametrize(("before", "after"), [(1000, 1), (1, 1000)])
def test_a_fault_across_a_change_of_min_score_opens_once(before, after, daemons, tmp_path):
    messages = watch_plant(daemons, tmp_path, FIRST, "--min-score", before)
    assert len(messages) == (before == 1)
    messages += watch_plant(daemons, tmp_path, ALL, "--min-score", after)
    assert [each["state"] for each in messages] == ["open", "closed"]
    assert messages[0]["id"] == messages[1]["id"]


def write_daily_cycle(path, rows, is_faulty=False):
    """The fault is a peak's load in the trough, which is within the day's range."""
    numbers = np.arange(rows)
    load = 100 - 40 * np.cos(2 * np.pi * numbers / 288)
    load += np.random.default_rng(0).normal(size=rows)
    if is_faulty:
        load[SEASONED + 2 : SEASONED + 12] += 60
    lines = [f"{plant.iso(plant.START + 300 * row)},{load[row]:.2f}\n" for row in range(rows)]
    path.write_text("time,load\n" + "".join(lines))
    return path


@pytest.mark.parametrize("is_faulty", [False, True])
def test_what_the_first_detector_learnt_judges_the_next_rows(is_faulty, daemons, tmp_path):
    state = unpacked(HERE / "v2" / "seasoned.state.gz", tmp_path)
    file = write_daily_cycle(tmp_path / "load.csv", SEASONED + 3 * 288, is_faulty)
    messages = daemons.run("watch", file, "--state", state).results
    assert [each["state"] for each in messages] == ["open", "closed"] * is_faulty
    for each in messages:
        assert each["opened"] <= plant.iso(plant.START + 300 * (SEASONED + 6))


def test_a_fleet_goes_on_with_its_open_situation(daemons, tmp_path):
    state, told, file = (
        unpacked(HERE / "v5" / f"fleet.{suffix}.gz", tmp_path)
        for suffix in ("state", "json", "jsonl")
    )
    before = json_lines(told.read_text())
    after = daemons.run("watch", file, "--state", state, "--situations", "-").results

    states = [each["state"] for each in before + after if "summary" in each]
    assert (states[0], states[-1], states.count("open")) == ("open", "closed", 1)
    opened = {each["id"] for each in before + after if "kind" in each}
    assert {each["id"] for each in after if each["state"] == "closed"} == opened
    (status,) = daemons.run("status", "--state", state).results
    assert (len(status["keys"]), status["rejected"]) == (8, 0)  # the old pods have ended
