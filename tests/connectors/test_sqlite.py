"""A state file: from one file to the next, and when something happens to it."""

import sqlite3
import subprocess
from functools import partial

import numpy as np
import pytest

from tests.support import faults
from tests.support.cli import COMMAND, json_lines, write_csv
from tests.support.data import expected, numbers, rows_of

ROWS = rows_of(count=6300)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "job.state"


@pytest.fixture
def feed(daemons, tmp_path, state):
    def run(rows, *flags, file="rows.csv", **options):
        path = write_csv(tmp_path / file, rows)
        return daemons.run("run", path, "--window", 200, "--state", state, *flags, **options)

    return run


def test_tomorrows_file_continues_todays(feed):
    assert feed(ROWS[:150]).results == []
    feed(ROWS[150:2050])  # replaced under the same name
    feed(ROWS[150:2050], file="renamed.csv")
    feed(ROWS[150:4010])  # grown
    feed(ROWS[4010:], file="tomorrow.csv")
    assert numbers(feed(ROWS[:150]).results[0]) == expected(ROWS, 200)


def test_a_result_file_is_added_to_but_never_with_a_duplicate(feed, tmp_path):
    for end in (2000, 2000, 4000):
        feed(ROWS[:end], "--to", tmp_path / "results")
    assert [each["sequence"] for each in json_lines((tmp_path / "results").read_text())] == [10, 20]


@pytest.mark.parametrize(
    "flags",
    [
        ("--window", 100),
        ("--task", "location"),
        ("--estimator", "mest"),
        ("--columns", "x1,x2"),
        ("--key", "x1"),
    ],
)
def test_a_misfit_is_refused_by_name(feed, flags):
    feed(ROWS[:1000])
    assert f"this run has {flags[0]} {flags[1]}" in feed(ROWS, *flags, code=2).log


def test_settings_that_cannot_work_are_not_kept(feed):
    feed(ROWS, "--window", 2, code=2)
    assert numbers(feed(ROWS).results[0]) == expected(ROWS, 200)


def test_the_rule_and_the_store_may_change(feed):
    from rfm_stream import Scatter

    feed(ROWS[:3000])
    shrunk = feed(ROWS[:4000], "--store", 8, "--fusion", "deepest").results[0]
    assert numbers(shrunk) == expected(ROWS[:4000], 200, 8, Scatter(fusion="deepest"))
    assert numbers(feed(ROWS, "--store", 50).results[0]) == expected(ROWS, 200, 8 + 11)


def test_a_full_disk_leaves_the_last_checkpoint(feed, state):
    feed(ROWS[:1000])
    full = partial(faults.limit_file_size, 12_000)
    assert "last checkpoint is intact" in feed(ROWS, prepare=full, code=1).log
    assert numbers(feed(ROWS).results[0]) == expected(ROWS, 200)


def test_two_runs_cannot_share_it(feed, daemons, state):
    first = daemons.start("run", "-", "--window", 200, "--state", state)
    first.process.stdin.write(write_csv(state.with_name("in"), ROWS[:1000]).read_bytes())
    first.process.stdin.flush()
    first.wait_for(lambda: first.results and first.results[-1]["sequence"] == 5)
    assert "in use by another run" in feed(ROWS[1000:], code=1).log
    first.stop()
    assert numbers(feed(ROWS[1000:]).results[0]) == expected(ROWS, 200)


def test_damage_is_reported_or_harmless_and_the_file_is_left_alone(feed, daemons, state):
    feed(ROWS)
    whole, chance, codes = state.read_bytes(), np.random.default_rng(0), set()
    flips = [
        bytes([whole[at] ^ 0x55]).join([whole[:at], whole[at + 1 :]])
        for at in chance.integers(100, len(whole), 8)
    ]
    for damaged in (whole[: len(whole) // 2], b"hello" * 100, *flips):
        state.write_bytes(damaged)
        run = daemons.start("run", state.with_name("rows.csv"), "--window", 200, "--state", state)
        codes.add(run.process.wait())
        if run.process.poll():
            assert "is damaged" in run.log.splitlines()[-1]
            assert state.read_bytes() == damaged
        else:
            assert numbers(run.results[0]) == expected(ROWS, 200)
    assert 1 in codes


def test_another_database_and_a_newer_format_are_refused(feed, state):
    feed(ROWS[:1000])
    for change, cause in (
        ("user_version = 2", "upgrade"),
        ("application_id = 5", "another program"),
    ):
        database = sqlite3.connect(state)
        database.execute(f"PRAGMA {change}")
        database.close()
        assert cause in feed(ROWS, code=1).log


def test_status_and_reset(feed, daemons, state):
    feed([*ROWS[:1050].tolist(), ["oops"] * 5])
    (status,) = daemons.run("status", "--state", state).results
    assert [status[name] for name in ("records", "fused", "waiting", "rejected")] == [
        1051,
        1000,
        50,
        1,
    ]
    daemons.run("reset", "--state", state, "--yes")
    assert numbers(feed(ROWS, "--window", 300).results[0]) == expected(ROWS, 300)
    assert "no state file" in daemons.error_of("status", "--state", state.with_name("no"), code=1)


def test_a_sink_that_lacks_the_stored_result_gets_it(feed, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    second.write_text("{}\n")
    feed(ROWS)
    for _ in range(2):
        first.unlink(missing_ok=True)
        feed(ROWS, "--to", first)
        assert len(json_lines(first.read_text())) == 1
    feed(ROWS, "--to", second)
    assert len(json_lines(second.read_text())) == 2


def test_a_redirected_file_is_not_read_twice(tmp_path, state):
    file = write_csv(tmp_path / "rows.csv", ROWS)
    for _ in range(2):
        with file.open() as rows:
            output = subprocess.check_output([*COMMAND, "run", "-", "--state", state], stdin=rows)
    assert json_lines(output.decode())[0]["records"] == 6000


def test_a_state_address_that_keeps_nothing_is_refused(daemons, tmp_path, state):
    command = "run", write_csv(tmp_path / "rows.csv", ROWS), "--state", f"file://{state}"
    assert "--state takes the path" in daemons.error_of(*command, code=2)
