"""`rfm-stream inspect`, as a user runs it."""

import json
import shlex
import subprocess
import sys

import pytest

from tests.support.cli import json_lines
from tests.telemetry import plant
from tests.telemetry.helpers import assert_is_the_plant, series_of_rows
from tests.telemetry.plant import START, iso

ROWS = plant.readings(40)


@pytest.fixture
def inspect(daemons, tmp_path):
    def run(*arguments):
        daemons.run("inspect", *arguments)
        return (tmp_path / f"daemon-{len(daemons.started) - 1}.out").read_text()

    return run


@pytest.mark.parametrize("name", plant.SHAPES)
def test_rows_of_a_file(name, inspect, tmp_path):
    rows = json_lines(inspect("--rows", plant.write(tmp_path, name, ROWS)))
    assert [row["time"] for row in rows] == [iso(t) for t, _, _ in ROWS]
    assert_is_the_plant(series_of_rows(rows), ROWS)


@pytest.fixture
def network(tmp_path):
    """A counter, a gap of ten minutes, a broken line, and names that differ at their end."""
    long = "/srv/" + "x" * 150
    lines = [
        f"{series} {START + 60 * n}\n"
        for n in (*range(40), *range(50, 60))
        for series in (
            f"net,host=a bytes_recv={600 * n}i",
            f"disk,host=a,path={long}1 used={n % 3}",
            f"disk,host=a,path={long}2 used=7",
        )
    ]
    (tmp_path / "net.txt").write_text("".join([*lines, "oops\n"]))
    return tmp_path / "net.txt"


def test_findings(inspect, network):
    found = json.loads(inspect("--json", network))
    assert (found["format"], found["key"], found["whole"]) == ("influx", ["tags.host"], True)
    assert (found["records"], found["samples"]) == (151, 150)
    assert [(x["reason"], x["first"][:8]) for x in found["rejected"]] == [
        ("unreadable", "line 151")
    ]
    (key,) = found["keys"]
    assert (key["rows"], key["every"], key["gaps"], key["longest_gap"]) == (50, 60, 1, 660)
    rate = found["columns"][-1]
    assert (rate["name"], rate["kind"], rate["low"], rate["high"]) == (
        "net.bytes_recv",
        "counter",
        10,
        10,
    )


def test_the_text_has_whole_names_and_options_that_give_the_same_rows(inspect, network, tmp_path):
    text = inspect(network)
    assert "x1}" in text
    assert "x2}" in text
    assert "counter, as a rate a second" in text
    flags, toml = text.split("To pin this, give:")[1].split("or in the file of --config:")
    assert shlex.split(flags) == shlex.split(
        "--time timestamp --every 1m --key tags.host --counters net.bytes_recv"
    )
    (tmp_path / "job.toml").write_text(toml)
    rows = inspect("--rows", network)
    assert inspect("--rows", network, *shlex.split(flags)) == rows
    assert inspect("--rows", network, "--config", tmp_path / "job.toml") == rows


def test_rows_with_an_empty_cell_can_be_dropped(inspect, network):
    kept = json_lines(inspect("--rows", network))
    complete = [row for row in kept if None not in row["values"].values()]
    assert kept[0]["values"]["net.bytes_recv"] is None
    assert json_lines(inspect("--rows", network, "--missing", "reject")) == complete


def test_a_date_in_doubt_is_refused_with_the_way_to_settle_it(inspect, daemons, tmp_path):
    file = tmp_path / "day.csv"
    file.write_text("time,temp\n03/04/2026 10:00,1.5\n03/04/2026 10:01,2.5\n")
    assert "--date-order dmy or mdy" in daemons.error_of("inspect", file, code=2)
    rows = inspect("--rows", file, "--date-order", "dmy", "--timezone", "Europe/Paris")
    assert json_lines(rows)[0] == {
        "time": "2026-04-03T08:00:00Z",
        "key": None,
        "values": {"temp": 1.5},
    }


def test_it_loads_no_compiler(tmp_path):
    file = plant.write(tmp_path, "telegraf.jsonl", plant.readings(600))
    command = [sys.executable, "-X", "importtime", "-m", "rfm_stream", "inspect", file]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "oven.temp" in done.stdout
    assert "numba" not in done.stderr
