"""The incident method: what it raises, and that its output depends on the rows alone."""

import json
import random
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from benchmarks.accuracy.watch import reported, training
from benchmarks.accuracy.watch.series import DAY, MONDAY, SECOND, Case, incidents
from benchmarks.accuracy.watch.synthetic import FAULTS, HEALTHY, faulty, healthy, verdict
from rfm_stream.detection import state, stored
from rfm_stream.detection.detector import Detector, Options
from rfm_stream.detection.incidents import incident_message
from rfm_stream.detection.rule import EVIDENCE, shipped_rule
from rfm_stream.errors import Foreign, SettingsError
from rfm_stream.tasks.series import Series

MINUTE = 60 * SECOND


def noise(rows, width=1, every=MINUTE, seed=1):
    values = np.random.default_rng(seed).normal(size=(rows, width))
    return Case(MONDAY + every * np.arange(rows), values, every)


def new(**options):
    return Detector(Options(**options))


def feed(detector, case, start=0, stop=None, trace=False):
    [update] = detector.update([case.part(slice(start, stop))], trace)
    return update


def opened(case, **options):
    return [found.span.first for found in incidents(case, Options(**options))]


def first_columns(case):
    return [(found.span.first, found.columns[0]["name"]) for found in incidents(case)]


def restored(detector, key="", **options):
    """Another detector, which has only what was stored of this one."""
    other = new(**options)
    other.restore(key, stored.load_learnt(stored.dump_learnt(detector.learnt(key))))
    announced = stored.dump_announced(detector.announcer(key).open)
    other.announcer(key).open = stored.load_announced(announced)
    return other


@pytest.fixture(scope="module")
def eventful():
    """Cycles, passing and lasting faults, missing cells, a gap and a change of clocks."""
    case = faulty("a new set point", 1, bad_days=0.1, days=10)
    case.values[np.random.default_rng(0).random(case.values.shape) < 0.03] = np.nan
    times = case.times + 75 * DAY
    times[1500:] += DAY // 3
    return case._replace(times=times)


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_gives_one_incident_in_time_with_its_column_first(kind):
    assert verdict(kind, faulty(kind, 100)) == "right"


@pytest.mark.parametrize("kind", FAULTS[:3])
def test_it_still_does_if_three_days_in_ten_had_it(kind):
    assert verdict(kind, faulty(kind, 100, bad_days=0.3)) == "right"


@pytest.mark.parametrize(
    "make",
    [make for make in reported.CASES if make is not reported.monthly_job],
    ids=lambda make: make.__name__,
)
def test_the_shapes_that_people_report(make):
    cases = [make(np.random.default_rng(seed)) for seed in range(10)]
    assert sum(reported.is_right(case, opened(case)) for case in cases) >= 9


def test_a_monthly_job_is_expected_on_its_day_alone():
    """Half a year of hourly noise gives an incident of its own now and then, so those are left."""
    right = 0
    for seed in range(10):
        case = reported.monthly_job(np.random.default_rng(seed))
        rows = [row for row in opened(case) if row >= case.start and case.values[row, 0] > 60]
        right += reported.is_right(case, rows)
    assert right >= 9


@pytest.mark.parametrize("kind", HEALTHY)
def test_healthy_series_are_quiet(kind):
    cases = [healthy(kind, seed, 20_000, width) for seed, width in ((100, 1), (101, 1), (102, 3))]
    assert sum(len(opened(case)) for case in cases) <= 12


def test_healthy_servers_give_at_most_one_incident_in_100_days():
    servers = [case for seed in range(100, 110) for case in training.healthy_servers(seed, 10)]
    assert sum(len(opened(case)) for case in servers) <= 4


def test_more_evidence_never_lowers_a_score():
    rule = shipped_rule()
    signs = np.array(list(EVIDENCE.values()))
    assert (rule.direct * signs >= 0).all()
    assert (rule.hidden * signs >= 0).all()
    assert (rule.outputs >= 0).all()


