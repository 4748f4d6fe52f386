"""--changes publishes each change once, whatever stops the job in between."""

import numpy as np

from tests.support.cli import error_of, json_lines, rfm, write_csv
from tests.support.job import WINDOW, Job

MODES = "--task", "clusters", "--shape", "elliptical", "--centres", "on=9,9", "--centres", "off=0,0"


def changing_rows():
    rows = np.random.default_rng(0).normal(size=(90 * WINDOW, 2))
    rows[30 * WINDOW :, 1] += 3
    rows[60 * WINDOW :, 0] -= 3
    return rows


def test_a_file_that_grows_between_runs(tmp_path):
    rows = changing_rows()
    sink = tmp_path / "changes.jsonl"
    for end in (3300, 4000, 4000, 9000):
        file = write_csv(tmp_path / "rows.csv", rows[:end])
        rfm("run", file, "--window", WINDOW, "--state", tmp_path / "state", "--changes", sink)

    first, second = json_lines(sink.read_text())
    assert first == {"format": 1, "job": None, "key": None} | {
        "window": 30,
        "found_at": 36,
        "what": "location",
        "columns": ["x2"],
    }
    assert (second["window"], second["columns"]) == (60, ["x1"])


def test_a_job_of_samples_says_when_it_found_the_change(tmp_path):
    rows = np.column_stack([1_790_000_000 + 60 * np.arange(4000), changing_rows()[:4000]])
    file = write_csv(tmp_path / "rows.csv", rows, ["time", "a", "b"])
    done = rfm(
        "run", file, "--time", "time", "--window", WINDOW, "--changes", "-", "--to", "/dev/null"
    )
    (change,) = json_lines(done.stdout)
    assert (change["window"], change["columns"]) == (30, ["b"])
    assert change["time"].startswith("2026-09-24T03:52")
    assert "1 change of the baseline" in done.stderr


def test_a_kafka_job_of_named_ellipses_that_is_killed(kafka, daemons, tmp_path):
    rows = changing_rows()
    rows[::2] += 9
    job = Job(kafka, daemons, tmp_path)
    sink = kafka.create()
    flags = *MODES, "--changes", kafka.url(sink)
    client = {"group_instance_id": "only"}
    start = 0
    for end in (3400, 3700, 6700, 9000):
        daemon = job.start(*flags, client=client)
        job.send(rows[start:end])
        job.reach(daemon, end - WINDOW)
        daemon.kill()
        start = end
    job.reach(job.start(*flags, client=client), len(rows))

    (wanted,) = json_lines(
        rfm("run", write_csv(tmp_path / "rows.csv", rows), *MODES, "--window", WINDOW).stdout
    )
    result = kafka.latest(job.name)["0"]
    for name in ("names", "centres", "scatters", "standard_errors", "changes"):
        assert result[name] == wanted[name]
    assert result["names"] == ["on", "off"]
    assert [(each["key"], each["window"]) for each in kafka.documents(sink)] == [
        ("0", 30),
        ("0", 60),
    ]


def test_a_store_that_could_show_none_is_refused():
    assert "at least 16" in error_of("run", "-", "--store", 10, "--changes", "-", code=2)
