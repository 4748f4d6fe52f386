"""--store all and --shuffle cover a whole table, and a result says when it does not."""

import json

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from benchmarks.accuracy.models import unequal_ellipses
from rfm_stream import Result
from tests.support.cli import error_of, json_lines, results, rfm, write_csv


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 2))


def options_named(result):
    notes = " ".join(result["notes"])
    return [option for option in ("--store all", "--shuffle") if option in notes]


def test_windows_that_left_the_store_are_noted_and_all_keeps_them(tmp_path):
    rows = noise(33_000)
    rows[22_000:] += 30
    file = write_csv(tmp_path / "rows.csv", rows)

    [last] = results(file, "--window", 30, "--store", 300)
    assert last["location"] == pytest.approx([30, 30], abs=0.1)
    assert last["notes"][0] == (
        "the result covers the last 300 of 1,100 windows: --store all fuses them all"
    )

    [whole] = results(file, "--window", 30, "--store", "all")
    assert whole["stored"] == 1100
    assert whole["location"] == pytest.approx([0, 0], abs=0.1)
    assert options_named(whole) == ["--shuffle"]


def sorted_by_a_column():
    rows = noise(20_000)
    return rows[np.argsort(rows[:, 0])]


def four_partitions():
    return noise(20_000) + np.repeat([[0, 0], [0, 0], [2, 0], [0, 2]], 5000, axis=0)


@pytest.mark.parametrize("rows", [sorted_by_a_column(), four_partitions()])
def test_an_ordered_table_is_noted_and_shuffling_mends_it(tmp_path, rows):
    file = write_csv(tmp_path / "rows.csv", rows)
    [ordered] = results(file, "--window", 200)
    assert options_named(ordered) == ["--shuffle"]

    [shuffled] = results(file, "--window", 200, "--shuffle")
    assert options_named(shuffled) == []
    assert shuffled["location"] == pytest.approx(rows.mean(axis=0), abs=0.06)
    assert np.diag(shuffled["scatter"]) == pytest.approx(rows.var(axis=0), rel=0.1)
    assert results(file, "--window", 200, "--shuffle", "--workers", 1) == [shuffled]


def test_an_ordinary_file_has_no_note(tmp_path):
    [result] = results(write_csv(tmp_path / "rows.csv", noise(20_000)), "--window", 200)
    assert result["notes"] == []


def test_clusters_sorted_by_group(tmp_path):
    centres = np.array([[0, 0], [0, 20], [20, 0]])
    file = write_csv(tmp_path / "rows.csv", noise(30_000) + np.repeat(centres, 10_000, axis=0))
    job = file, "--task", "clusters", "--clusters", 3, "--window", 300
    assert options_named(results(*job)[0]) == ["--shuffle"]
    found = np.round(results(*job, "--shuffle")[0]["centres"])
    assert sorted(found.tolist()) == centres.tolist()


def test_shuffled_rows_keep_their_keys_and_bad_rows_their_lines(tmp_path):
    rows = noise(3000)
    lines = ["site,a,b"]
    lines += [f"{'xyz'[n // 1000]},{a + 10 * (n // 1000)},{b}" for n, (a, b) in enumerate(rows)]
    lines.insert(2000, "x,oops,1")
    file = tmp_path / "rows.csv"
    file.write_text("\n".join(lines))
    letters = tmp_path / "dead.jsonl"

    job = file, "--key", "site", "--window", 100, "--shuffle"
    found = results(*job, "--dead-letters", letters)
    summary = [(each["key"], each["records"], round(each["location"][0])) for each in found]
    assert summary == [("x", 1000, 0), ("y", 1000, 10), ("z", 1000, 20)]
    assert "2001" in letters.read_text()
    assert "--max-keys" in error_of("run", *job, "--max-keys", 2, code=1)


