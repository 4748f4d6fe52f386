import random

import pytest

from rfm_stream.errors import SettingsError
from rfm_stream.shaping import key_columns, ticks
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import Shaping
from rfm_stream.shaping.reordering import ordering
from rfm_stream.shaping.rows import rows_by_key
from rfm_stream.shaping.ticks import TickTable
from tests.shaping.sample_tools import NOW, START, block_of, plain

YEAR = 365 * 86_400


def rows_of(samples, kind="gauge", rejected=None, **options):
    return plain(rows_by_key([block_of(samples, kind)], Shaping(**options), True, rejected))


def column(rows, name="v"):
    return [values.get(name, "absent") for _, _, values in rows]


def series(values, every=60, name="v"):
    return [(every * at, "", name, value) for at, value in enumerate(values)]


def add(table, samples, kind="gauge", read_at=0.0):
    for each in KeySplitter().split([block_of(samples, kind)]):
        table.add(each, read_at)


@pytest.mark.parametrize(
    ("every", "phase", "jitter"),
    [
        (60, 0, (0, 0.4)),
        (60, 0, (-3, 3)),
        (300, 120, (0, 0)),
        (3600, 1, (0, 0)),
        (0.1, 0, (0, 0.004)),
    ],
)
def test_each_reading_gets_its_own_tick_whatever_the_jitter(every, phase, jitter):
    chance, first = random.Random(0), -START % 3600 + phase
    times = [first + every * at for at in range(100)]
    rows = rows_of([(t + chance.uniform(*jitter), "", "v", at) for at, t in enumerate(times)])
    assert [time for _, time, _ in rows] == pytest.approx(times, abs=1e-5)
    assert column(rows) == list(range(100))


def test_each_key_has_its_own_cadence_and_columns():
    fast = [(t, "a", "x", 1) for t in range(0, 6000, 10)]
    slow = [(t, "b", "y", 2) for t in range(0, 6000, 60)]
    rows = rows_of(fast + slow)
    assert rows == [("a", t, {"x": 1}) for t, *_ in fast] + [("b", t, {"y": 2}) for t, *_ in slow]


def test_a_longer_tick_averages_on_round_times():
    first = -START % 300
    rows = rows_of([(first + 60 * at, "", "v", at) for at in range(50)], every="5m")
    assert rows == [("", first + 300 * at, {"v": 5 * at + 2}) for at in range(10)]


def test_the_mean_of_equal_values_is_that_value():
    assert set(column(rows_of(series([0.1] * 99, every=20), every="1m"))) == {0.1}


def test_a_counter_is_a_rate_across_a_reset_and_a_gap():
    totals = [(0, 600), (60, 1200), (120, 1800), (300, 3600), (360, 600), (420, 500), (480, 1100)]
    rows = rows_of([(t, "", "v", total) for t, total in totals], "counter")
    assert [(time, values["v"]) for _, time, values in rows] == [
        (t, 10) for t in (60, 120, 300, 360, 480)
    ]


def test_a_counter_is_told_from_a_gauge_by_its_values():
    chance = random.Random(0)
    noise = [chance.gauss(50, 1) for _ in range(100)]
    samples = series(range(0, 6000, 60), name="total") + series(noise) + series([7] * 100, name="c")
    rows = rows_of(samples, "auto")
    assert column(rows, "total") == [None] + [1] * 99
    assert (column(rows), column(rows, "c")) == (noise, [7] * 100)


@pytest.mark.parametrize("kind", ["counter", "auto"])
def test_a_meter_that_reads_zero_once_has_not_restarted(kind):
    readings = [0 if at == 70 else 90_000 + 60 * at for at in range(100)]
    assert set(column(rows_of(series(readings), kind))) == {1}


def test_a_heap_that_is_collected_is_no_counter():
    heap = [400 + 15 * (at % 40) for at in range(400)]
    assert column(rows_of(series(heap), "auto"))[-200:] == heap[-200:]


