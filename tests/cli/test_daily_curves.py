"""Curves that are folded from a series with times follow the calendar."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from rfm_stream import Curves, Fusion
from tests.support.cli import error_of, json_lines, results, rfm, write_csv

BERLIN = ZoneInfo("Europe/Berlin")
DAYS = "--task", "curves", "--curve-length", 24, "--window", 30, "--time", "time"


def write_hours(path, start, hours, value_at):
    """A value for each hour, by what a clock in Berlin shows."""
    random = np.random.default_rng(0)
    times = [start.astimezone(UTC) + timedelta(hours=hour) for hour in range(hours)]
    rows = [[at.isoformat(), value_at(at.astimezone(BERLIN)) + random.normal()] for at in times]
    return write_csv(path, rows, ["time", "load"])


def busy_at_nine(clock):
    return 100 * (clock.hour == 9)


@pytest.fixture
def year(tmp_path):
    start = datetime(2026, 1, 7, 15, tzinfo=BERLIN)
    return write_hours(tmp_path / "year.csv", start, 24 * 361, busy_at_nine)


def test_days_begin_at_midnight_across_both_changes_of_the_clock(year, tmp_path):
    done = rfm("run", year, *DAYS, "--timezone", "Europe/Berlin")
    (result,) = json_lines(done.stdout)
    assert result["mean"] == pytest.approx(100 * (np.arange(24) == 9), abs=0.5)
    assert (result["used"], result["stored"]) == (12, 12)
    assert "1 rejected (1 broken_curve)" in done.stderr  # the hours before the first midnight

    model = tmp_path / "model.json"
    model.write_text(done.stdout)
    start = datetime(2027, 3, 20, 9, tzinfo=BERLIN)
    later = write_hours(tmp_path / "later.csv", start, 24 * 21, busy_at_nine)
    lines = json_lines(rfm("score", later, "--model", model, "--time", "time").stdout)
    assert [line["outlier"] for line in lines] == [False] * 20

    assert "give --time" in rfm("score", later, "--model", model).stderr
    coarser = "score", later, "--model", model, "--time", "time", "--every", "2h"
    assert "give --every 3600s" in error_of(*coarser, code=2)


def test_weeks_begin_on_mondays(tmp_path):
    start = datetime(2026, 1, 7, 15, tzinfo=BERLIN)
    file = write_hours(tmp_path / "weeks.csv", start, 168 * 21, lambda at: 100 * at.weekday())
    flags = "--task", "curves", "--curve-length", 168, "--window", 20, "--time", "time"
    (result,) = results(file, *flags, "--timezone", "Europe/Berlin")
    assert result["mean"] == pytest.approx(100 * (np.arange(168) // 24), abs=1.5)


def test_a_model_of_an_earlier_release_has_its_phase_in_its_time(year, tmp_path):
    (result,) = results(year, *DAYS)
    del result["phase"]
    model = tmp_path / "model.json"
    model.write_text(json.dumps(result))
    start = datetime(2027, 6, 1, 14, tzinfo=BERLIN)
    later = write_hours(tmp_path / "later.csv", start, 24 * 5, busy_at_nine)
    lines = json_lines(rfm("score", later, "--model", model, "--time", "time").stdout)
    assert [line["time"][11:16] for line in lines] == ["23:00"] * 4


def test_a_job_that_is_stopped_in_the_middle_of_days_keeps_its_phase(year, tmp_path):
    flags = *DAYS, "--timezone", "Europe/Berlin"
    lines = year.read_text().splitlines(keepends=True)
    growing = tmp_path / "growing.csv"
    for end in (1000, 1933, len(lines)):
        growing.write_text("".join(lines[:end]))
        continued = results(growing, *flags, "--state", tmp_path / "state")
    assert continued[-1]["mean"] == results(year, *flags)[0]["mean"]


@pytest.mark.parametrize("lost_day", [None, 40])
def test_weekends_are_no_outliers(lost_day):
    random = np.random.default_rng(0)
    days = random.normal(size=(197, 24)) + 20 * (np.arange(24) >= 7)
    days[np.arange(197) % 7 >= 5, 7:11] -= 20
    days[[30, 90, 150], 15:] -= 15
    fusion = Fusion(Curves(curve_length=24), 28)
    fusion.update(np.delete(days, lost_day or 196, axis=0).ravel())
    assert np.flatnonzero(fusion.result().score(days).outlier).tolist() == [30, 90, 150]


def test_times_without_a_zone_are_scored_in_that_of_the_model(year, tmp_path):
    local = tmp_path / "local.csv"
    lines = [line.split(",") for line in year.read_text().splitlines()[1:1500]]
    rows = [[f"{datetime.fromisoformat(at).astimezone(BERLIN):%F %T}", load] for at, load in lines]
    write_csv(local, rows, ["time", "load"])
    model = tmp_path / "model.json"
    model.write_text(rfm("run", local, *DAYS, "--timezone", "Europe/Berlin").stdout)
    scored = json_lines(rfm("score", local, "--model", model, "--time", "time").stdout)
    assert sum(line["outlier"] for line in scored) <= 1