@pytest.mark.parametrize("option", ["--state", "--changes", "--outliers"])
def test_shuffle_refuses_what_needs_the_order(tmp_path, option):
    file = write_csv(tmp_path / "rows.csv", noise(100))
    assert option in error_of("run", file, "--shuffle", option, tmp_path / "other", code=2)


@pytest.mark.parametrize("flags", [["--shuffle"], ["--store", "all"]])
def test_a_source_without_an_end_is_refused(flags):
    assert "--until-end" in error_of("run", "-", *flags, stdin="1,2\n3,5\n" * 100, code=2)


@pytest.mark.parametrize("task", [[], ["--task", "clusters", "--clusters", 2]])
def test_scores_are_a_table_if_the_name_says_so(tmp_path, task):
    rows = noise(2000) + np.tile([[0, 0], [0, 0], [9, 9], [9, 9]], (500, 1))
    rows[7] = 500
    file = tmp_path / "rows.csv"
    pd.DataFrame({"site": ["-1", "=1+1"] * 1000, "a": rows[:, 0], "b": rows[:, 1]}).to_csv(
        file, index=False
    )
    model = tmp_path / "model.json"
    rfm("run", file, "--key", "site", "--window", 200, "--to", model, *task)
    job = "score", file, "--key", "site", "--model", model
    lines = json_lines(rfm(*job).stdout)
    assert lines[7]["outlier"]

    assert "suffix" not in rfm(*job, "--to", tmp_path / "scores.parquet").stderr
    assert pq.read_table(tmp_path / "scores.parquet").to_pylist() == lines

    rfm(*job, "--to", tmp_path / "scores.csv")
    as_text = {"-1": "-1", "=1+1": "'=1+1"}
    wanted = [line | {"key": as_text[line["key"]]} for line in lines]
    assert pyarrow.csv.read_csv(tmp_path / "scores.csv").to_pylist() == wanted


def test_a_table_of_scores_has_times_and_bad_cells(tmp_path):
    rows = noise(1000)
    rows[7, 1] = 500
    times = pd.date_range("2026-01-01", periods=1000, freq="min")
    file = tmp_path / "rows.csv"
    pd.DataFrame({"time": times, "a": rows[:, 0], "b": rows[:, 1]}).to_csv(file, index=False)
    reading = "--time", "time", "--every", "1m", "--missing", "keep"
    rfm("run", file, *reading, "--window", 200, "--to", tmp_path / "model")
    rfm("score", file, *reading, "--model", tmp_path / "model", "--to", tmp_path / "s.parquet")

    scores = pq.read_table(tmp_path / "s.parquet").to_pylist()
    assert scores[7]["time"].startswith("2026-01-01T00:07")
    assert [cell["name"] for cell in json.loads(scores[7]["cells"])] == ["b"]
    assert scores[0]["cells"] is None


def test_timed_rows_that_left_the_store_are_noted(tmp_path):
    file = tmp_path / "rows.csv"
    times = pd.date_range("2026-01-01", periods=3000, freq="min")
    pd.DataFrame(noise(3000), times, ["a", "b"]).to_csv(file, index_label="time")
    job = file, "--time", "time", "--window", 100, "--store"
    assert options_named(results(*job, 10)[0]) == ["--store all"]
    assert options_named(results(*job, "all")[0]) == []


def test_elliptical_clusters_sorted_by_group_are_as_right_as_shuffled(tmp_path):
    sample = unequal_ellipses(np.random.default_rng(0), 30_000)
    order = np.argsort(sample.labels, kind="stable")
    task = "--task", "clusters", "--clusters", 3, "--shape", "elliptical", "--trim", 0.1

    def wrong_share(rows, *flags):
        [fields] = results(write_csv(tmp_path / "rows.csv", rows), *task, *flags)
        assert options_named(fields) == []
        found = Result.from_dict(fields).score(sample.rows).cluster
        return 1 - pd.crosstab(sample.labels, found).max().sum() / len(found)

    assert wrong_share(sample.rows[order], "--shuffle") < wrong_share(sample.rows) + 0.003 < 0.06
