"""The incident method: what it raises, and that its output depends on the rows alone."""

import json
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from benchmarks.accuracy.incident_cases import (
    DAY,
    FAULTS,
    HEALTHY,
    MONDAY,
    SECOND,
    Case,
    faulty,
    healthy,
    openings,
    verdict,
)
from rfm_stream.errors import Foreign, SettingsError
from rfm_stream.tasks.series import Series, incident_message

MINUTE = 60 * SECOND


def noise(rows, width=1, every=MINUTE, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, width))
    return Case(MONDAY + every * np.arange(rows), values, every)


def names(case):
    return tuple(f"c{j}" for j in range(case.values.shape[1]))


def feed(detector, case, start=0, stop=None, trace=False):
    part = slice(start, stop)
    return detector.update(case.times[part], case.values[part], names(case), case.every, trace)


def opened(case, **settings):
    return [row for row, _ in openings(case, Series(**settings))]


@pytest.fixture(scope="module")
def eventful():
    """Cycles, partners, passing and lasting faults, missing cells, a gap and a change of clocks."""
    case = faulty("a new set point", 1, bad_days=0.3, days=10)
    case.values[np.random.default_rng(0).random(case.values.shape) < 0.03] = np.nan
    times = case.times + 75 * DAY
    times[1500:] += DAY // 3
    return case._replace(times=times)


@pytest.mark.parametrize("bad_days", [0, 0.3])
@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_gives_one_incident_in_time_with_its_columns_first(kind, bad_days):
    assert verdict(faulty(kind, 100, bad_days)) == "right"


@pytest.mark.parametrize("kind", HEALTHY)
def test_healthy_series_are_quiet(kind):
    cases = [healthy(kind, seed, 20_000, width) for seed, width in ((100, 1), (101, 1), (102, 3))]
    assert sum(len(openings(case)) for case in cases) <= 6


def test_a_message_tells_when_and_what():
    case = noise(2000, 2)
    case.values[1700:1720, 1] += 15
    first, last = feed(Series().detector("kiln-a", "plant"), case).incidents
    column = first["columns"][0]
    assert first["id"] == last["id"] == f"kiln-a/{case.times[1700] // SECOND}"
    assert (first["state"], first["opened"], first["closed"]) == (
        "open",
        "2026-01-06T04:20:00Z",
        None,
    )
    assert last["state"] == "closed" and not last["accepted"]
    assert "2026-01-06T04:39:00Z" <= last["closed"] <= "2026-01-06T04:55:00Z"
    assert 1 <= first["score"] <= last["score"]
    assert [column["name"], column["reason"]] == ["c1", "above its range"]
    assert column["value"] == case.values[1700, 1]
    assert -5 < column["low"] < -2 and abs(column["expected"]) < 0.2 and 2 < column["high"] < 5


def test_incidents_within_a_second_have_different_ids():
    ids = [incident_message(None, "a", "deviation", t, None, 1, [])["id"] for t in (0, 100_000)]
    assert ids == ["a/0", "a/0.1"]


def test_it_says_while_it_learns_and_is_useful_after_300_rows():
    case = noise(400)
    detector = Series().detector()
    case.values[300:320] += 15
    assert detector.fields()["learning"]
    update = feed(detector, case, 0, 150, trace=True)
    assert np.isnan(update.trace.score).all()
    assert "learning" in detector.fields()["notes"][0]
    feed(detector, case, 150, 310)
    fields = detector.fields()
    assert not fields["learning"] and fields["incident"] == detector.incident["id"]
    assert [message["state"] for message in detector.abandon()] == ["closed"]
    assert detector.incident is None


@pytest.mark.parametrize("seed", range(3))
def test_output_is_the_same_however_rows_are_split_and_across_restores(eventful, seed):
    task = Series(timezone="Europe/Berlin")
    whole = task.detector("a")
    expected = feed(whole, eventful, trace=True)
    assert {message.get("accepted") for message in expected.incidents} == {None, False, True}
    rng = np.random.default_rng(seed)
    rows = len(eventful.times)
    cuts = [0, *rng.integers(0, rows, 60), *range(eventful.start - 5, eventful.start + 170), rows]
    detector = task.detector("a")
    messages = []
    for start, stop in pairwise(sorted(cuts)):
        update = feed(detector, eventful, start, stop, trace=rng.random() < 0.5)
        messages += update.incidents
        for field in ("score", "expected", "low", "high") if update.trace else ():
            np.testing.assert_array_equal(
                getattr(update.trace, field), getattr(expected.trace, field)[start:stop]
            )
        if rng.random() < 0.3:
            pieces = detector.snapshot()
            detector = task.detector("a")
            detector.restore(pieces)
    assert messages == expected.incidents
    assert detector.snapshot() == whole.snapshot()