def test_a_message_tells_when_and_what():
    case = noise(2000, 2)._replace(key="kiln-a")
    case.values[1700:1720, 1] += 30
    first, last = feed(new(), case).incidents
    (column,) = first["columns"]
    assert first["id"] == last["id"] == f"kiln-a/{case.times[1700] // SECOND}"
    assert (first["state"], first["opened"], first["closed"]) == (
        "open",
        "2026-01-06T04:20:00Z",
        None,
    )
    assert (last["state"], last["closed"], last["accepted"]) == (
        "closed",
        "2026-01-06T04:39:00Z",
        False,
    )
    assert 1 <= first["score"] <= last["score"]
    assert [column["name"], column["reason"]] == ["c1", "above its range"]
    assert column["value"] == case.values[1700, 1]
    assert -5 < column["low"] < -2 and abs(column["expected"]) < 0.2 and 2 < column["high"] < 5


def test_incidents_within_a_second_have_different_ids():
    ids = [incident_message(None, "a", "deviation", t, None, 1, [])["id"] for t in (0, 100_000)]
    assert ids == ["a/0", "a/0.1"]


def test_it_says_while_it_learns_and_is_useful_after_300_rows():
    case = noise(400)
    detector = new()
    case.values[300:320] += 15
    update = feed(detector, case, 0, 150, trace=True)
    assert np.isnan(update.trace.score).all()
    assert "learning" in detector.fields("")["notes"][0]
    (opening,) = feed(detector, case, 150, 310).incidents
    fields = detector.fields("")
    assert not fields["learning"] and fields["incident"] == opening["id"]
    assert [message["state"] for message in detector.abandon("")] == ["closed"]
    assert detector.totals().open_incidents == []


@pytest.mark.parametrize("seed", range(3))
def test_output_is_the_same_however_rows_are_split_and_across_restores(eventful, seed):
    zone = {"timezone": "Europe/Berlin"}
    whole = new(**zone)
    expected = feed(whole, eventful, trace=True)
    assert {message.get("accepted") for message in expected.incidents} == {None, False, True}
    rng = np.random.default_rng(seed)
    rows = len(eventful.times)
    cuts = {0, *rng.integers(0, rows, 60), *range(eventful.start - 5, eventful.start + 170), rows}
    detector = new(**zone)
    messages = []
    for start, stop in pairwise(sorted(cuts)):
        update = feed(detector, eventful, start, stop, trace=rng.random() < 0.5)
        messages += update.incidents
        for field in ("score", "expected", "low", "high") if update.trace else ():
            wanted = getattr(expected.trace, field)[start:stop]
            np.testing.assert_array_equal(getattr(update.trace, field), wanted)
        if rng.random() < 0.3:
            detector = restored(detector, **zone)
    assert messages == expected.incidents
    assert stored.dump_learnt(detector.learnt("")) == stored.dump_learnt(whole.learnt(""))


def test_keys_in_one_call_give_what_each_gives_alone(eventful):
    narrow = noise(len(eventful.times), 2, seed=3)._replace(key="narrow")
    narrow.values[2500:2510, 1] += 30
    detector = new()
    together = {"": [], "narrow": []}
    for start in range(0, len(narrow.times), 97):
        parts = [case.part(slice(start, start + 97)) for case in (eventful, narrow)]
        for part, update in zip(parts, detector.update(parts), strict=True):
            together[part.key] += update.incidents
    assert together == {case.key: feed(new(), case).incidents for case in (eventful, narrow)}


def test_a_forgotten_keys_place_starts_clean(eventful):
    detector = new()
    feed(detector, noise(3000, 9)._replace(key="gone"))
    detector.forget("gone")
    assert feed(detector, eventful).incidents == feed(new(), eventful).incidents