def test_a_wrong_guess_is_mended_and_the_column_begins_anew():
    steady = series([1] * 120, name="other")
    warming = rows_of(steady + series([*range(60), *range(58, -2, -1)]), "auto")
    assert column(warming) == [None] + [1 / 60] * 59 + ["absent", *range(57, -2, -1)]
    waking = rows_of(steady + series([0] * 40 + list(range(1, 81))), "auto")
    assert column(waking) == [0] * 40 + list(range(1, 32)) + ["absent"] + [1 / 60] * 48


def test_a_histograms_mean_is_that_of_the_ticks_own_observations():
    sums = block_of(series([10, 40, 40, 140], name="wait.mean{q=a}"), "mean")
    counts = block_of(series([1, 4, 4, 6], name="wait.count{q=a}"), "counter")
    rows = plain(rows_by_key([sums, counts], Shaping()))
    assert column(rows, "wait.mean{q=a}") == [10, None, 50]


def test_angles_wrap_about_their_centre():
    assert column(rows_of(series([350, 10, 359, 1] * 20), "angle")) == [-10, 10, -1, 1] * 20
    assert column(rows_of(series([170, 190] * 20), "angle")) == [170, 190] * 20


def test_columns_come_and_go():
    day = 86_400
    samples = [(t, "", "b", 1) for t in range(0, 20 * day, 3600)]
    samples += [(t, "", "old", 2) for t in range(0, 2 * day, 3600)]
    samples += [(t, "", "a", 3) for t in range(15 * day, 20 * day, 3600)]
    rows = [values for _, _, values in rows_of(samples)]
    assert (rows[0], rows[100]) == ({"b": 1, "old": 2}, {"b": 1, "old": None})
    assert list(rows[-1].items()) == [("b", 1), ("a", 3)]


def test_a_label_that_is_always_new_does_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(key_columns, "MAX_COLUMNS", 20)
    monkeypatch.setattr(ticks, "_MOST_NAMES", 600)
    table, rows = TickTable("", Timing.of(Shaping(every="1m"))), []
    for at in range(0, 3000, 10):
        add(table, [(60 * t, "", name, 1) for t in range(at, at + 10) for name in ("v", f"id{t}")])
        rows += table.close(NOW)
    assert max(len(each.columns) for each in rows) == 20
    assert set(column(plain(rows))) == {1}
    assert {each.reason for each in table.rejections} == {"column_limit"}
    assert table.nbytes < 150_000


@pytest.mark.parametrize("stray", [-START, 73 * YEAR])
@pytest.mark.parametrize("place", [0, 50])
def test_a_record_from_1970_or_2099_closes_nothing(stray, place):
    samples, rejected = series(range(100)), []
    wanted = rows_of(samples)
    samples.insert(place, (stray, "", "v", 5))
    assert rows_of(samples, rejected=rejected) == wanted
    table, rows = TickTable("", Timing.of(Shaping())), []
    for sample in samples:
        add(table, [sample])
        rows += table.close(NOW)
    assert plain(rows + table.close_all(NOW)) == wanted
    assert len(rejected) == len(table.rejections) == 1


def test_a_record_from_tomorrow_closes_nothing():
    table = TickTable("", Timing.of(Shaping()))
    add(table, [*series(range(100)), (86_400, "", "v", 5)])
    assert len(plain(table.close(NOW))) == 99


@pytest.mark.parametrize(
    ("ahead", "every_nth", "in_a_row"), [(86_400, 20, 1), (86_400, 150, 3), (30 * 86_400, 150, 9)]
)
def test_a_clock_that_is_ahead_for_a_while_makes_nothing_late(ahead, every_nth, in_a_row):
    table, rows = TickTable("", Timing.of(Shaping())), []
    for at in range(300):
        is_stray = at > 50 and at % every_nth < in_a_row
        add(table, [(60 * at + ahead * is_stray, "", "v", at)])
        rows += table.close(NOW)
    assert "late" not in {each.reason for each in table.rejections}
    assert column(plain(rows))[-1] == 298


@pytest.mark.parametrize("first", [series([0]), [*series(range(100)), (86_400, "", "v", 5)]])
def test_the_end_of_a_run_settles_nothing_that_a_later_one_would_regret(first):
    table = TickTable("", Timing.of(Shaping()))
    add(table, first)
    rows = table.close_all(NOW, more_may_come=True)
    add(table, series(range(200))[min(len(first), 100) :])
    rows += table.close_all(NOW, more_may_come=True)
    assert (plain(rows), table.rejections) == (rows_of(series(range(200))), [])