def test_a_series_cut_short_gives_the_same_incidents_up_to_the_cut(eventful):
    whole = feed(Series().detector(), eventful).incidents
    for cut in (700, 1900, eventful.start + 20):
        short = feed(Series().detector(), eventful, 0, cut).incidents
        assert short == whole[: len(short)]
    assert short[-1]["state"] == "open"


def test_peaks_tell_what_each_min_score_would_give(eventful):
    peaks = feed(Series().detector(), eventful, trace=True).trace.peaks
    counts = [len(opened(eventful, min_score=score)) for score in (1, 1.5, 50)]
    assert counts == [sum(peak >= score for _, peak in peaks) for score in (1, 1.5, 50)]
    assert counts[0] > counts[-1]


def test_a_lasting_change_is_accepted_and_the_next_one_is_seen():
    case = noise(8000, every=5 * MINUTE)
    case.values[4000:] += 40
    case.values[6000:6020] += 20
    messages = feed(Series(accept_after=7200).detector(), case).incidents
    assert opened(case, accept_after=7200) == [4000, 6000]
    lasted = [datetime.fromisoformat(messages[1][field]) for field in ("opened", "closed")]
    assert messages[1]["accepted"] and (lasted[1] - lasted[0]).total_seconds() == 7200


def test_a_fault_that_was_accepted_and_ended_is_an_incident_when_it_comes_back():
    case = noise(9000, every=5 * MINUTE)
    case.values[5000:5300] += 20
    case.values[8000:8300] += 20
    first, again = opened(case)
    assert first == 5000 and 8000 <= again < 8016