@pytest.mark.parametrize("seed", range(10))
def test_no_change_of_settings_ends_what_never_opened_or_opens_twice(eventful, seed):
    chance = random.Random(seed)
    detector = new()
    feed(detector, eventful, 0, 10)
    is_open = {}
    for start, stop in pairwise([*range(10, len(eventful.times), 23), None]):
        detector = restored(
            detector,
            min_score=chance.choice([0.3, 1, 1, 3, 1000]),
            accept_after=chance.choice([None, 600, 10**6]),
            timezone=chance.choice(["UTC", "Asia/Tokyo"]),
        )
        for message in feed(detector, eventful, start, stop).incidents:
            assert is_open.get(message["id"]) is {"open": None, "closed": True}[message["state"]]
            is_open[message["id"]] = message["state"] == "open"
    assert False in is_open.values()


def test_peaks_tell_what_each_min_score_would_give(eventful):
    peaks = feed(new(), eventful, trace=True).trace.peaks
    counts = [len(opened(eventful, min_score=score)) for score in (1, 3, 500)]
    assert counts == [sum(peak >= score for _, peak in peaks) for score in (1, 3, 500)]
    assert counts[0] > counts[-1]


def test_a_lasting_change_is_accepted_and_the_next_one_is_seen():
    case = noise(8000, every=5 * MINUTE)
    case.values[4000:] += 40
    case.values[6000:6020] += 30
    messages = feed(new(accept_after=14_400), case).incidents
    assert opened(case, accept_after=14_400) == [4000, pytest.approx(6004, abs=4)]
    lasted = [datetime.fromisoformat(messages[1][field]) for field in ("opened", "closed")]
    assert messages[1]["accepted"] and (lasted[1] - lasted[0]).total_seconds() == 14_400


def test_a_fault_that_was_accepted_and_ended_is_an_incident_when_it_comes_back():
    case = noise(9000, every=5 * MINUTE)
    case.values[5000:5300] += 20
    case.values[8000:8300] += 20
    first, again = opened(case)
    assert first == 5000 and 8000 <= again < 8016


def test_a_disk_that_begins_to_fill_stays_open_and_says_when_it_will_be_full():
    case = reported.disk_fills(np.random.default_rng(0))
    detector = new()
    assert [each["state"] for each in feed(detector, case, 0, 18 * 288).incidents] == ["open"]
    (column,) = detector.totals().open_incidents[0]["columns"]
    days = (datetime.fromisoformat(column["reaches_limit"]).timestamp() * SECOND - MONDAY) / DAY
    assert (column["limit"], days) == (100, pytest.approx(20.5, abs=0.3))
    assert feed(detector, case, 18 * 288).incidents == []


@pytest.mark.parametrize(
    ("name", "start", "pace"), [("disk.used_percent", 20, 4), ("free_bytes", 8e9, -4e8)]
)
def test_a_column_that_has_neared_its_limit_from_the_start(name, start, pace):
    case = noise(21 * 288, every=5 * MINUTE)._replace(names=(name,))
    case.values[:, 0] = start + pace * (np.arange(21 * 288) / 288 + case.values[:, 0] / 10)
    (opening,) = feed(new(), case).incidents
    (column,) = opening["columns"]
    assert case.row_of(opening["opened"]) / 288 == pytest.approx(17, abs=0.2)
    assert case.row_of(column["reaches_limit"]) / 288 == pytest.approx(20, abs=0.2)
    assert column["reason"] == "nears its limit"
    assert opened(case._replace(names=("bytes",))) == []


def test_a_second_fault_names_its_own_columns():
    case = reported.second_fault(np.random.default_rng(0))
    names = [[column["name"] for column in found.columns] for found in incidents(case)]
    assert names == [["temperature"], ["queue"]]


def test_columns_that_fail_together_are_one_incident():
    case = noise(4000, 3)
    for column in range(3):
        case.values[3500 + 4 * column : 3540, column] += 30
    assert opened(case) == [3500]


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
    rows = opened(case)
    assert pytest.approx(702, abs=2) in rows and len(rows) <= 1 + 900 // 200


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e11), (1, -1e12), (-1, 0)]
)
def test_units_and_origins_do_not_matter(eventful, scale, offset):
    moved = eventful._replace(values=eventful.values * scale + offset)
    assert opened(moved) == opened(eventful) != []


