"""A saved result: when a run replaces it, and how `score` matches it to another file."""

import json

import pytest

from tests.support.cli import json_lines, write_csv
from tests.support.data import rows_of

ROWS = rows_of(count=2000)


@pytest.fixture
def file(tmp_path):
    return write_csv(tmp_path / "rows.csv", ROWS)


@pytest.fixture
def model(file, tmp_path, daemons):
    daemons.run("run", file, "--to", tmp_path / "model")
    return tmp_path / "model"


def test_only_a_new_result_replaces_the_old(file, model, tmp_path, daemons):
    before = model.read_text()
    daemons.run("run", write_csv(tmp_path / "few.csv", ROWS[:3]), "--to", model, code=1)
    assert model.read_text() == before
    daemons.run("run", file, "--to", model, "--window", 500)
    assert json.loads(model.read_text())["sequence"] == 4


def test_a_result_under_new_settings_is_no_duplicate(file, tmp_path, daemons):
    command = "run", file, "--state", tmp_path / "state", "--to", tmp_path / "results"
    for flags in ((), (), ("--sensitivity", 0.05), ("--sensitivity", 0.05)):
        daemons.run(*command, *flags)
    first, second = json_lines((tmp_path / "results").read_text())
    assert second["threshold"] < first["threshold"]


def test_outliers_of_two_files_name_their_file(file, tmp_path, daemons):
    other, outliers = write_csv(tmp_path / "other.csv", ROWS[::-1]), tmp_path / "outliers"
    for source in (file, other):
        daemons.run("run", source, "--state", tmp_path / "state", "--outliers", outliers)
    assert {each["source"] for each in json_lines(outliers.read_text())} == {str(file), str(other)}


def test_scores_match_columns_by_name(file, model, tmp_path, daemons):
    plain = daemons.run("score", file, "--model", model).results
    options = "--model", model, "--columns"
    assert daemons.run("score", file, *options, "x5,x4,x3,x2,x1").results == plain
    other = write_csv(tmp_path / "other.csv", ROWS, ["a", "x2", "x3", "x4", "x5"])
    assert daemons.run("score", other, *options, "a,x2,x3,x4,x5").results == plain
    assert "'x2' where" in daemons.error_of("score", other, *options, "x2,a,x3,x4,x5", code=2)
    assert "the model's columns" in daemons.error_of("score", other, "--model", model, code=2)


def test_scoring_no_key_is_an_error(tmp_path, daemons):
    known, unknown = (
        write_csv(tmp_path / f"{key}.csv", [[key, *row] for row in ROWS[:50].tolist()])
        for key in ("pump", "fan")
    )
    daemons.run("run", known, "--key", "x1", "--to", tmp_path / "model")
    error = daemons.error_of("score", unknown, "--key", "x1", "--model", tmp_path / "model", code=1)
    assert "'fan': it has 'pump'" in error


def test_a_suffix_that_promises_another_format_gets_a_warning(file, tmp_path, daemons):
    assert "out.csv will hold JSON" in daemons.run("run", file, "--to", tmp_path / "out.csv").log