def test_the_season_follows_the_local_clock_across_its_change():
    zone = ZoneInfo("Europe/Berlin")
    every = 5 * MINUTE
    case = noise(30 * 288, every=every)
    times = case.times + 60 * DAY  # the clocks go forward on the 24th day
    hours = np.array([datetime.fromtimestamp(time / SECOND, zone).hour for time in times])
    case.values[(hours >= 9) & (hours < 17)] += 50
    case = case._replace(times=times)
    assert [row for row in opened(case, timezone="Europe/Berlin") if row > 2000] == []
    assert [row // 288 for row in opened(case) if row > 2000][:1] == [23]


@pytest.mark.parametrize("width", [1, 20])
def test_a_weekday_with_a_weekends_traffic_is_an_incident(width):
    case = healthy("office hours", 100, 30 * 288, width)
    wednesday = 21 + (2 - (case.times[0] - MONDAY) // DAY) % 7
    nine = wednesday * 288 + 108
    case.values[nine : nine + 96, 0] /= 5
    (row,) = [row for row in opened(case) if row > 2000]
    assert nine <= row < nine + 16


def test_a_cycle_of_any_length_can_be_given_or_switched_off():
    case = noise(6000, every=SECOND)
    case.values[np.arange(6000) % 300 < 150] += 30
    case.values[5430:5460] -= 30
    assert [row for row in opened(case, season=300) if row > 600] == [5430]
    assert [row for row in opened(case, season="none") if row > 600] == []


@pytest.mark.parametrize("every", [SECOND // 10, 7 * SECOND, 60 * MINUTE, DAY, 7 * DAY])
def test_any_cadence_will_do(every):
    case = noise(900, 2, every)
    case.values[700:720, 0] += 20
    assert opened(case) == [700]


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e12), (-1, 0)])
def test_units_do_not_matter(scale, offset):
    case = faulty("two columns part", 100, days=10)
    assert opened(case._replace(values=case.values * scale + offset)) == opened(case) != []


def test_the_largest_numbers_give_messages_that_json_can_hold():
    case = noise(3000, 2)
    case.values[1000:1003, 0] = 1.7e308, -1.7e308, np.inf
    case.values[2500:2520, 1] += 20
    messages = feed(Series().detector(), case).incidents
    assert opened(case) == [1000, 2500]
    json.dumps(messages, allow_nan=False)


@pytest.mark.parametrize("constant", [0.0, 1.0, 1 / 60])
def test_a_constant_may_blip_and_be_rounded_but_not_move(constant):
    case = noise(3000, 2)
    case.values[:, 1] = constant * (1 + 1e-14 * case.values[:, 1])
    case.values[2000:, 1] += 1
    ((row, columns),) = openings(case)
    assert 2000 <= row < 2016 and columns[0]["name"] == "c1"


def test_slow_columns_and_missing_cells_are_watched_like_the_rest():
    case = noise(6000, 3)
    case.values[5000:5030, 1] += 20
    case.values[np.arange(6000) % 10 != 0, 1] = np.nan
    case.values[np.random.default_rng(1).random(6000) < 0.3, 0] = np.nan
    case.values[:, 2] = np.nan
    assert [(row, columns[0]["name"]) for row, columns in openings(case)] == [(5000, "c1")]


def test_columns_are_followed_by_name_as_they_come_and_go():
    case = noise(5000, 4)
    detector = Series().detector()
    values = case.values + np.array([0, 100, 200, 300])
    values[:, 2] = 200 + case.values[:, 1] + 0.1 * case.values[:, 2]
    values[2100:2120, 2] = 400 - values[2100:2120, 2] + 1
    values[4500:4520, 3] += 20
    found = []
    for part, order in ((slice(2000), [0, 1, 2]), (slice(2000, None), [3, 2, 1])):
        columns = [f"c{j}" for j in order]
        update = detector.update(case.times[part], values[part, order], columns, MINUTE)
        found += [{c["name"] for c in m["columns"]} for m in update.incidents if not m["closed"]]
    assert found == [{"c1", "c2"}, {"c3"}]


def test_four_weeks_of_20_columns_take_under_a_megabyte_and_old_pieces_stay():
    case = healthy("daily cycle", 0, 42 * 288, 20)
    detector = Series().detector()
    feed(detector, case, 0, -288)
    before = detector.snapshot()
    feed(detector, case, -288)
    after = detector.snapshot()
    assert detector.nbytes < 1_000_000
    assert sum(len(data) for name, data in after.items() if before.get(name) != data) < 200_000


def test_a_damaged_or_newer_snapshot_is_refused(eventful):
    detector = Series().detector()
    feed(detector, eventful, 0, 1000)
    pieces = detector.snapshot()
    window = next(name for name in pieces if name.startswith("window/"))
    for bad, cause in (
        ({name: data for name, data in pieces.items() if name != window}, "incomplete"),
        (pieces | {"state": pieces["state"][:-9]}, "damaged"),
        (pieces | {"state": msgspec.msgpack.encode([2, None])}, "version 2"),
    ):
        with pytest.raises(Foreign, match=cause):
            Series().detector().restore(bad)


@pytest.mark.parametrize(
    ("name", "value"),
    [("season", "daily"), ("season", 0), ("min_score", 0), ("min_score", float("nan")),
     ("accept_after", -1), ("timezone", "Mars/Olympus"), ("timezone", "")],
)  # fmt: skip
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SettingsError, match=name):
        Series(**{name: value})


def test_one_glitch_does_not_hide_the_next_spike():
    case = noise(5000, every=5 * MINUTE)
    case.values[[3000, 4000], 0] = 65535, 20
    assert opened(case) == [3000, 4000]


def test_the_first_morning_is_no_incident():
    assert opened(healthy("daily cycle", 100, 1440, 4, seconds=60)) == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [1, -1])
def test_glitches_in_most_windows_do_not_hide_a_fault_that_holds(seed, sign):
    case = noise(5000, every=5 * MINUTE, seed=seed)
    case.values[100:4500:300] = 65535
    case.values[4700:4720] += 15 * sign
    (row,) = [row for row in opened(case) if row > 4500]
    assert 4700 <= row < 4716


@pytest.mark.parametrize("period", [3, 7, 13])
def test_a_short_cycle_that_never_changes_raises_nothing(period):
    seconds = 1_797_000_000 + np.arange(700)
    values = (seconds % period + 0.5)[:, None]
    assert Series().detector().update(seconds * 10**6, values, ["temp"], 10**6).incidents == []
