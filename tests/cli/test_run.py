"""`run`, `score` and `simulate` on files and standard streams."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from unittest.mock import patch

import msgpack
import numpy as np
import pytest

from rfm_stream import Curves, Result
from tests.support.cli import json_lines, results, rfm, write_csv
from tests.support.data import TASKS, expected, numbers, rows_of
from tests.support.forked import Forked

ROWS = rows_of(count=3200)


@pytest.fixture
def file(tmp_path):
    return write_csv(tmp_path / "rows.csv", ROWS)


def at_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    with patch.dict(os.environ, COLUMNS="120", NO_COLOR="1", TERM="dumb"):
        process = Forked(list(map(str, arguments)), [0, theirs, 2])
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while data := os.read(ours, 65536):
            shown += data
    os.close(ours)
    assert process.wait() == 0
    return shown.decode()


def test_a_file_prints_its_final_result_and_each_prints_all(file, daemons):
    run = daemons.run("run", file)
    assert [numbers(each) for each in run.results] == [expected(ROWS, 1000)]
    assert "3,200 records read, 3 windows fused, 200 rows waiting" in run.log
    each = daemons.run("run", file, "--each").results
    assert [numbers(one) for one in each] == [
        expected(ROWS[:end], 1000) for end in (1000, 2000, 3000)
    ]


def test_standard_input(file):
    assert numbers(results("-", stdin=file.read_text())[-1]) == expected(ROWS, 1000)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_pipe_is_live_and_a_signal_stops_it_cleanly(number, file, daemons):
    daemon = daemons.start("run", "-", forked=False)
    daemon.process.stdin.write(file.read_bytes())
    daemon.process.stdin.flush()
    daemon.wait_for(lambda: daemon.results and daemon.results[-1]["sequence"] == 3)
    daemon.stop(number)
    assert "200 rows waiting" in daemon.log


def test_a_reader_that_leaves_early_is_no_error(file, daemons):
    daemon = daemons.start("run", file, "--each", "--window", 20, stdout=subprocess.PIPE)
    assert json.loads(daemon.process.stdout.readline())["sequence"] == 1
    daemon.process.stdout.close()
    daemon.ended()


def test_a_short_file_is_one_short_window(tmp_path, daemons):
    short = write_csv(tmp_path / "short.csv", ROWS[:80])
    run = daemons.run("run", short, "--outliers", tmp_path / "outliers")
    assert numbers(run.results[0]) == expected(ROWS[:80], 1000)
    far = np.flatnonzero(np.linalg.norm(ROWS[:80], axis=1) > 20) + 2
    assert {each["position"] for each in json_lines((tmp_path / "outliers").read_text())} >= {*far}
    assert "too few" in daemons.error_of("run", write_csv(short, ROWS[:2]), code=1)


def test_a_result_for_each_key_and_scores_against_them(tmp_path, daemons):
    file, model = tmp_path / "keyed.jsonl", tmp_path / "model"
    daemons.run("simulate", "--to", file, "--rows", 3200, "--keys", 2)
    daemons.run("run", file, "--key", "sensor", "--window", 200, "--each", "--to", model)
    last = {each["key"]: numbers(each) for each in json_lines(model.read_text())}
    assert last == {"s0": expected(ROWS[::2], 200), "s1": expected(ROWS[1::2], 200)}
    lines = daemons.run("score", file, "--model", model, "--key", "sensor").results
    assert [line["distance"] for line in lines[1::2]] == Result.from_dict(last["s1"]).score(
        ROWS[1::2]
    ).distance.tolist()
    assert "--key" in daemons.error_of("score", file, "--model", model, code=2)


@pytest.mark.parametrize(("task", "form"), [*zip(TASKS, ["json", "msgpack"] * 2, strict=True)])
def test_score_gives_what_the_library_gives(task, form, tmp_path, daemons):
    model_name, settings, flags = TASKS[task]
    rows, model = rows_of(model_name, 1200), tmp_path / "model"
    file = write_csv(
        tmp_path / "rows.csv", [*rows[:500].tolist(), ["?"] * rows.shape[1], *rows[500:].tolist()]
    )
    daemons.run(
        "run", file, "--task", task, *flags, "--window", 300, "--to", model, "--to-format", form
    )
    lines = daemons.run("score", file, "--model", model).results
    scores = Result.from_dict(expected(rows, 300, task=settings)).score(rows)
    assert [line["row"] for line in lines] == [*range(1, 501), *range(502, 1202)]
    assert [line["distance"] for line in lines] == pytest.approx(
        scores.distance.tolist(), rel=1e-12
    )
    assert [line["outlier"] for line in lines] == scores.outlier.tolist()
    if task == "clusters":
        assert {line["cluster"] for line in lines} == {0, 1, 2, None}
    shown = at_a_terminal("run", file, "--task", task, *flags, "--window", 300)
    assert f"{task}: 1,200 rows in 4 windows" in shown


def test_a_rejected_value_drops_its_whole_curve(tmp_path, daemons):
    curves, model, letters = rows_of("curves", 201), tmp_path / "model", tmp_path / "letters"
    values = [[at, value] for at, value in enumerate(curves.ravel().tolist())]
    values[45][1] = "n/a"
    file = write_csv(tmp_path / "series.csv", values, ["time", "value"])
    flags = "--task", "curves", "--curve-length", 20, "--window", 100
    assert "--columns" in daemons.error_of("run", file, *flags, "--columns", "time,value", code=2)
    daemons.run("run", file, *flags, "--to", model, "--dead-letters", letters)
    assert (
        json.loads(model.read_text())["mean"]
        == expected(np.delete(curves, 2, 0), 100, task=Curves())["mean"]
    )
    assert [(each["position"], each["reason"]) for each in json_lines(letters.read_text())][1:] == [
        (None, "broken_curve")
    ]
    lines = daemons.run("score", file, "--model", model).results
    assert [line["row"] for line in lines] == [1, 2, *range(4, 202)]


def test_bad_lines_are_named_but_not_without_end(tmp_path, daemons):
    rows = ROWS.tolist()
    for at in range(100, 3200, 10):
        rows[at][2] = "oops"
    run = daemons.run(
        "run", write_csv(tmp_path / "bad.csv", rows), "--dead-letters", tmp_path / "dead"
    )
    assert "rejected line 102 (not_a_number)" in run.log
    assert (run.log.count("warning: rejected"), "310 rejected" in run.log) == (10, True)
    letters = json_lines((tmp_path / "dead").read_text())
    assert [each["text"].strip() for each in letters] == [
        ",".join(map(str, row)) for row in rows[100::10]
    ]


def test_names_stay_text_at_a_terminal_and_in_logs(tmp_path, daemons):
    hostile = "[bold]x[/]\x1b[2J\nerror: y"
    file = tmp_path / "rows.jsonl"
    file.write_text(
        "".join(
            json.dumps({"id": hostile, hostile: a, "b": b}) + "\n"
            for a, b in ROWS[:300, :2].tolist()
        )
    )
    shown = at_a_terminal("run", file, "--key", "id")
    assert "of [bold]x[/]\\x1b[2J\\nerror: y" in shown
    assert "\x1b" not in shown
    log = daemons.run("run", file, "--key", "id", "--log-format", "json").log
    assert {line["level"] for line in json_lines(log)} == {"info"}


def test_flags_beat_variables_which_beat_the_file(file, tmp_path, daemons, monkeypatch):
    config = tmp_path / "job.toml"
    config.write_text(
        f'source = "{file}"\nwindow = 100\nstore = 3\n'
        'columns = ["x2", "x1"]\nuntil-end = true\nTask = "location"\n'
    )
    monkeypatch.setenv("RFM_WINDOW", "200")
    monkeypatch.setenv("RFM_STORE", "4")
    (result,) = daemons.run("run", "--config", config, "--store", 5).results
    assert [result[name] for name in ("task", "columns", "window", "stored")] == [
        "location",
        ["x2", "x1"],
        200,
        5,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_as_windows_saves_it(encoding, file, tmp_path, daemons):
    (tmp_path / "job.toml").write_bytes('# café\r\nwindow = 400\r\njob = "né"\r\n'.encode(encoding))
    (result,) = daemons.run("run", file, "--config", tmp_path / "job.toml").results
    assert (result["window"], result["job"]) == (400, "né")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--window", "ten"], "--window must be a whole number from 1"),
        (["--window", 3], "needs at least"),
        (["--interval", "nan"], "--interval must be a number"),
        (["--widnow", 3], "No such option"),
        (["--task", "cluster"], "choose from"),
        (["--clusters", 3], "use --task clusters"),
        (["--task", "clusters", "--fusion", "deepest"], "--fusion is no option"),
        (["--columns", "x1,nope"], "nope"),
        (["--key", "@key"], "is for Kafka"),
        (["--to", "ftp://host/file"], "no connector"),
        (["--config", "absent.toml"], "No such file"),
        (["--to-format", "xml"], "one of json, msgpack"),
    ],
)
def test_a_wrong_setting_exits_with_2_and_its_cause(flags, cause, file, daemons):
    assert cause in daemons.error_of("run", file, *flags, code=2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("windw = 5", "did you mean window"),
        ("[run]", "top level"),
        ("window =", "line 1"),
        ("window\xa0= 5", "non-breaking"),
    ],
)
def test_a_wrong_settings_file(text, cause, file, tmp_path, daemons):
    (tmp_path / "job.toml").write_text(text + "\n")
    assert cause in daemons.error_of("run", file, "--config", tmp_path / "job.toml", code=2)


def test_a_failed_run_destroys_nothing(file, tmp_path, daemons):
    model, text = tmp_path / "model", file.read_text()
    model.write_text("precious")
    assert "No such file" in daemons.error_of("run", tmp_path / "absent", "--to", model, code=1)
    daemons.error_of("run", file, "--to", model, "--window", 2, code=2)
    assert "is the source" in daemons.error_of("run", file, "--to", file, code=2)
    assert "not a saved result" in daemons.error_of("score", file, "--model", model, code=1)
    daemons.error_of("score", file, "--model", model, "--to", f"{tmp_path}/./model", code=2)
    assert "No space left" in daemons.error_of("run", file, "--to", "/dev/full", code=1)
    assert (model.read_text(), file.read_text()) == ("precious", text)


def test_simulate_writes_each_format(tmp_path, daemons):
    for name in ("rows.csv", "rows.msgpack"):
        daemons.run("simulate", "clusters", "--rows", 50, "--to", tmp_path / name)
    rows = rows_of("clusters", 50)
    assert (np.loadtxt(tmp_path / "rows.csv", delimiter=",", skiprows=1) == rows).all()
    with (tmp_path / "rows.msgpack").open("rb") as packed:
        assert [[each["x"], each["y"]] for each in msgpack.Unpacker(packed)] == rows.tolist()


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rfm_stream", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--window" in done.stdout
    assert not {"numba", "numpy", "pyarrow"} & set(done.stderr.split())
    assert rfm("--version").stdout.startswith("rfm-stream ")
