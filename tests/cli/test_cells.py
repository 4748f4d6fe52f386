"""Missing and bad cells, and the notes on them, from the command line."""

import numpy as np
import pytest

from tests.support.cli import json_lines, write_csv

NAMES = ["inlet", "core", "outlet"]


def probes(count=6000, seed=0):
    random = np.random.default_rng(seed)
    return 80 + 0.8 * random.normal(size=(count, 1)) + 0.6 * random.normal(size=(count, 3))


def run(daemons, tmp_path, rows, *flags):
    """The last result, the outliers by their row, and the log."""
    cells = [["" if np.isnan(value) else value for value in row] for row in rows.tolist()]
    file, flagged = write_csv(tmp_path / "rows.csv", cells, NAMES), tmp_path / "outliers.jsonl"
    done = daemons.run("run", file, "--window", 200, "--outliers", flagged, *flags)
    outliers = {each["position"] - 2: each for each in json_lines(flagged.read_text())}
    return done.results[-1], outliers, done.log


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--store", 8),
        ("--estimator", "cellwise"),
        ("--task", "location"),
        ("--task", "curves"),
        ("--task", "clusters", "--clusters", 1),
    ],
    ids=str,
)
def test_after_a_probe_dies_every_spike_on_another_is_flagged_and_named(daemons, tmp_path, flags):
    rows, spikes = probes(), np.arange(2110, 6000, 97)
    rows[2090:, 0] = np.nan
    rows[spikes, 1] += 10
    result, outliers, log = run(daemons, tmp_path, rows, "--missing", "keep", *flags)
    assert outliers.keys() >= set(spikes) and len(outliers) < len(spikes) + 25
    for spike in spikes:
        cell = outliers[spike]["cells"][0]
        assert (cell["name"], cell["value"]) == ("core", rows[spike, 1])
        assert cell["expected"] == pytest.approx(rows[spike, 1] - 10, abs=4)
    assert result["completeness"][1:] == [1, 1]
    assert result["completeness"][0] == pytest.approx(0 if "--store" in flags else 2090 / 6000)
    assert "--sensitivity" not in log


def test_an_error_code_that_is_the_baseline_gets_a_note_that_mends_it(daemons, tmp_path):
    rows = probes()
    rows[np.random.default_rng(1).random(len(rows)) < 0.7, 2] = -200
    result, outliers, log = run(daemons, tmp_path, rows)
    (advice,) = (note for note in result["notes"] if note.startswith("the baseline is -200"))
    (flood,) = (note for note in result["notes"] if "--sensitivity" in note)
    assert "in outlet:" in advice and "most of all for outlet." in flood
    assert len(outliers) / len(rows) == pytest.approx(0.3, abs=0.03)
    assert log.count("window after window") == 1 and "most of all for outlet." in log

    result, outliers, log = run(daemons, tmp_path, rows, *advice.partition(" use ")[2].split())
    assert result["notes"] == [] and len(outliers) < 25 and "--sensitivity" not in log
    assert result["location"] == pytest.approx([80, 80, 80], abs=0.1)


def test_a_burst_is_no_flood(daemons, tmp_path):
    rows = probes()
    rows[4000:4800] += 30
    result, outliers, log = run(daemons, tmp_path, rows)
    assert len(outliers) >= 800 and result["notes"] == [] and "--sensitivity" not in log