def test_the_largest_numbers_give_messages_that_json_can_hold():
    case = noise(3000, 2)
    case.values[1000:1003, 0] = 1.7e308, -1.7e308, np.inf
    case.values[2500:2520, 1] += 20
    messages = feed(new(), case).incidents
    assert {1000, 2500} <= set(opened(case))
    json.dumps(messages, allow_nan=False)


@pytest.mark.parametrize("constant", [0.0, 1.0, 1 / 60])
def test_a_constant_may_blip_and_be_rounded_but_not_move(constant):
    case = noise(3000, 2)
    case.values[:, 1] = constant * (1 + 1e-14 * case.values[:, 1])
    case.values[2000:, 1] += 1
    ((row, name),) = first_columns(case)
    assert 2000 <= row < 2016 and name == "c1"


def test_slow_columns_and_missing_cells_are_watched_like_the_rest():
    case = noise(6000, 3)
    case.values[5000:5030, 1] += 20
    case.values[np.arange(6000) % 10 != 0, 1] = np.nan
    case.values[np.random.default_rng(1).random(6000) < 0.3, 0] = np.nan
    case.values[:, 2] = np.nan
    assert first_columns(case) == [(5000, "c1")]


def test_columns_are_followed_by_name_as_they_come_and_go():
    case = noise(5000, 4)
    case.values[:] += [0, 100, 200, 300]
    case.values[1990:2020, 0] += 30
    case.values[2100:2120, 2] += 30
    case.values[4500:4520, 3] += 30
    parts = [
        Case(
            case.times[rows], case.values[rows, order], MINUTE, names=tuple(f"c{j}" for j in order)
        )
        for rows, order in ((slice(2000), [0, 1, 2]), (slice(2000, None), [3, 2, 1]))
    ]
    messages = [message for update in new().update(parts) for message in update.incidents]
    assert [message["columns"][0]["name"] for message in messages] == [
        "c0",
        "c0",
        "c2",
        "c2",
        "c3",
        "c3",
    ]


def test_an_incident_closes_when_its_column_sends_no_more():
    case = noise(5000, 2, every=5 * MINUTE)
    case.values[4000:4010, 1] += 30
    case.values[4010:, 1] = np.nan
    assert [found.span for found in incidents(case)] == [(4000, 4009)]


def test_a_series_takes_at_most_12_kilobytes():
    detector = new()
    feed(detector, healthy("daily cycle", 0, 42 * 288, 1))
    assert detector.fields("")["stored"] == 28
    assert detector.nbytes("") < len(stored.dump_learnt(detector.learnt(""))) < 12_000


def test_the_stored_layout_is_that_of_its_version():
    """A change to `state` needs a new version, and a conversion from this one."""
    assert (stored.VERSION, stored.LAYOUT) == (2, 2710936633)
    for dtype in (state.KEY, state.SERIES, state.VERDICT):
        assert sum(dtype[name].itemsize for name in dtype.names) == dtype.itemsize


def test_a_damaged_or_newer_snapshot_is_refused(eventful):
    detector = new()
    feed(detector, eventful, 0, 1000)
    data = stored.dump_learnt(detector.learnt(""))
    fields = msgspec.msgpack.decode(data)
    for bad, cause in (
        (data[:-9], "damaged"),
        (msgspec.msgpack.encode(fields | {"columns": ["a"]}), "damaged"),
        (msgspec.msgpack.encode(fields | {"layout": 1}), "fields"),
        (msgspec.msgpack.encode({"format": 3}), "version 3"),
    ):
        with pytest.raises(Foreign, match=cause):
            stored.load_learnt(bad)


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
    assert opened(Case(seconds * SECOND, values, SECOND)) == []
