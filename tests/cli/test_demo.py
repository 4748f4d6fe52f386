import os
import pty
import re
import subprocess

import numpy as np
import pytest

from tests.support.cli import COMMAND, error_of, rfm


@pytest.mark.parametrize("task", ["scatter", "location", "curves", "clusters"])
def test_the_robust_estimate_holds_where_the_classical_one_breaks(task):
    output = rfm("demo", "--task", task, "--seconds", 0).stdout
    lines = [line for line in output.splitlines() if re.search(r"\d\.\d\d$", line)]
    truth, *figures = np.array([line.split()[-6:] for line in lines], float)
    errors = np.abs(figures - truth) / np.maximum(truth, 1)
    assert errors[:, :3].max() < 0.1
    assert errors[0, 3:].max() < 0.1 < 0.5 < errors[-1, 3:].max()
    assert "clean" in lines[1] and "burst" in output
    assert re.search(r"Of 120 windows, [1-9]\d were outlying", output)
    assert "\x1b" not in output and max(map(len, output.splitlines())) < 80


def test_it_leads_with_the_planted_incidents():
    demo = rfm("demo", "--seconds", 0)
    output = demo.stdout
    assert "raised 5 of the 5 planted faults" in output.partition("rfm-stream run:")[0]
    assert re.search(r"sticks\n.*opened  web-4 .*\n    temperature is", output)
    assert "the truth" in output and "warning" not in demo.stderr


def test_a_terminal_gets_the_same_figures_in_colour():
    ours, theirs = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    command = [*COMMAND, "demo", "--task", "scatter", "--seconds", "0.5"]
    with subprocess.Popen(command, stdout=theirs, env=environment | {"TERM": "xterm"}):
        os.close(theirs)
        shown = ""
        while "run FILE.csv" not in shown:
            shown += os.read(ours, 4096).decode()
    os.close(ours)
    assert "\x1b[31m" in shown
    plain = re.sub(r"\x1b\[\d*m|\r", "", shown)
    assert plain.split() == rfm("demo", "--task", "scatter", "--seconds", 0).stdout.split()


def test_it_ends_when_its_reader_has_had_enough(daemons):
    demo = daemons.start("demo", "--seconds", 5, stdout=subprocess.PIPE)
    assert any(b"No threshold" in line for line in demo.process.stdout)
    demo.process.stdout.close()
    demo.ended()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--task", "means"], "choose from scatter"),
        (["--seconds", "nan"], "from 0 to 3600"),
        (["--http", "here"], "PORT or HOST:PORT"),
    ],
)
def test_wrong_settings(arguments, message):
    assert message in error_of("demo", *arguments, code=2)