def test_a_crash_loop_leaves_a_counter_a_counter():
    rows = rows_of(series([*range(60, 6000, 60), 60, 55, *range(115, 3000, 60)]), "auto")
    assert set(column(rows)) == {1}


def test_most_samples_set_the_cadence():
    hourly = [*series([1] * 10, 3600, "a"), *series([1] * 10, 3600, "b")]
    assert column(rows_of(hourly + series(range(600)))) == list(range(600))


def test_a_tick_waits_for_the_watermark_and_the_grace_and_then_samples_are_late():
    table = TickTable("", Timing.of(Shaping(grace="2m")))
    add(table, series(range(100)), read_at=5.0)
    assert table.close(NOW, heard_by=4.0) == []
    assert len(plain(table.close(NOW, watermark=(START + 3000) * 10**6))) == 48
    add(table, [(47 * 60, "", "v", 0), (48 * 60, "", "v", 50)])
    assert [each.reason for each in table.rejections] == ["late"]
    assert column(plain(table.close(NOW))) == [49, *range(49, 97)]
    assert column(plain(table.close(NOW, quiet=150 * 10**6))) == [97, 98, 99]


def test_the_open_ticks_have_a_limit(monkeypatch):
    monkeypatch.setattr(ticks, "MAX_OPEN_TICKS", 50)
    table = TickTable("", Timing.of(Shaping()))
    for sample in series(range(60)):
        add(table, [sample])
    assert [each.reason for each in table.rejections] == ["tick_limit"] * 9


def awkward_samples(chance):
    samples, total = [], 0
    for at in range(400):
        total = 0 if chance.random() < 0.01 else total + chance.randrange(100)
        values = {"g": chance.random(), "total": total, "ramp": min(at, 300 - at)}
        values |= {"late": at} if at > 150 else {}
        values |= {"waking": max(at - 60, 0), f"job{at // 90}": 1}
        for name, value in values.items():
            for _ in range(chance.choice([0, 1, 1, 1, 1, 1, 2]) if name == "g" else 1):
                samples.append((10 * at + chance.uniform(-1, 1), "", name, value))
    return samples


@pytest.mark.parametrize("seed", range(8))
def test_rows_depend_on_neither_order_nor_batches_nor_restores(seed):
    chance = random.Random(seed)
    samples = awkward_samples(chance)
    wanted = rows_of(samples, "auto")
    samples.sort(key=lambda each: each[0] + chance.uniform(0, 25))
    table, rows = TickTable("", Timing.of(Shaping())), []
    while samples:
        count = chance.choice([1, 5, 50, 400])
        add(table, samples[:count], "auto")
        del samples[:count]
        rows += table.close(NOW)
        assert not table.rejections
        if chance.random() < 0.3:
            pieces = {n: each() if callable(each) else each for n, each in table.pieces().items()}
            table = TickTable("", Timing.of(Shaping()))
            table.restore(pieces)
    found = plain(rows + table.close_all(NOW))
    assert found == wanted
    assert [list(row[2]) for row in found] == [list(row[2]) for row in wanted]


def test_one_series_after_another_is_sorted_through_a_file(monkeypatch):
    samples = [(60 * at, key, name, at) for key in "ab" for name in "xyz" for at in range(2000)]
    wanted = rows_of(samples)
    monkeypatch.setattr(ordering, "RUN_SAMPLES", 1500)
    monkeypatch.setattr(ordering, "_LEAST_READ", 64)
    blocks, rejected = (block_of(samples[at : at + 700]) for at in range(0, 12_000, 700)), []
    assert plain(rows_by_key(blocks, Shaping(), True, rejected)) == wanted
    assert (len(wanted), rejected) == (4000, [])


@pytest.mark.parametrize("every", ["0", "soon", "-1s", "5 parsecs"])
def test_a_tick_needs_a_length(every):
    with pytest.raises(SettingsError, match="--every"):
        Timing.of(Shaping(every=every))
